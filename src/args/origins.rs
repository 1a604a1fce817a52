//! Which web pages may ask a coordinator.

use cbpir_coordinator::{CoordinatorSettings, Origin};

#[derive(clap::Args)]
pub(crate) struct OriginArgs {
    /// Let web pages from this origin ask, such as `https://app.example.com`, or '*' for any; repeat
    /// the flag for each [default: none]
    #[arg(long = "allow-origin", value_name = "ORIGIN", value_delimiter = ',')]
    allow_origins: Vec<Origin>,
}

impl OriginArgs {
    /// The flags replace the setting's list.
    pub(crate) fn apply(self, settings: &mut CoordinatorSettings) {
        if !self.allow_origins.is_empty() {
            settings.allow_origins = self.allow_origins;
        }
    }
}
