//! Keeps `gc` and builds apart. Builds share a store; `gc` needs it alone.
//!
//! A folder has a file lock, which the system releases when its holder dies. In S3 each process
//! writes a lease and then lists the others, so of two that overlap at least one sees the other.

use std::{
    fs::{File, TryLockError},
    time::{Duration, SystemTime},
};

use cbpir_core::RandomId;
use object_store::{ObjectStoreExt, path::Path};
use tokio::{sync::watch, task::JoinHandle, time::sleep};

use crate::{
    Access, Store,
    error::{Context, Error, Result},
    names::{LEASES, LOCK, Name, Role},
    store::Place,
    task::finish_in_drop,
};

const RENEWAL: Duration = Duration::from_secs(15);
/// After this long without renewal, by the store's clock, a lease's holder counts as dead.
const EXPIRY: Duration = Duration::from_secs(600);
/// The part of that time which is left for requests that are already on their way, with their retries.
pub(crate) const LONGEST_REQUEST: Duration = Duration::from_secs(300);

pub(crate) enum Lock {
    File { _held: File },
    Lease(Lease),
}

pub(crate) struct Lease {
    store: Store,
    path: Path,
    /// When the last renewal was sent, until one comes too late. This is the wall clock, which
    /// runs on while the machine sleeps.
    renewed: watch::Receiver<SystemTime>,
    renewing: JoinHandle<()>,
    /// When the lease was first written, by the store's clock.
    taken: SystemTime,
}

impl Lock {
    /// Takes the lock, unless the other role has it.
    pub(crate) async fn try_take(store: &Store, role: Role) -> Result<Option<Self>> {
        let Place::Folder(root) = &*store.place else {
            return Ok(Lease::try_take(store, role).await?.map(Self::Lease));
        };
        let path = root.join(LOCK);
        let file = Access::of_store(root)
            .files()
            .read(true)
            .append(true)
            .create(true)
            .open(&path);
        let file = file.context("write", &path)?;
        let taken = match role {
            Role::Build => file.try_lock_shared(),
            Role::Gc => file.try_lock(),
        };
        match taken {
            Ok(()) => Ok(Some(Self::File { _held: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(cause).context("lock", &path),
        }
    }

    /// The time by the clock that dates the store's objects, or a little before.
    pub(crate) fn store_time(&self) -> SystemTime {
        match self {
            Self::File { .. } => SystemTime::now(),
            Self::Lease(lease) => lease.taken,
        }
    }

    /// Fails if others may have taken this process for dead.
    pub(crate) fn check(&self) -> Result<()> {
        match self {
            Self::Lease(lease) if lapsed(*lease.renewed.borrow()) => Err(Error::Busy(
                "the lease on the store lapsed while this process was suspended or cut off; run it again",
            )),
            _ => Ok(()),
        }
    }
}

fn lapsed(renewed: SystemTime) -> bool {
    renewed
        .elapsed()
        .is_ok_and(|age| age > EXPIRY - LONGEST_REQUEST)
}

impl Lease {
    async fn try_take(store: &Store, role: Role) -> Result<Option<Self>> {
        let path = Name::Lease(role, RandomId::generate()).path();
        let (sender, renewed) = watch::channel(SystemTime::now());
        let renewing = tokio::spawn(renew(store.clone(), path.clone(), sender));
        let mut lease = Self {
            store: store.clone(),
            path,
            renewed,
            renewing,
            taken: SystemTime::now(),
        };
        store.put(&lease.path, "taken".into()).await?;
        // The check goes beside the listing, so that an update waits no longer for it.
        let check = store.check_refuses_second_write(&lease.path);
        let (checked, leases) = tokio::join!(check, store.list(LEASES));
        let leases = checked.and(leases)?;
        let (own, others): (Vec<_>, Vec<_>) = leases
            .into_iter()
            .partition(|object| object.name.path() == lease.path);
        let cause = "it lacks an object just written, so this service cannot be built on safely";
        let own = own.first();
        lease.taken = own
            .ok_or_else(|| Error::io("trust the listing", cause))?
            .modified;
        for other in others {
            let age = lease.taken.duration_since(other.modified);
            if age.is_ok_and(|age| age > EXPIRY) {
                store.delete(&other.name.path()).await?;
            } else if role == Role::Gc || matches!(other.name, Name::Lease(Role::Gc, _)) {
                return Ok(None);
            }
        }
        Ok(Some(lease))
    }
}

async fn renew(store: Store, path: Path, renewed: watch::Sender<SystemTime>) {
    loop {
        sleep(RENEWAL).await;
        let sent = SystemTime::now();
        let written = store.put(&path, "renewed".into()).await;
        if lapsed(*renewed.borrow()) {
            return;
        }
        if written.is_ok() {
            renewed.send_replace(sent);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.renewing.abort();
        let (objects, path) = (self.store.objects.clone(), self.path.clone());
        finish_in_drop(async move { objects.delete(&path).await });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::StoreSettings;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_lease_keeps_out_the_other_role_until_it_is_dropped_or_expires() {
        let root = tempfile::tempdir().unwrap();
        let store = Store::create(root.path().to_str().unwrap(), &StoreSettings::default())
            .await
            .unwrap();
        let take = async |role| Lease::try_take(&store, role).await.unwrap();
        let builds = [
            take(Role::Build).await.unwrap(),
            take(Role::Build).await.unwrap(),
        ];
        assert!(take(Role::Gc).await.is_none());
        drop(builds);
        let mut gc = take(Role::Gc).await.unwrap();
        assert!(take(Role::Build).await.is_none());
        assert!(take(Role::Gc).await.is_none());

        let long_ago = SystemTime::now() - 2 * EXPIRY;
        File::open(root.path().join(gc.path.as_ref()))
            .unwrap()
            .set_modified(long_ago)
            .unwrap();
        gc.renewed = watch::channel(long_ago).1;
        assert!(take(Role::Build).await.is_some());
        assert!(matches!(Lock::Lease(gc).check(), Err(Error::Busy(_))));
    }
}
