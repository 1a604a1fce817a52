//! Finds out whether a database is signed or sealed, so that no command drops either by mistake.
//!
//! A pointer's flags are not signed, and a manifest may be damaged. So any one witness is enough.

use std::ops::BitOrAssign;

use cbpir_core::{Hash, format::Manifest};
use cbpir_store::{Error as StoreError, History, Pointer, Published, Store};

use crate::{error::Result, signer::Signer};

/// What a database or a snapshot has.
#[derive(Clone, Copy, Default)]
pub(crate) struct Protection {
    pub(crate) is_signed: bool,
    pub(crate) is_sealed: bool,
    /// A witness is damaged, so these are only what cannot be ruled out.
    is_guess: bool,
}

impl BitOrAssign for Protection {
    fn bitor_assign(&mut self, other: Self) {
        self.is_signed |= other.is_signed;
        self.is_sealed |= other.is_sealed;
        self.is_guess |= other.is_guess;
    }
}

impl From<&Manifest> for Protection {
    fn from(manifest: &Manifest) -> Self {
        Self {
            is_signed: manifest.options().has_proofs,
            is_sealed: manifest.options().seal.is_some(),
            is_guess: false,
        }
    }
}

impl From<Published> for Protection {
    fn from(published: Published) -> Self {
        Self {
            is_signed: published.signature.is_some(),
            is_sealed: published.is_sealed,
            is_guess: false,
        }
    }
}

impl Protection {
    const UNKNOWN: Self = Self {
        is_signed: true,
        is_sealed: true,
        is_guess: true,
    };

    /// That of the newest snapshot. A drop does not end it, since a rollback undoes a drop.
    pub(crate) async fn of_database(
        store: &Store,
        history: &History,
        signer: Option<&Signer>,
    ) -> Result<Self> {
        let mut found = Self {
            is_sealed: signer.is_some_and(Signer::was_sealed),
            ..Self::default()
        };
        // With no record, the snapshot that the user vouches for is the one witness outside the store's say.
        if let Some(parent) = signer.and_then(Signer::parent) {
            found |= Self::of_snapshot(store, parent)
                .await?
                .unwrap_or(Self::UNKNOWN);
        }
        for number in history.numbers() {
            let Some(pointer) = unless_damaged(history.pointer(number).await)? else {
                found |= Self::of_lost_pointer(store, history).await?;
                break;
            };
            let Some(published) = pointer.and_then(Pointer::published) else {
                continue;
            };
            found |= published.into();
            if let Some(stated) = Self::of_snapshot(store, published.snapshot).await? {
                found |= stated;
                break;
            }
        }
        Ok(found)
    }

    /// A damaged pointer may have named any snapshot in the store that is not another database's.
    async fn of_lost_pointer(store: &Store, own: &History) -> Result<Self> {
        let (mut found, mut unclaimed) = (Self::default(), store.snapshot_names().await?);
        found.is_guess = true;
        for history in store.histories().await? {
            for number in history.numbers() {
                let pointer = unless_damaged(history.pointer(number).await)?.flatten();
                let Some(published) = pointer.and_then(Pointer::published) else {
                    continue;
                };
                let is_first_claim = unclaimed.remove(&published.snapshot);
                if history.database() == own.database() {
                    found |= published.into();
                    if is_first_claim {
                        let stated = Self::of_snapshot(store, published.snapshot).await?;
                        found |= stated.unwrap_or_default();
                    }
                }
            }
        }
        for snapshot in unclaimed {
            let stated = Self::of_snapshot(store, snapshot).await?;
            found |= stated.unwrap_or(Self::UNKNOWN);
        }
        Ok(found)
    }

    async fn of_snapshot(store: &Store, snapshot: Hash) -> Result<Option<Self>> {
        let stored = unless_damaged(store.snapshot(snapshot).await)?;
        Ok(stored.map(|stored| Self::from(&stored.manifest)))
    }

    /// Says that the database is `what`, as surely as that is known.
    pub(crate) fn claim(self, what: &str) -> String {
        match self.is_guess {
            true => format!("this database has a damaged pointer or manifest, and may be {what}"),
            false => format!("this database is {what}"),
        }
    }
}

fn unless_damaged<T>(outcome: Result<T, StoreError>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is_damage() => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}
