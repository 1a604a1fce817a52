//! Signs a snapshot, and publishes it.
//!
//! The store is the operator's, who may put back an old snapshot or make one up. An update of that would
//! sign it. So a key signs only on top of what its own record says that it signed last.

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
use cbpir_store::{Draft, History, Pointer, Published};

pub(crate) use self::record::Line;
use self::record::{Record, RecordFile};
use crate::{
    Progress,
    error::{Error, Result},
};

/// A signed database can be rolled back by so many steps.
const LONGEST_LINE: usize = 100;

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
}

/// Publishes `next` directly after `history`, with a signature if there is a `signer`. A rollback from it
/// returns along `before`.
pub(crate) async fn publish(
    draft: &mut Draft,
    history: &History,
    next: Published,
    signer: Option<&mut Signer>,
    before: &[Hash],
) -> Result<Published> {
    match signer {
        Some(signer) => signer.publish(draft, history, next, before).await,
        None => Ok(draft
            .publish(history, Pointer::Snapshot(next))
            .await
            .map(|()| next)?),
    }
}

/// All of `line` that a rollback from its last snapshot returns along.
pub(crate) fn without_last(line: &[Hash]) -> &[Hash] {
    &line[..line.len().saturating_sub(1)]
}

impl Signer {
    /// Waits until no other command uses the key. Gives nothing if there is no `signing` to do.
    pub(crate) async fn open(
        signing: Option<&Signing>,
        database: DatabaseName,
        progress: impl Fn(Progress),
    ) -> Result<Option<Self>> {
        let Some(signing) = signing.cloned() else {
            return Ok(None);
        };
        let (file, key) = (
            RecordFile::lock(&signing.record, progress).await?,
            signing.key.public(),
        );
        let record = file.read()?.unwrap_or(Record {
            key,
            database,
            sequence: 0,
            lifetime_seconds: None,
            line: Line::new(),
            line_if_unpublished: None,
        });
        if record.key != key {
            let cause = "it is the record of another key; move it away, or pass --sign-record";
            return Err(Error::input(signing.record.display(), cause));
        }
        if record.database != database {
            return Err(Error::Usage(format!(
                "this key signs {}, and one key signs one database; make another with `cbpir keygen sign`",
                record.database
            )));
        }
        Ok(Some(Self {
            signing,
            file,
            record,
        }))
    }

    fn lines(&self) -> impl Iterator<Item = &Line> {
        let unpublished = &self.record.line_if_unpublished;
        [&self.record.line].into_iter().chain(unpublished)
    }

    /// Whether no signature of the key is known to have reached a store.
    pub(crate) fn is_new(&self) -> bool {
        self.lines().any(Line::is_empty)
    }

    /// The line that ends in `snapshot`, if the key may sign on top of that.
    pub(crate) fn line_to(&self, snapshot: Hash) -> Option<Line> {
        let recorded = self.lines().find(|line| line.last() == Some(&snapshot));
        let vouched = || (self.signing.parent == Some(snapshot)).then(|| vec![snapshot]);
        recorded.cloned().or_else(vouched)
    }

    /// The line of which `snapshot` is any part, up to there.
    pub(crate) fn line_through(&self, snapshot: Hash) -> Option<Line> {
        let up_to =
            |line: &Line| Some(line[..=line.iter().rposition(|&it| it == snapshot)?].into());
        self.lines()
            .find_map(up_to)
            .or_else(|| self.line_to(snapshot))
    }

    /// Says that the store has something else than the key signed last. The store's snapshot is not
    /// named, so that nobody pastes it into `--parent`.
    pub(crate) fn mismatch(&self) -> String {
        match self.record.line.last() {
            Some(last) => format!(
                "the store is not at snapshot {last}, which this key signed last: it may have been \
                 rolled back or forged"
            ),
            None => format!(
                "{} has no record of what this key signed last",
                self.signing.record.display()
            ),
        }
    }

    async fn publish(
        &mut self,
        draft: &mut Draft,
        history: &History,
        mut next: Published,
        before: &[Hash],
    ) -> Result<Published> {
        let newest = history.newest().await.ok().flatten();
        let unchanged = newest.and_then(|newest| self.line_to(newest.snapshot));
        let unchanged = unchanged.or_else(|| self.lines().last().cloned());
        let (record, now) = (&mut self.record, SystemTime::UNIX_EPOCH.elapsed());
        let now = now.unwrap_or_default().as_secs();
        // With the time in it, a sequence goes on rising when its record is lost.
        record.sequence = now.max(record.sequence.saturating_add(1));
        if let Some(lifetime) = self.signing.lifetime {
            record.lifetime_seconds = Some(lifetime.as_secs());
        }
        let before = &before[before.len().saturating_sub(LONGEST_LINE)..];
        record.line = [before, &[next.snapshot]].concat();
        record.line_if_unpublished = unchanged;
        self.file.write(record)?;

        next.signature = Some(self.signing.key.sign(&Statement {
            database: next.database,
            snapshot: next.snapshot,
            sequence: record.sequence,
            expires: record.lifetime_seconds.and_then(|it| now.checked_add(it)),
        }));
        draft.publish(history, Pointer::Snapshot(next)).await?;
        record.line_if_unpublished = None;
        self.file.write(record)?;
        Ok(next)
    }
}
