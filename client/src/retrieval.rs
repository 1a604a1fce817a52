//! One retrieval in three steps: make the queries, exchange them, and decode.
//!
//! The middle step never sees the wanted slot, and the last never touches the network.

use std::{fmt, sync::Arc, time::Instant};

use bytes::Bytes;
use cbpir_core::{
    SchemeSpec, SecretRng, cbcpir,
    data::check_slot,
    lattice::{simplepir, xpir},
    msgpack,
    plan::Plan,
    scheme::Querier,
    wire::{QueryPart, SavedQuery},
};

use crate::{
    Error, Mode, Stats,
    exchange::exchange,
    progress::Reporter,
    secrets::Secrets,
    snapshot::{Place, Snapshot},
    task::off_runtime,
};

/// What to retrieve.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// The value of a key.
    Key(String),
    /// A numbered record, counting from 0.
    Index(u64),
    /// A whole slot with its checksum, which a load test can ask for without knowing any key.
    Slot(u64),
}

/// A finished retrieval.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Retrieval {
    /// The value, or nothing if the database has no such key.
    pub value: Option<Vec<u8>>,
    /// What it cost.
    pub stats: Stats,
}

/// Queries that [`Client::prepare`](crate::Client::prepare) has made. They can be sent once.
#[must_use]
pub struct Prepared {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) plan: Plan,
    pub(crate) place: Place,
    pub(crate) queries: Vec<QueryPart>,
    pub(crate) mask_query: Option<QueryPart>,
    pub(crate) hint_seed: Option<[u8; 32]>,
    pub(crate) secrets: Secrets,
    pub(crate) stats: Stats,
}

/// An answer that is fetched and not decoded yet.
#[must_use]
pub struct Answered {
    plan: Plan,
    place: Place,
    secrets: Secrets,
    answer: Bytes,
    mask_answer: Bytes,
    stats: Stats,
}

impl Prepared {
    pub(crate) async fn new(snapshot: Arc<Snapshot>, target: &Target) -> Result<Self, Error> {
        let start = Instant::now();
        let place = snapshot.relocate(target).await?;
        let plan = snapshot.plan().await?.clone();
        let hint = match plan.scheme() {
            SchemeSpec::Simplepir => Some(snapshot.hint(&plan).await?),
            _ => None,
        };
        let hint_seed = hint.as_ref().map(|(seed, _)| *seed);
        let mut stats = Stats::after_setup(&snapshot, &plan, start);
        off_runtime(move || {
            let (start, slot, rng) = (Instant::now(), place.slot(), &mut SecretRng::from_os());
            let mut mask_query = None;
            let mut ask = |querier: Box<dyn Querier>| {
                let each = plan.rounds().iter().map(|round| {
                    let (query, secret) = querier.query(round.columns, round.digit(slot), rng);
                    (QueryPart::from(query), secret)
                });
                let (queries, secrets) = each.unzip();
                (queries, Secrets::Rounds(secrets))
            };
            let (queries, secrets) = match (&snapshot.operators.options.mode, hint) {
                (Mode::CbcpirAmortizedLeakingIndex { .. }, _) => {
                    return Err(Error::Refused(
                        "amortized queries are made a batch at a time".into(),
                    ));
                }
                (&Mode::CbcpirLeakingIndex { params, variant }, _) => {
                    ask(cbcpir::querier(params, variant))
                }
                (&Mode::CbcpirTwoOperators { params, .. }, _) => {
                    let round = plan.last_round();
                    let (first, second, secret) =
                        cbcpir::split_query(params, round.columns, round.digit(slot), rng);
                    mask_query = Some(first.into());
                    (vec![second.into()], Secrets::TwoOperators(secret))
                }
                (_, Some((seed, hint))) => ask(simplepir::querier(seed, hint)),
                (_, None) => ask(xpir::querier()),
            };
            stats.query_seconds = stats.spend(start);
            Ok(Self {
                snapshot,
                plan,
                place,
                queries,
                mask_query,
                hint_seed,
                secrets,
                stats,
            })
        })
        .await?
    }

    /// The scheme and the shape of the queries.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// All that the operator at the client's URL will see of this retrieval, as the bytes of a file
    /// that `cbpir audit` reads.
    pub fn saved_query(&self) -> Vec<u8> {
        let (scheme, shape) = (self.plan.scheme(), self.plan.shape().clone());
        let mut saved = SavedQuery::new(scheme, shape, self.queries.clone());
        saved.hint_seed = self.hint_seed;
        msgpack::encode(&saved)
    }

    /// Sends the queries and fetches the whole answer. It fails if the snapshot has been retired.
    pub async fn send(self) -> Result<Answered, Error> {
        let Self {
            snapshot,
            plan,
            place,
            queries,
            mask_query,
            secrets,
            mut stats,
            ..
        } = self;
        let (start, operators) = (Instant::now(), &snapshot.operators);
        let main = exchange(
            &operators.main,
            &snapshot,
            &plan,
            &queries,
            &operators.options.progress,
        );
        let mask = async {
            let Some(to) = &operators.mask else {
                return Ok(Bytes::new());
            };
            exchange(
                to,
                &snapshot,
                &plan,
                mask_query.as_slice(),
                &Reporter::default(),
            )
            .await
        };
        let (answer, mask_answer) = tokio::try_join!(main, mask)?;
        stats.upload_bytes += queries
            .iter()
            .chain(&mask_query)
            .map(QueryPart::bytes)
            .sum::<u64>();
        stats.download_bytes += (answer.len() + mask_answer.len()) as u64;
        stats.server_seconds += stats.spend(start);
        Ok(Answered {
            plan,
            place,
            secrets,
            answer,
            mask_answer,
            stats,
        })
    }
}

impl Answered {
    /// What the retrieval has cost so far.
    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// Decodes the wanted slot and checks it. This takes up to some milliseconds of computing.
    pub fn decode(self) -> Result<Retrieval, Error> {
        self.unmask()?.extract()
    }

    pub(crate) fn slot_size(&self) -> u64 {
        self.plan.layout().slot_size()
    }

    /// The step of decoding that takes the same work whatever the slot holds.
    pub(crate) fn unmask(self) -> Result<Unmasked, Error> {
        let Self {
            plan,
            place,
            secrets,
            answer,
            mask_answer,
            mut stats,
        } = self;
        let start = Instant::now();
        let slot = secrets.decode(&plan, place.slot(), &answer, &mask_answer);
        stats.decode_seconds += stats.spend(start);
        Ok(Unmasked {
            slot: slot.map_err(Error::wrong_answer)?,
            place,
            stats,
        })
    }
}

// Neither shows its target or its secrets.
impl fmt::Debug for Prepared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Prepared({:?})", self.plan)
    }
}

impl fmt::Debug for Answered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Answered({:?})", self.plan)
    }
}

/// A slot that has not been looked into.
pub(crate) struct Unmasked {
    slot: Vec<u8>,
    place: Place,
    stats: Stats,
}

impl Unmasked {
    pub(crate) fn extract(self) -> Result<Retrieval, Error> {
        let (slot, mut stats, start) = (self.slot, self.stats, Instant::now());
        let value = match self.place {
            Place::Entry(location) => location.extract(&slot),
            Place::Slot(position) => check_slot(position, &slot).map(|()| Some(slot)),
            Place::Vanished(error) => return Err(error.into()),
        };
        stats.decode_seconds += stats.spend(start);
        Ok(Retrieval {
            value: value.map_err(Error::wrong_answer)?,
            stats,
        })
    }
}
