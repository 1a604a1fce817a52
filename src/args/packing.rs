//! How entries go into a table, for the commands that write one.

use std::path::PathBuf;

use cbpir_builder::{BuildOptions, Duplicates};
use clap::ValueEnum;

use super::{DatabaseArgs, PrepareArgs};
use crate::args;

const KEYS: &str = "Keys and values";

#[derive(clap::Args)]
pub(crate) struct PackingArgs {
    #[command(flatten)]
    database: DatabaseArgs,

    #[command(flatten)]
    prepare: PrepareArgs,

    /// The size of a slot, a multiple of 4096 [default: chosen to suit the data]
    #[arg(long, value_name = "SIZE", value_parser = args::size)]
    slot_size: Option<u64>,

    /// The slots in a block [default: a power of two, for 32 to 64 blocks]
    #[arg(long, value_name = "N")]
    block_slots: Option<u64>,

    /// Where to keep temporary files [default: in the store's folder, or the system's for S3,
    /// --sign and --seal]
    #[arg(long, value_name = "FOLDER")]
    temp_dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct KeyArgs {
    /// Keys that differ only in case are one key
    #[arg(long, help_heading = KEYS)]
    ignore_case: bool,

    /// What to keep when a key appears twice [default: two values are an error]
    #[arg(long, value_name = "WHICH", help_heading = KEYS)]
    duplicates: Option<Keep>,

    /// Publish the keys, for `cbpir ls`
    #[arg(long, help_heading = KEYS)]
    list_keys: bool,

    /// Treat a row or file with a larger value as a bad one
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = KEYS)]
    max_value_size: Option<u64>,

    /// Count and leave out bad rows or files
    #[arg(long, help_heading = KEYS)]
    skip_bad_rows: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Keep {
    /// The value that comes first
    First,
    /// The value that comes last
    Last,
    /// Every key gets a JSON array of its values
    All,
}

impl PackingArgs {
    pub(crate) fn options(&self) -> BuildOptions {
        BuildOptions {
            database: self.database.name(),
            slot_size: self.slot_size,
            block_slots: self.block_slots,
            prepare: self.prepare.0.clone(),
            temp_dir: self.temp_dir.clone(),
            ..BuildOptions::default()
        }
    }
}

impl KeyArgs {
    /// The `options`, with these added.
    pub(crate) fn added_to(&self, options: BuildOptions) -> BuildOptions {
        BuildOptions {
            ignore_case: self.ignore_case,
            duplicates: match self.duplicates {
                None => Duplicates::Error,
                Some(Keep::First) => Duplicates::First,
                Some(Keep::Last) => Duplicates::Last,
                Some(Keep::All) => Duplicates::All,
            },
            list_keys: self.list_keys,
            max_value_size: self.max_value_size,
            skip_bad_rows: self.skip_bad_rows,
            ..options
        }
    }
}
