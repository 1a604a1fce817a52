//! Keeps a cut-off or wrong input from replacing good data.
//!
//! Such an input often reads without a fault, and a client cannot tell a key that was lost from one
//! that was never there. So a build is compared with the snapshot that it would replace.

use cbpir_core::{
    Hash,
    data::{Contents, KeyRule},
};
use cbpir_store::{Published, Store};

use crate::{
    BuildOptions,
    error::{Error, Result},
    source::Kind,
};

/// A store's newest snapshot at one moment, which a build may or may not replace.
#[derive(Clone, Copy)]
pub(crate) struct Guard {
    /// The build must be published directly after this, or be checked again.
    pub(crate) newest: Option<Published>,
    /// The number and outline of the newest snapshot whose manifest is not damaged.
    previous: Option<(u64, Outline)>,
    may_replace: bool,
}

/// What a rebuild is compared by.
#[derive(Clone, Copy)]
struct Outline {
    kind: Kind,
    entries: u64,
    has_key_list: bool,
    has_hint: bool,
}

impl Outline {
    /// Nothing if the snapshot's manifest is damaged: a build is the way to mend that.
    async fn read(store: &Store, snapshot: Hash) -> Result<Option<Self>> {
        let manifest = match store.manifest(snapshot).await {
            Ok((manifest, _)) => manifest,
            Err(error) if error.is_damage() => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let has_hint = match store.hints(snapshot).await {
            Err(error) if error.is_damage() => true,
            hints => !hints?.is_empty(),
        };
        let (kind, entries, has_key_list) = match *manifest.contents() {
            Contents::Records {
                count, record_size, ..
            } => (Kind::Records { record_size }, count, false),
            Contents::Keyed {
                entries,
                key_rule,
                key_list,
                ..
            } => (Kind::Keyed { key_rule }, entries, key_list.is_some()),
            _ => return Ok(None),
        };
        Ok(Some(Self {
            kind,
            entries,
            has_key_list,
            has_hint,
        }))
    }
}

impl Guard {
    pub(crate) async fn read(store: &Store, options: &BuildOptions) -> Result<Self> {
        let published = store.published().await?;
        let mut previous = None;
        for each in published.iter().rev() {
            if let Some(outline) = Outline::read(store, each.snapshot).await? {
                previous = Some((each.number, outline));
                break;
            }
        }
        Ok(Self {
            newest: published.last().copied(),
            previous,
            may_replace: options.replace,
        })
    }

    /// Fails if clients would have to ask in another way than before.
    pub(crate) fn check_kind(&self, kind: Kind) -> Result<()> {
        let Some((number, previous)) = self.protected() else {
            return Ok(());
        };
        let (before, now) = (describe(previous.kind), describe(kind));
        if before == now {
            return Ok(());
        }
        Err(Error::Unlike(format!(
            "snapshot {number} has {before}, but this build has {now}"
        )))
    }

    /// Fails if more than half of the entries would go.
    pub(crate) fn check_count(&self, entries: u64) -> Result<()> {
        match self.protected() {
            Some((number, previous)) if entries < previous.entries.div_ceil(2) => {
                Err(Error::Unlike(format!(
                    "the input may be cut off: its entries are {entries}, under half of the {} in \
                     snapshot {number}",
                    previous.entries
                )))
            }
            _ => Ok(()),
        }
    }

    /// A note for each thing that clients had before, and that the stored `snapshot` lacks.
    pub(crate) async fn dropped_by(
        &self,
        store: &Store,
        snapshot: Hash,
        options: &BuildOptions,
    ) -> Result<Vec<String>> {
        let (Some((number, before)), Some(now)) =
            (self.previous, Outline::read(store, snapshot).await?)
        else {
            return Ok(Vec::new());
        };
        let mut notes = Vec::new();
        let mut note = |what, flag| {
            notes.push(format!(
                "snapshot {number} had a {what} and this one has none; pass {flag} to keep it"
            ));
        };
        // A hint that an earlier build made for the same snapshot stays.
        if before.has_hint && !(options.hint || now.has_hint) {
            note("hint", "--hint");
        }
        if before.has_key_list && !now.has_key_list {
            note("key list", "--list-keys");
        }
        Ok(notes)
    }

    fn protected(&self) -> Option<(u64, Outline)> {
        self.previous.filter(|_| !self.may_replace)
    }
}

/// A kind in words. Two kinds may follow each other exactly if their words are the same.
fn describe(kind: Kind) -> String {
    match kind {
        Kind::Records { .. } => "numbered records".into(),
        Kind::Keyed { key_rule } => describe_rule(key_rule),
    }
}

/// Only what a user chooses is told apart, through the kind of input and `--ignore-case`.
fn describe_rule(rule: KeyRule) -> String {
    let keys = match rule.trim {
        true => "the keys of a table or list",
        false => "the paths of a folder",
    };
    let case = if rule.ignore_case { "with" } else { "without" };
    format!("{keys} {case} --ignore-case")
}
