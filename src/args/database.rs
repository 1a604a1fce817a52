//! Which database a command is about.

use cbpir_core::DatabaseName;

#[derive(clap::Args)]
pub(crate) struct DatabaseArgs {
    /// The database's name, if the store has several
    #[arg(long = "db", value_name = "NAME")]
    pub(crate) database: Option<DatabaseName>,
}

impl DatabaseArgs {
    pub(crate) fn name(&self) -> DatabaseName {
        self.database.unwrap_or_default()
    }

    /// Whether a command that covers all databases should look at this one.
    pub(crate) fn includes(&self, name: DatabaseName) -> bool {
        self.database.is_none_or(|only| only == name)
    }
}
