//! The snapshot that a client reads, and what it has planned and downloaded for it.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cbpir_core::{
    Hash, RandomId, SchemeSpec,
    data::{Blob, Contents, FenceIndex, Hint, LocateError, Location, Manifest, decode_key_list},
    lattice::simplepir,
    plan::{Capacity, HintOffer, Plan, PlanError, Planner},
    wire::{Info, SnapshotInfo},
};
use memmap2::Mmap;
use tokio::sync::OnceCell;

use crate::{Error, Target, cache::Cache, client::Operators, task::off_runtime};

pub(crate) struct Snapshot {
    pub(crate) operators: Arc<Operators>,
    pub(crate) id: Hash,
    pub(crate) manifest: Manifest,
    pub(crate) capacity: Capacity,
    hint: Option<Hint>,
    store: RandomId,
    /// The downloads of every snapshot that is served, which the cache keeps.
    served: Vec<Hash>,
    cache: OnceCell<Cache>,
    plan: OnceCell<Plan>,
    index: OnceCell<FenceIndex>,
    mapped_hint: OnceCell<Arc<Mmap>>,
    /// Downloaded bytes that no retrieval has reported yet.
    setup_bytes: AtomicU64,
}

/// Where a target is.
pub(crate) enum Place {
    Entry(Location),
    Slot(u64),
    /// An update has taken the index out of range. Slot 0 is fetched for it, since a retrieval
    /// that just stopped would tell the operator something about the index.
    Vanished(LocateError),
}

impl Place {
    pub(crate) fn slot(&self) -> u64 {
        match self {
            Self::Entry(location) => location.slot(),
            Self::Slot(slot) => *slot,
            Self::Vanished(_) => 0,
        }
    }
}

impl Snapshot {
    /// The newest snapshot that every operator serves.
    pub(crate) async fn newest(operators: Arc<Operators>) -> Result<Self, Error> {
        let mut info: Info = operators.main.describe("v1/info").await?;
        let served = info.snapshots.iter().flat_map(downloads).collect();
        if let Some(mask) = &operators.mask {
            keep_common(&mut info, &mask.describe("v1/info").await?)?;
        }
        let newest = info
            .snapshots
            .first()
            .ok_or_else(|| Error::protocol("it serves nothing"))?;
        if Hash::of(&newest.manifest) != newest.id {
            return Err(Error::protocol(
                "the manifest does not match the snapshot's name",
            ));
        }
        let is_simplepir = |hint: &&Hint| hint.scheme == SchemeSpec::Simplepir.name();
        Ok(Self {
            operators,
            id: newest.id,
            manifest: Manifest::decode(&newest.manifest).map_err(Error::protocol)?,
            capacity: info.capacity,
            hint: newest.hints.iter().find(is_simplepir).cloned(),
            store: info.store,
            served,
            cache: OnceCell::new(),
            plan: OnceCell::new(),
            index: OnceCell::new(),
            mapped_hint: OnceCell::new(),
            setup_bytes: AtomicU64::new(0),
        })
    }

    pub(crate) async fn planner(&self) -> Result<Planner, Error> {
        let options = &self.operators.options;
        let mut planner = Planner::new(*self.manifest.layout(), self.capacity.clone());
        planner.expected_queries = options.expected_queries;
        planner.bandwidth = options.bandwidth;
        // A hint that is too large is passed over, unless it is asked for: then its size is the error.
        let is_asked_for = options.mode.scheme() == Some(SchemeSpec::Simplepir);
        if let Some(hint) = self
            .hint
            .as_ref()
            .filter(|hint| is_asked_for || hint.blob.bytes <= options.max_bytes)
        {
            let cached = self.cache().await?.has(&hint.blob);
            planner.hint = Some(HintOffer::new(hint.shape.clone(), cached));
        }
        Ok(planner)
    }

    /// One plan serves all retrievals from a snapshot, so none differs from another.
    pub(crate) async fn plan(&self) -> Result<&Plan, Error> {
        let choose = async || {
            let (planner, options) = (self.planner().await?, &self.operators.options);
            let (scheme, shape) = (options.mode.scheme(), options.shape.clone());
            let choose = move || match scheme {
                Some(scheme) => planner.best(scheme, &shape),
                None => planner.private(&shape),
            };
            let plan = off_runtime(choose).await??.plan;
            self.check_size(plan.upload_bytes() + plan.download_bytes())?;
            Ok(plan)
        };
        self.plan.get_or_try_init(choose).await
    }

    /// Locates a target that was in range when its retrieval began.
    pub(crate) async fn relocate(&self, target: &Target) -> Result<Place, Error> {
        match self.locate(target).await {
            Err(Error::Target(gone @ LocateError::OutOfRange { .. })) => Ok(Place::Vanished(gone)),
            located => located,
        }
    }

    pub(crate) async fn locate(&self, target: &Target) -> Result<Place, Error> {
        let (manifest, slots) = (&self.manifest, self.manifest.layout().slots());
        Ok(match (target, manifest.contents()) {
            (&Target::Slot(slot), _) => {
                LocateError::check_range(slot, slots)?;
                Place::Slot(slot)
            }
            (&Target::Index(index), _) => Place::Entry(manifest.locate_record(index)?),
            (Target::Key(key), &Contents::Keyed { index, .. }) => {
                let decode = async || {
                    let bytes = self.download(index).await?;
                    FenceIndex::decode(&bytes, manifest.layout()).map_err(Error::protocol)
                };
                Place::Entry(manifest.locate_key(self.index.get_or_try_init(decode).await?, key)?)
            }
            (Target::Key(_), _) => Err(LocateError::NoKeys)?,
        })
    }

    /// The seed and the bytes of the hint that `plan` was made for.
    pub(crate) async fn hint(&self, plan: &Plan) -> Result<([u8; 32], Arc<Mmap>), Error> {
        let hint = self
            .hint
            .as_ref()
            .ok_or(PlanError::NoHint(plan.scheme().name()))?;
        if hint.blob.bytes != simplepir::hint_bytes(plan.last_round().column_bytes) {
            return Err(Error::protocol("the hint's size does not fit its shape"));
        }
        let download = async || self.download(hint.blob).await.map(Arc::new);
        Ok((
            hint.seed,
            self.mapped_hint.get_or_try_init(download).await?.clone(),
        ))
    }

    pub(crate) async fn keys(&self) -> Result<Option<Vec<String>>, Error> {
        match *self.manifest.contents() {
            Contents::Keyed { key_list: None, .. } => Ok(None),
            Contents::Keyed {
                key_list: Some(list),
                ..
            } => decode_key_list(&self.download(list).await?)
                .map(Some)
                .map_err(Error::protocol),
            _ => Err(LocateError::NoKeys.into()),
        }
    }

    pub(crate) fn take_setup_bytes(&self) -> u64 {
        self.setup_bytes.swap(0, Relaxed)
    }

    async fn download(&self, blob: Blob) -> Result<Mmap, Error> {
        self.check_size(blob.bytes)?;
        let Operators { main, options, .. } = &*self.operators;
        let (mapped, bytes) = self
            .cache()
            .await?
            .fetch(blob, main, &options.progress)
            .await?;
        self.setup_bytes.fetch_add(bytes, Relaxed);
        Ok(mapped)
    }

    async fn cache(&self) -> Result<&Cache, Error> {
        let open = async || {
            let cache = Cache::open(self.operators.options.cache_dir.as_deref(), self.store)?;
            cache.keep_only(&self.served);
            Ok(cache)
        };
        self.cache.get_or_try_init(open).await
    }

    fn check_size(&self, bytes: u64) -> Result<(), PlanError> {
        PlanError::check_bytes(
            "traffic on this client",
            bytes,
            self.operators.options.max_bytes,
        )
    }
}

fn keep_common(info: &mut Info, other: &Info) -> Result<(), Error> {
    if info.store == other.store {
        let reason = "both URLs serve the same store, so they count as one operator, who could \
                      read the index; each operator must build its own store from the same input";
        return Err(Error::Refused(reason.into()));
    }
    info.snapshots
        .retain(|own| other.snapshots.iter().any(|theirs| theirs.id == own.id));
    if info.snapshots.is_empty() {
        let reason = "the two operators serve no common snapshot; they must build from the same \
                      input with the same options";
        return Err(Error::Refused(reason.into()));
    }
    info.capacity = info.capacity.common(&other.capacity);
    Ok(())
}

fn downloads(snapshot: &SnapshotInfo) -> Vec<Hash> {
    let own = Manifest::decode(&snapshot.manifest).map(|manifest| manifest.contents().blobs());
    let hints = snapshot.hints.iter().map(|hint| hint.blob);
    own.into_iter()
        .flatten()
        .chain(hints)
        .map(|blob| blob.hash)
        .collect()
}
