//! How a command retrieves.

use cbpir_client::Builder;

use super::{PlannerArgs, SchemeArgs, ServerArgs};

#[derive(clap::Args)]
pub(crate) struct RetrievalArgs {
    #[command(flatten)]
    server: ServerArgs,

    #[command(flatten)]
    planner: PlannerArgs,

    #[command(flatten)]
    pub(crate) scheme: SchemeArgs,
}

impl RetrievalArgs {
    /// A client that is about to make this many `queries`. The caller sets its mode.
    pub(crate) fn builder(&self, queries: u64) -> anyhow::Result<Builder> {
        let builder = self.server.builder()?.shape(self.scheme.shape()?);
        Ok(builder
            .max_bytes(self.planner.max_bytes)
            .expected_queries(self.planner.expected_queries.unwrap_or(queries))
            .bandwidth(self.planner.bandwidth))
    }
}
