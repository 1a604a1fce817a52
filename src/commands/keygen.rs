//! `cbpir keygen`

use std::{
    fs::File,
    io::{ErrorKind::AlreadyExists, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
};

use anyhow::Context as _;
use cbpir_core::keys::{KeyKind, SigningKey};

use crate::{exit::usage, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What the key is for
    purpose: Purpose,

    /// The new file, which only its owner can read
    #[arg(short, long, value_name = "KEYFILE")]
    output: PathBuf,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Purpose {
    /// For --sign. The public key is printed, for clients' --trust
    Sign,
    /// For --seal, and the coordinators' --seal-key
    Seal,
}

pub(super) fn run(Args { purpose, output }: &Args) -> anyhow::Result<()> {
    let text = match purpose {
        Purpose::Sign => KeyKind::Sign.generate(),
        Purpose::Seal => KeyKind::Seal.generate(),
    };
    let created = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(output);
    if created
        .as_ref()
        .is_err_and(|error| error.kind() == AlreadyExists)
    {
        return Err(usage(format!(
            "{output:?} exists, and a key is never overwritten"
        )));
    }
    created
        .and_then(|mut file| {
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())
        })
        .with_context(|| format!("cannot write {output:?}"))?;
    match purpose {
        Purpose::Sign => output::line(text.parse::<SigningKey>()?.public()),
        Purpose::Seal => Ok(()),
    }
}
