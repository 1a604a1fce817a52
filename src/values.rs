//! Where `get` puts the values that it has retrieved.

use std::{
    fs,
    io::{self, IsTerminal},
    path::{Component, Path, PathBuf},
};

use anyhow::Context as _;
use base64::{Engine, engine::general_purpose::STANDARD};
use cap_std::{ambient_authority, fs::Dir};
use cbpir_client::Target;
use serde_json::json;

use crate::{exit::usage, output};

pub(crate) enum Sink {
    /// One value, byte for byte, to a file or else to standard output.
    Raw(Option<PathBuf>),
    /// One JSON object for each target, to a file or else to standard output.
    Lines(Option<PathBuf>, Vec<u8>),
    /// One file for each value. `Dir` follows no link that leads out of the folder.
    Folder(Dir),
}

impl Sink {
    /// Fails unless every target has a name that stays inside `folder`.
    pub(crate) fn folder(folder: &Path, targets: &[Target]) -> anyhow::Result<Self> {
        let is_name = |part: &str| {
            let mut components = Path::new(part).components();
            matches!(
                (components.next(), components.next()),
                (Some(Component::Normal(_)), None)
            ) && !part.contains('\0')
        };
        if let Some(key) = targets
            .iter()
            .map(name)
            .find(|key| !key.split('/').all(is_name))
        {
            return Err(usage(format!(
                "the key {key:?} is no path inside --output-dir; leave that flag out for JSON Lines"
            )));
        }
        let opened = fs::create_dir_all(folder)
            .and_then(|()| Dir::open_ambient_dir(folder, ambient_authority()));
        opened
            .map(Self::Folder)
            .map_err(|error| usage(format!("cannot use {folder:?}: {error}")))
    }

    /// Takes the value of `target`, or the fact that it has none.
    pub(crate) fn put(&mut self, target: &Target, value: Option<&[u8]>) -> anyhow::Result<()> {
        match (self, value) {
            (Self::Lines(_, lines), _) => {
                let mut line = match target {
                    Target::Index(index) => json!({ "index": index }),
                    _ => json!({ "key": name(target) }),
                };
                line["found"] = value.is_some().into();
                match value.map(|value| str::from_utf8(value).map_err(|_| value)) {
                    Some(Ok(text)) => line["value"] = text.into(),
                    Some(Err(bytes)) => line["value_base64"] = STANDARD.encode(bytes).into(),
                    None => {}
                }
                lines.extend(format!("{line}\n").into_bytes());
                Ok(())
            }
            (_, None) => Ok(()),
            (Self::Raw(file), Some(value)) => write(file.as_deref(), value),
            (Self::Folder(folder), Some(value)) => {
                let path = PathBuf::from(name(target));
                let made = path
                    .parent()
                    .map_or(Ok(()), |parent| folder.create_dir_all(parent));
                let written = made.and_then(|()| folder.write(&path, value));
                written.with_context(|| format!("cannot write {path:?} in --output-dir"))
            }
        }
    }

    pub(crate) fn finish(self) -> anyhow::Result<()> {
        match self {
            Self::Lines(file, lines) => write(file.as_deref(), &lines),
            Self::Raw(_) | Self::Folder(_) => Ok(()),
        }
    }
}

pub(crate) fn name(target: &Target) -> String {
    match target {
        Target::Key(key) => key.clone(),
        Target::Index(index) => index.to_string(),
        other => format!("{other:?}"),
    }
}

/// Fails if `file` plainly cannot be written, so that no long retrieval is wasted on it.
pub(crate) fn check_writable(file: &Path) -> anyhow::Result<()> {
    let folder = file.parent().filter(|folder| *folder != Path::new(""));
    match (file.is_dir(), folder.is_none_or(Path::is_dir)) {
        (true, _) => Err(usage(format!("cannot write {file:?}: it is a folder"))),
        (_, false) => Err(usage(format!(
            "cannot write {file:?}: its folder does not exist"
        ))),
        _ => Ok(()),
    }
}

/// Writes to `file`, or else to standard output.
pub(crate) fn write(file: Option<&Path>, bytes: &[u8]) -> anyhow::Result<()> {
    if let Some(file) = file.filter(|file| *file != Path::new("-")) {
        return fs::write(file, bytes).with_context(|| format!("cannot write {file:?}"));
    }
    let is_plain = |letter: char| !letter.is_control() || "\t\r\n".contains(letter);
    if io::stdout().is_terminal()
        && !str::from_utf8(bytes).is_ok_and(|text| text.chars().all(is_plain))
    {
        let size = output::size(bytes.len() as u64);
        return Err(usage(format!(
            "the value is {size} of binary data, which would garble the terminal; add -o FILE"
        )));
    }
    output::raw(bytes)
}
