//! Signs a snapshot, and publishes it.
//!
//! The store is the operator's, who may put back an old snapshot or make one up. An update of that would
//! sign it. So a key signs only on top of what its own record says that it signed last.
//!
//! The operator may also keep a signature and report a failure. So a pointer is recorded before it is
//! written, and from then on counts as published.

mod record;

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use cbpir_core::{
    DatabaseName, Hash,
    keys::{SigningKey, Statement},
};
use cbpir_store::{Draft, History, Pointer, Published, Store, Verifier};

use self::record::{Record, RecordFile};
use crate::{
    Progress, Stage,
    error::{Error, Result},
};

/// How to sign a database.
#[derive(Clone, Debug)]
pub struct Signing {
    /// The key, which signs this one database.
    pub key: Arc<SigningKey>,
    /// The file that records what the key has signed.
    pub record: PathBuf,
    /// How long the signature holds. By default as long as the last did, and the first for ever.
    pub lifetime: Option<Duration>,
    /// A snapshot that the user vouches for, whatever the record says.
    pub parent: Option<Hash>,
}

/// A key and its record, for the length of one command.
pub(crate) struct Signer {
    signing: Signing,
    file: RecordFile,
    record: Record,
    /// The number of the pointer that an earlier command left unfinished, and that is in the store now.
    finished: Option<u64>,
}

/// Publishes `next` directly after `history`, with a signature if there is a `signer`.
pub(crate) async fn publish(
    draft: &mut Draft,
    history: &History,
    next: Published,
    signer: Option<&mut Signer>,
) -> Result<Published> {
    match signer {
        Some(signer) => signer.publish(draft, history, next).await,
        None => Ok(draft
            .publish(history, Pointer::Snapshot(next))
            .await
            .map(|()| next)?),
    }
}

impl Signer {
    /// Waits until no other command uses the key, and publishes what the last one left pending. Gives
    /// nothing if there is no `signing` to do.
    pub(crate) async fn open(
        draft: &mut Draft,
        signing: Option<&Signing>,
        database: DatabaseName,
        progress: impl Fn(Progress),
    ) -> Result<Option<Self>> {
        let Some(signing) = signing.cloned() else {
            return Ok(None);
        };
        let file = RecordFile::lock(&signing.record, &progress).await?;
        let record = file.read()?.unwrap_or(Record {
            key: signing.key.public(),
            store: draft.store().id(),
            database,
            sequence: 0,
            lifetime_seconds: None,
            signed: Vec::new(),
            pending: None,
        });
        let mut signer = Self {
            signing,
            file,
            record,
            finished: None,
        };
        signer.check_database(draft.store(), database).await?;
        signer.finish_pending(draft, progress).await?;
        Ok(Some(signer))
    }

    /// Fails unless the record is that of this key and this database. A client cannot tell two
    /// databases of one name apart, so another store is another database.
    async fn check_database(&mut self, store: &Store, database: DatabaseName) -> Result<()> {
        let (record, path) = (&mut self.record, self.signing.record.display());
        if record.key != self.signing.key.public() {
            let cause = "it is the record of another key; move it away, or pass --sign-record";
            return Err(Error::input(path, cause));
        }
        let advice = "one key signs one database; make another with `cbpir keygen sign`";
        if record.database != database {
            let own = record.database;
            return Err(Error::Usage(format!("this key signs {own}, and {advice}")));
        }
        if record.store != store.id() {
            let is_moved = match self.signing.parent {
                Some(parent) => store.snapshot_names().await?.contains(&parent),
                None => false,
            };
            if !is_moved {
                return Err(Error::Usage(format!(
                    "this key signs in another store, and {advice}. If the database has moved here, \
                     name its snapshot with --parent, or move {path} away"
                )));
            }
            (record.store, record.pending) = (store.id(), None);
        }
        Ok(())
    }

    /// If its data are gone or its place is taken, a pending pointer stays out. The store is then
    /// not at what the key signed last, as after any other loss.
    async fn finish_pending(
        &mut self,
        draft: &mut Draft,
        progress: impl Fn(Progress),
    ) -> Result<()> {
        let (signature @ Some(_), Some(last)) = (self.record.pending, self.last()) else {
            return Ok(());
        };
        let (pending, store) = (Published { signature, ..last }, draft.store().clone());
        let history = store.history(pending.database).await?;
        if history.last_number().checked_add(1) == Some(pending.number) {
            let (mut verifier, stage) = (Verifier::new(&store), Stage::Verify);
            let report = |done, total| {
                let total = Some(total);
                progress(Progress { stage, done, total });
            };
            if !verifier
                .verify(pending.snapshot, report)
                .await?
                .problems
                .is_empty()
            {
                return Ok(());
            }
            draft.publish(&history, Pointer::Snapshot(pending)).await?;
        } else if history.pointer(pending.number).await.ok()
            != Some(Some(Pointer::Snapshot(pending)))
        {
            return Ok(());
        }
        (self.record.pending, self.finished) = (None, Some(pending.number));
        self.file.write(&self.record)
    }

    /// Says so, if what an earlier command left pending has turned out published.
    pub(crate) fn finished(&self) -> Option<String> {
        self.finished.map(|number| {
            format!("the last command with this key did not finish, and its snapshot {number} is published now")
        })
    }

    /// Whether the last signature has not been seen in the store.
    pub(crate) fn is_pending(&self) -> bool {
        self.record.pending.is_some()
    }

    /// What the key signed last.
    pub(crate) fn last(&self) -> Option<Published> {
        self.record.pointers().next()
    }

    /// Whether that was sealed.
    pub(crate) fn was_sealed(&self) -> bool {
        self.last().is_some_and(|last| last.is_sealed)
    }

    /// Whether the user has named the snapshot to go on from.
    pub(crate) fn parent(&self) -> Option<Hash> {
        self.signing.parent
    }

    pub(crate) fn has_parent(&self) -> bool {
        self.signing.parent.is_some()
    }

    /// The store's `newest` pointer, if the key may sign on top of it. Where a rollback from it leads
    /// is then as the record says.
    pub(crate) fn accept_newest(&self, newest: Published) -> Option<Published> {
        let last = self.last().filter(|last| is_same(*last, newest));
        last.or_else(|| self.vouched(newest))
    }

    /// The same for the `target` of a rollback.
    pub(crate) fn accept_target(&self, target: Published) -> Option<Published> {
        match self.has_parent() {
            true => self.vouched(target),
            false => self.recorded(target),
        }
    }

    fn recorded(&self, stored: Published) -> Option<Published> {
        self.record.pointers().find(|own| is_same(*own, stored))
    }

    fn vouched(&self, stored: Published) -> Option<Published> {
        let own = self
            .recorded(stored)
            .unwrap_or(Published { undo: 0, ..stored });
        (self.signing.parent == Some(stored.snapshot)).then_some(own)
    }

    /// Says that the store has something else than the key signed last. The store's snapshot is not
    /// named, so that nobody pastes it into `--parent`.
    pub(crate) fn mismatch(&self) -> String {
        let Some(Published {
            number, snapshot, ..
        }) = self.last()
        else {
            let path = self.signing.record.display();
            return format!("{path} has no record of what this key signed last");
        };
        let cause = match self.record.pending {
            Some(_) => {
                "that command did not finish and cannot be finished now, yet clients may have seen its snapshot"
            }
            None => "it may have been dropped, rolled back or forged",
        };
        format!(
            "the store is not at snapshot {number}, {snapshot}, which this key signed last: {cause}"
        )
    }

    async fn publish(
        &mut self,
        draft: &mut Draft,
        history: &History,
        mut next: Published,
    ) -> Result<Published> {
        let (record, now) = (&mut self.record, SystemTime::UNIX_EPOCH.elapsed());
        let now = now.unwrap_or_default().as_secs();
        // With the time in it, a sequence goes on rising when its record is lost.
        record.sequence = now.max(record.sequence.saturating_add(1));
        if let Some(lifetime) = self.signing.lifetime {
            record.lifetime_seconds = Some(lifetime.as_secs());
        }
        next.signature = Some(self.signing.key.sign(&Statement {
            database: next.database,
            snapshot: next.snapshot,
            sequence: record.sequence,
            expires: record.lifetime_seconds.and_then(|it| now.checked_add(it)),
        }));
        record.add(next);
        self.file.write(record)?;

        let outcome = draft.publish(history, Pointer::Snapshot(next)).await;
        draft.keep();
        outcome?;
        record.pending = None;
        self.file.write(record)?;
        Ok(next)
    }
}

/// A snapshot under another number would let the store choose what a number means.
fn is_same(one: Published, other: Published) -> bool {
    (one.number, one.snapshot) == (other.number, other.snapshot)
}
