//! Keeps a cut-off or wrong input from replacing good data.
//!
//! Such an input often reads without a fault, and a client cannot tell a key that was lost from one
//! that was never there. So a build is compared with the snapshot that it would replace.

use cbpir_core::format::{KeyRule, Manifest, Table};
use cbpir_store::{History, Pointer, Published, Store};

use crate::{
    BuildOptions,
    error::{Error, Result},
    preparers,
    protection::Protection,
    signer::Signer,
    source::Kind,
};

/// A database's newest snapshot at one moment, which a build may or may not replace.
#[derive(Clone)]
pub(crate) struct Guard {
    /// The build must be published directly after this, or be checked again.
    pub(crate) history: History,
    /// The number and manifest of the newest snapshot whose manifest is not damaged.
    previous: Option<(u64, Manifest)>,
    /// What the newest pointer that is not damaged names.
    newest: Option<Published>,
    protection: Protection,
    may_replace: bool,
}

impl Guard {
    pub(crate) async fn read(
        store: &Store,
        options: &BuildOptions,
        signer: Option<&Signer>,
    ) -> Result<Self> {
        let history = store.history(options.database).await?;
        let (mut previous, mut newest) = (None, None);
        for number in history.numbers() {
            let read = async {
                let published = history.pointer(number).await?.and_then(Pointer::published);
                newest = newest.or(published);
                match published {
                    Some(published) => store.snapshot(published.snapshot).await.map(Some),
                    None => Ok(None),
                }
            };
            match read.await {
                // A build is the way to mend that.
                Err(error) if error.is_damage() => {}
                stored => {
                    previous = stored?.map(|stored| (number, stored.manifest));
                    break;
                }
            }
        }
        Ok(Self {
            protection: Protection::of_database(store, &history, signer).await?,
            history,
            previous,
            newest,
            may_replace: options.replace,
        })
    }

    /// Fails if a key was forgotten, or the `signer` may not sign here.
    pub(crate) fn check_keys(&self, options: &BuildOptions, signer: Option<&Signer>) -> Result<()> {
        let had = self.protection;
        let fault = match signer {
            _ if self.may_replace => return Ok(()),
            _ if had.is_sealed && options.sealer.is_none() => {
                format!("{}, and this build has no --seal", had.claim("sealed"))
            }
            None if had.is_signed => {
                format!("{}, and this build has no --sign", had.claim("signed"))
            }
            Some(signer)
                if (had.is_signed || signer.last().is_some())
                    && self
                        .newest
                        .and_then(|it| signer.accept_newest(it))
                        .is_none() =>
            {
                signer.mismatch()
            }
            _ => return Ok(()),
        };
        Err(Error::Unlike(fault))
    }

    /// The table of the snapshot before that has the same data as `new`, if there is one. A `signer`
    /// takes nothing over from a manifest that it has not signed.
    pub(crate) fn same_table(&self, new: &Table, signer: Option<&Signer>) -> Option<&Table> {
        let (number, _) = self.previous.as_ref()?;
        let newest = self.newest.filter(|newest| newest.number == *number);
        if signer.is_some_and(|signer| newest.and_then(|it| signer.accept_newest(it)).is_none()) {
            return None;
        }
        let mut tables = self.previous.as_ref()?.1.tables().iter();
        tables.find(|old| old.layout == new.layout && old.blocks == new.blocks)
    }

    /// Fails if clients would have to ask in another way than before.
    pub(crate) fn check_kind(&self, kind: Kind) -> Result<()> {
        let Some((number, previous)) = self.protected() else {
            return Ok(());
        };
        let before = Kind::from(*previous.contents());
        match (before, kind) {
            (
                Kind::Records {
                    record_size: before,
                },
                Kind::Records { record_size: now },
            ) if before == now => return Ok(()),
            (Kind::Keyed { key_rule: before }, Kind::Keyed { key_rule: now })
                if is_same_choice(before, now) =>
            {
                return Ok(());
            }
            _ => {}
        }
        let (before, now) = (describe(before), describe(kind));
        Err(Error::Unlike(format!(
            "snapshot {number} has {before}, but this build has {now}"
        )))
    }

    /// Fails if more than half of the entries would go.
    pub(crate) fn check_count(&self, entries: u64) -> Result<()> {
        match self.protected() {
            Some((number, previous)) if entries < previous.entries().div_ceil(2) => {
                Err(Error::Unlike(format!(
                    "the input may be cut off: its entries are {entries}, under half of the {} in \
                     snapshot {number}",
                    previous.entries()
                )))
            }
            _ => Ok(()),
        }
    }

    /// A sentence for each thing that clients had before, and that `new` lacks.
    pub(crate) fn dropped_by(&self, new: &Manifest) -> Vec<String> {
        let Some((number, previous)) = &self.previous else {
            return Vec::new();
        };
        let (before, now) = (previous.base(), new.base());
        let note = |what: &str, advice: &str| {
            format!("snapshot {number} had a {what} and this one has none; {advice}")
        };
        let mut notes = Vec::new();
        for (scheme, preparer) in preparers() {
            if before.preparation(scheme).is_some() && now.preparation(scheme).is_none() {
                let advice = match preparer.shape(&now.layout) {
                    Err(reason) => reason.to_string(),
                    Ok(_) if preparer.is_default() => {
                        format!("leave out --no-{} to keep it", preparer.noun())
                    }
                    Ok(_) => format!("pass --{} to keep it", preparer.noun()),
                };
                notes.push(note(preparer.noun(), &advice));
            }
        }
        if before.key_list.is_some() && now.key_list.is_none() {
            notes.push(note("key list", "pass --list-keys to keep it"));
        }
        if self.protection.is_signed && !new.options().has_proofs {
            notes.push(note(
                "signature",
                "clients that trust its key now get errors",
            ));
        }
        match (self.protection.is_sealed, new.options().seal.is_some()) {
            (true, false) => notes.push(note("seal", "every client can now read every entry")),
            (false, true) => notes.push(format!(
                "snapshot {number} was not sealed; it is no longer served, and its values stay in \
                 the store until `cbpir gc`"
            )),
            _ => {}
        }
        notes
    }

    fn protected(&self) -> Option<&(u64, Manifest)> {
        self.previous.as_ref().filter(|_| !self.may_replace)
    }
}

/// Whether a user gets these two rules from the same kind of input and the same flags. Only that is
/// compared, so that a rule can be refined between versions and need no `--replace`.
fn is_same_choice(before: KeyRule, now: KeyRule) -> bool {
    is_for_paths(before) == is_for_paths(now) && before.ignore_case == now.ignore_case
}

fn is_for_paths(rule: KeyRule) -> bool {
    !rule.trim
}

/// What a user did to get this `kind`.
pub(crate) fn describe(kind: Kind) -> String {
    let key_rule = match kind {
        Kind::Records { record_size } => return format!("numbered records of {record_size} bytes"),
        Kind::Keyed { key_rule } => key_rule,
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
