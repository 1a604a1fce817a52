//! Which snapshot the client reads, and how it learns of a newer one.
//!
//! A table may outlive its snapshot, so no refusal tells a client of an update. It asks.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::lock::Mutex;

use super::{
    error::Error,
    host::{Host, Party, Request},
    link::{Link, NOT_MODIFIED},
    trust::{Seen, Signed},
    two_operators,
};
use crate::{
    Hash, Mode, RandomId,
    format::{Manifest, read_manifest},
    msgpack,
    plan::Capacity,
    wire::{Info, SnapshotInfo, entity_tag},
};

/// How long a client holds on to its snapshot while it is offered only an older one. One coordinator
/// of several may lag, and following it would bring back old values. But if nothing else is heard of
/// for this long, the operator has gone back on purpose, as by restoring a store.
const LAG: Duration = Duration::from_secs(60);

/// The public facts that a lookup starts from.
pub(super) struct Snapshot {
    pub(super) id: Hash,
    /// Stands for this database of this store. The cache is kept and pruned for each by itself.
    pub(super) store: RandomId,
    pub(super) manifest: Manifest,
    pub(super) capacity: Capacity,
    /// The blobs of every snapshot that is served, in order. The cache keeps these and no others.
    pub(super) served: Vec<Hash>,
    /// Present if the client trusts a key, since it then takes no other snapshot.
    pub(super) signed: Option<Signed>,
    /// The keys that the coordinator evaluates in an hour, if the database is sealed.
    pub(super) sealed_keys_per_hour: Option<u64>,
    number: u64,
}

/// Follows the newest snapshot that every operator serves.
pub(super) struct Follower(Mutex<Known>);

struct Known {
    snapshot: Arc<Snapshot>,
    /// Each operator's Info as it came, and when they were asked for.
    infos: Vec<Bytes>,
    asked_at: Duration,
    /// An older snapshot that is offered in its place, and since when.
    older: Option<(Arc<Snapshot>, Duration)>,
    /// When asking last failed, and why.
    failure: Option<(Duration, Error)>,
}

impl Follower {
    pub(super) async fn start<H: Host>(link: &Link<H>) -> Result<Self, Error> {
        let (seen, asked_at) = (Seen::recall(link).await?, link.host.now());
        let infos = read_infos(link, &[]).await?;
        let snapshot = Arc::new(Snapshot::newest(link, &infos)?);
        snapshot.adopt(link, &seen).await?;
        Ok(Self(Mutex::new(Known {
            snapshot,
            infos,
            asked_at,
            older: None,
            failure: None,
        })))
    }

    /// The snapshot as last heard of.
    pub(super) async fn last_known(&self) -> Arc<Snapshot> {
        self.0.lock().await.snapshot.clone()
    }

    /// The snapshot as heard of no earlier than `moment`. Of several callers only one asks, and
    /// the others share its outcome.
    pub(super) async fn known_since<H: Host>(
        &self,
        link: &Link<H>,
        moment: Duration,
    ) -> Result<Arc<Snapshot>, Error> {
        let called_at = link.host.now();
        let mut known = self.0.lock().await;
        if known.asked_at < moment || known.snapshot.check_expiry(link).is_err() {
            if let Some((_, error)) = known.failure.as_ref().filter(|(at, _)| *at > called_at) {
                return Err(error.clone());
            }
            let outcome = known.ask_again(link).await;
            known.failure = outcome.clone().err().map(|error| (link.host.now(), error));
            outcome?;
        }
        known.snapshot.check_expiry(link)?;
        Ok(known.snapshot.clone())
    }

    /// The snapshot as heard of after this call began.
    pub(super) async fn ask_now<H: Host>(&self, link: &Link<H>) -> Result<Arc<Snapshot>, Error> {
        // A coarse clock may not have moved since the last time.
        self.known_since(link, link.host.now() + Duration::from_nanos(1))
            .await
    }
}

impl Known {
    async fn ask_again<H: Host>(&mut self, link: &Link<H>) -> Result<(), Error> {
        let (seen, asked_at) = (Seen::recall(link).await?, link.host.now());
        let infos = read_infos(link, &self.infos).await?;
        let mut next = self.snapshot.clone();
        if infos != self.infos {
            let (old, new) = (&self.snapshot, Arc::new(Snapshot::newest(link, &infos)?));
            let since = self
                .older
                .take()
                .filter(|(older, _)| older.id == new.id)
                .map(|(_, since)| since);
            if new.store == old.store && new.number < old.number {
                self.older = Some((new, since.unwrap_or(asked_at)));
            } else {
                next = new;
            }
        }
        if let Some((older, _)) = self
            .older
            .as_ref()
            .filter(|(_, since)| asked_at >= *since + LAG)
        {
            next = older.clone();
        }
        if Arc::ptr_eq(&next, &self.snapshot) {
            // Another of the user's clients may have seen a newer one since.
            next.admit(link, &seen).await?;
        } else {
            next.adopt(link, &seen).await?;
            (self.snapshot, self.older) = (next, None);
        }
        (self.infos, self.asked_at) = (infos, asked_at);
        Ok(())
    }
}

/// Reads each operator's Info. One that is as `known` is not sent again.
async fn read_infos<H: Host>(link: &Link<H>, known: &[Bytes]) -> Result<Vec<Bytes>, Error> {
    let parties = match link.options.mode {
        Mode::CbcpirTwoOperators { .. } => &[Party::Main, Party::Second][..],
        _ => &[Party::Main],
    };
    let mut infos = Vec::new();
    for &party in parties {
        let known = known.get(infos.len());
        let mut request = Request::description(party, "v1/info");
        if let Some(known) = known {
            request = request.with_header("if-none-match", entity_tag(known));
        }
        let reply = link.describe(request).await?;
        infos.push(match known {
            Some(known) if reply.status == NOT_MODIFIED => known.clone(),
            _ => reply.body,
        });
    }
    Ok(infos)
}

impl Snapshot {
    /// Readies the client to read it from now on, unless it may not.
    async fn adopt<H: Host>(&self, link: &Link<H>, seen: &Seen) -> Result<(), Error> {
        self.admit(link, seen).await?;
        link.host.keep_only(self.store, &self.served);
        Ok(())
    }

    async fn admit<H: Host>(&self, link: &Link<H>, seen: &Seen) -> Result<(), Error> {
        match &self.signed {
            Some(signed) => seen.admit(&link.host, signed).await,
            None => Ok(()),
        }
    }

    pub(super) fn check_expiry<H: Host>(&self, link: &Link<H>) -> Result<(), Error> {
        (self.signed.iter()).try_for_each(|signed| signed.check_expiry(&link.host))
    }

    /// The main operator's newest snapshot that any second one serves too.
    fn newest<H: Host>(link: &Link<H>, infos: &[Bytes]) -> Result<Self, Error> {
        let decode = |bytes: &Bytes| {
            msgpack::decode::<Info>(bytes).map_err(|cause| {
                Error::protocol(format!(
                    "{cause}; if the server is older than this client, upgrade it first"
                ))
            })
        };
        let (info, second) = (decode(&infos[0])?, infos.get(1).map(decode).transpose()?);
        let manifests = manifests_of(&info)?;
        let blobs = manifests.iter().flat_map(Manifest::blobs);
        let mut served: Vec<_> = blobs.map(|blob| blob.hash).collect();
        served.sort_unstable();
        let mut offered = info.snapshots.iter().zip(manifests);
        let ((newest, manifest), capacity) = match second {
            None => {
                let newest = offered
                    .next()
                    .ok_or_else(|| Error::protocol("it serves nothing"))?;
                (newest, info.capacity.clone())
            }
            Some(second) => {
                two_operators::check_stores(&info, &second)?;
                let theirs = manifests_of(&second)?;
                let common = offered.find(|(_, own)| {
                    theirs
                        .iter()
                        .any(|theirs| two_operators::hold_the_same(own, theirs))
                });
                let common = common.ok_or_else(two_operators::no_common_snapshot)?;
                (common, info.capacity.common(&second.capacity))
            }
        };
        Ok(Self {
            signed: Signed::check(link, newest, &manifest)?,
            id: newest.id,
            number: newest.number,
            sealed_keys_per_hour: info.sealed_keys_per_hour,
            store: match info.database.as_str() {
                Some(name) => info.store.derive(name.as_bytes()),
                None => info.store,
            },
            manifest,
            capacity,
            served,
        })
    }
}

fn manifests_of(info: &Info) -> Result<Vec<Manifest>, Error> {
    let read = |snapshot: &SnapshotInfo| {
        if Hash::of(&snapshot.manifest) != snapshot.id {
            return Err(Error::protocol(
                "the manifest does not match the snapshot's name",
            ));
        }
        read_manifest(&snapshot.manifest, &snapshot.hints).map_err(Error::protocol)
    };
    info.snapshots.iter().map(read).collect()
}
