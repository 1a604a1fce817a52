//! Where `get` puts the values that it has retrieved.

use std::path::{Path, PathBuf};

use base64::{Engine, engine::general_purpose::STANDARD};
use cbpir_client::{Error, Retrieval, Target};
use serde_json::{Value, json};

use crate::{
    exit::{Exit, usage},
    files, output,
};

pub(crate) enum Sink {
    /// One value, byte for byte, to this file.
    Raw(PathBuf),
    /// One JSON object for each target, gathered for this file.
    Lines(PathBuf, String),
    /// One file for each value, in this folder.
    Folder(PathBuf),
}

impl Sink {
    /// Fails unless every target has a name that stays inside `folder`.
    pub(crate) fn folder(folder: &Path, targets: &[Target]) -> anyhow::Result<Self> {
        let is_name = |part: &str| !matches!(part, "" | "." | "..") && !part.contains('\0');
        let mut names = targets.iter().map(name);
        if let Some(key) = names.find(|key| !key.split('/').all(is_name)) {
            return Err(usage(format!(
                "the key {key:?} is no path inside --output-dir; leave that flag out for JSON Lines"
            )));
        }
        files::check_output_dir(folder)?;
        Ok(Self::Folder(folder.into()))
    }

    /// Writes every value that came back, and only then reports what did not.
    pub(crate) fn deliver(
        mut self,
        targets: &[Target],
        outcomes: Vec<Result<Retrieval, Error>>,
    ) -> anyhow::Result<()> {
        let (mut absent, mut failures) = (Vec::new(), Vec::new());
        for (target, outcome) in targets.iter().zip(outcomes) {
            match outcome {
                Ok(Retrieval { value, .. }) => {
                    absent.extend(value.is_none().then(|| name(target)));
                    failures.extend(self.put(target, value.as_deref()).err());
                }
                Err(error) => failures.push(error.into()),
            }
        }
        let (asked, failed) = (targets.len(), failures.len());
        // If all of them failed, a file of that name keeps what it holds.
        if let (Self::Lines(file, lines), true) = (self, failed < asked) {
            files::write(&file, lines.as_bytes())?;
        }
        let no_such_key = |text| Err(Exit::NoSuchKey(text).into());
        match (failures.into_iter().next(), absent.as_slice()) {
            (Some(first), _) if asked == 1 => Err(first),
            (Some(first), _) => {
                Err(first.context(format!("{failed} of {asked} retrievals failed")))
            }
            (None, []) => Ok(()),
            (None, [key]) => no_such_key(format!("there is no key {key:?}")),
            (None, keys) => no_such_key(format!("{} of {asked} keys are absent", keys.len())),
        }
    }

    /// Takes the value of `target`, or the fact that it has none.
    fn put(&mut self, target: &Target, value: Option<&[u8]>) -> anyhow::Result<()> {
        match (self, value) {
            (Self::Lines(_, lines), _) => {
                lines.push_str(&output::json_line(&describe(target, value))?);
                Ok(())
            }
            (_, None) => Ok(()),
            (Self::Raw(file), Some(value)) => files::write(file, value),
            (Self::Folder(folder), Some(value)) => {
                files::write_in(folder, name(target).as_ref(), value)
            }
        }
    }
}

fn describe(target: &Target, value: Option<&[u8]>) -> Value {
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
    line
}

pub(crate) fn name(target: &Target) -> String {
    match target {
        Target::Key(key) => key.clone(),
        Target::Index(index) => index.to_string(),
        other => format!("{other:?}"),
    }
}
