//! Keeps a cut-off or wrong input from replacing good data.
//!
//! Such an input often reads without a fault, and a client cannot tell a key that was lost from one
//! that was never there. So a build is compared with the snapshot that it would replace.

use cbpir_core::{
    Hash,
    data::{Contents, KeyRule},
};
use cbpir_store::{Published, Store};
use serde::Serialize;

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

/// Something that the snapshot before had, and a rebuild did not ask for again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Dropped {
    /// See [`BuildOptions::hint`].
    Hint,
    /// See [`BuildOptions::list_keys`].
    KeyList,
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
        match (previous.kind, kind) {
            (Kind::Records { .. }, Kind::Records { .. }) => return Ok(()),
            (Kind::Keyed { key_rule: before }, Kind::Keyed { key_rule: now })
                if is_same_choice(before, now) =>
            {
                return Ok(());
            }
            _ => {}
        }
        let (before, now) = (describe(previous.kind), describe(kind));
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

    /// What clients had before, and the stored `snapshot` lacks.
    pub(crate) async fn dropped_by(
        &self,
        store: &Store,
        snapshot: Hash,
        options: &BuildOptions,
    ) -> Result<Vec<Dropped>> {
        let (Some((_, before)), Some(now)) = (self.previous, Outline::read(store, snapshot).await?)
        else {
            return Ok(Vec::new());
        };
        let mut dropped = Vec::new();
        // A hint that an earlier build made for the same snapshot stays.
        if before.has_hint && !(options.hint || now.has_hint) {
            dropped.push(Dropped::Hint);
        }
        if before.has_key_list && !now.has_key_list {
            dropped.push(Dropped::KeyList);
        }
        Ok(dropped)
    }

    fn protected(&self) -> Option<(u64, Outline)> {
        self.previous.filter(|_| !self.may_replace)
    }
}

/// Whether a user gets these two rules from the same kind of input and the same flags. Only that is
/// compared, so that a rule can be refined between versions and need no `--replace`.
fn is_same_choice(before: KeyRule, now: KeyRule) -> bool {
    is_for_paths(before) == is_for_paths(now) && before.ignore_case == now.ignore_case
}

fn is_for_paths(rule: KeyRule) -> bool {
    rule == KeyRule::path(rule.ignore_case)
}

fn describe(kind: Kind) -> String {
    let Kind::Keyed { key_rule } = kind else {
        return "numbered records".into();
    };
    let keys = match is_for_paths(key_rule) {
        true => "the paths of a folder",
        false => "the keys of a table or list",
    };
    let case = if key_rule.ignore_case {
        "with"
    } else {
        "without"
    };
    format!("{keys} {case} --ignore-case")
}
