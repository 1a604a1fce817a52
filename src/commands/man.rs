//! `cbpir man`

use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap_mangen::Man;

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
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    write_pages(&command, folder)?;
    output::line(format_args!("Wrote the pages to {}.", folder.display()))
}

fn write_pages(command: &clap::Command, folder: &Path) -> anyhow::Result<()> {
    let (man, mut page) = (Man::new(command.clone()), Vec::new());
    man.render(&mut page)?;
    files::write_in(folder, man.get_filename().as_ref(), &page)?;
    command
        .get_subcommands()
        .try_for_each(|command| write_pages(command, folder))
}
