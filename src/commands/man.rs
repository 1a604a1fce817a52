//! `cbpir man`

use std::path::PathBuf;

use anyhow::Context as _;
use clap::CommandFactory;

use crate::{Cli, files, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write the pages, such as ~/.local/share/man/man1
    #[arg(long, value_name = "FOLDER")]
    output_dir: PathBuf,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let folder = &args.output_dir;
    files::check_output_dir(folder)?;
    files::make_folder(folder)?;
    clap_mangen::generate_to(Cli::command(), folder)
        .with_context(|| format!("cannot write in {folder:?}"))?;
    output::line(format_args!("Wrote the pages to {}.", folder.display()))
}
