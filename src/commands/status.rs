//! `cbpir status`

use std::{path::PathBuf, time::Duration};

use cbpir_core::wire::Status;
use cbpir_service::Token;

use crate::{
    args::ServerArgs,
    context::Context,
    output::{self, row, size},
};

#[derive(clap::Args)]
#[command(
    // CBPIR_TOKEN holds a client's token, which does not open the status.
    mut_arg("token", |token| token.env(None).help(
        "The cluster's token [default: that of the settings, if they listen on --url]"
    )),
    mut_arg("database", |it| it.help("List only the snapshots of this database"))
)]
pub(crate) struct Args {
    /// Only ask whether a coordinator or worker is ready, as a health check does
    #[arg(long, conflicts_with = "json")]
    ready: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Read the cluster's token from this file
    #[arg(
        long,
        value_name = "FILE",
        conflicts_with = "token",
        help_heading = "Server"
    )]
    token_file: Option<PathBuf>,

    #[command(flatten)]
    server: ServerArgs,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let mut builder = args.server.builder()?.patience(Duration::ZERO);
    if args.ready {
        builder.ready().await?;
        return output::line("ready");
    }
    let token = match &args.token_file {
        Some(file) => Some(Token::read(file)?),
        None if args.server.token.is_some() => None,
        None => context.settings.cluster_token_for(&args.server.url)?,
    };
    if let Some(token) = token {
        builder = builder.token(token.expose());
    }
    let mut status = builder.status().await?;
    let only = &args.server.database;
    status.snapshots.retain(|it| only.includes(it.database));
    if args.json {
        output::json(&status)
    } else {
        print(&status)
    }
}

fn print(status: &Status) -> anyhow::Result<()> {
    let ready = if status.ready { "ready" } else { "not ready" };
    let (sessions, reserved) = (status.sessions, size(status.reserved_bytes));
    output::line(format_args!(
        "{ready}; {sessions} open sessions hold {reserved}"
    ))?;

    if let Some(seconds) = status.check_round_seconds {
        let round = output::time(seconds);
        output::line(format_args!(
            "checking every worker's sums takes {round} a round"
        ))?;
    }

    let mut rows = vec![row![
        "database",
        "snapshot",
        "number",
        "phase",
        "age",
        "size",
        "changes",
        "slots",
        "warm blocks"
    ]];
    rows.extend(status.snapshots.iter().map(|snapshot| {
        let layout = snapshot.layout;
        row![
            snapshot.database.as_str().unwrap_or("-"),
            format!("{:.12}", snapshot.id),
            snapshot.number,
            snapshot.phase,
            humantime::format_duration(Duration::from_secs(snapshot.age_seconds)),
            size(layout.bytes()),
            size(snapshot.changes_bytes),
            format!("{} of {}", layout.slots(), size(layout.slot_size())),
            format!("{} of {}", snapshot.warm_blocks, snapshot.blocks),
        ]
    }));
    output::line("")?;
    output::table(&rows)?;

    let mut rows = vec![row![
        "worker", "id", "health", "kernel", "threads", "blocks", "loaded", "kept", "reserved"
    ]];
    rows.extend(status.workers.iter().map(|worker| {
        row![
            worker.address,
            worker.id,
            worker.health,
            worker.kernel,
            worker.threads,
            worker.blocks.len(),
            size(worker.loaded_bytes),
            size(worker.kept_bytes),
            size(worker.reserved_bytes),
        ]
    }));
    output::line("")?;
    output::table(&rows)?;
    status
        .warnings
        .iter()
        .try_for_each(|warning| output::line(format_args!("warning: {warning}")))
}
