//! One retrieval in three steps: make the queries, exchange them, and decode.
//!
//! The middle step never sees the wanted slot, and the last never touches the network.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use cbpir_core::{
    SchemeSpec, SecretRng,
    cbcpir::{self, HalfSecret, MaskAnswer, SplitSecret},
    data::check_slot,
    lattice::{simplepir, xpir},
    plan::Plan,
    scheme::{SchemeError, Secret},
    wire::{QueryPart, SavedQuery},
};
use serde::Serialize;

use crate::{
    Error, Mode,
    client::off_runtime,
    exchange::exchange,
    progress::Reporter,
    snapshot::{Place, Snapshot},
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

/// What a retrieval cost. Bytes are those of the matrices, without HTTP and field names.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The scheme's name.
    pub scheme: &'static str,
    /// Whether the wanted entry stayed hidden from each operator.
    pub private: bool,
    /// The number of rounds.
    pub rounds: usize,
    /// The slots in a group.
    pub group: u64,
    /// The columns of each round.
    pub dims: Vec<u64>,
    /// The bytes of the snapshot, all of which the cluster scanned.
    pub database_bytes: u64,
    /// The queries sent.
    pub upload_bytes: u64,
    /// The answers fetched.
    pub download_bytes: u64,
    /// The index and hint fetched this time.
    pub setup_bytes: u64,
    /// Planning, and fetching or verifying the index and hint.
    pub setup_seconds: f64,
    /// Making the queries.
    pub query_seconds: f64,
    /// Waiting for the cluster, with the transfers.
    pub server_seconds: f64,
    /// Decoding the answer.
    pub decode_seconds: f64,
    /// All four stages.
    pub total_seconds: f64,
}

impl Stats {
    /// Adds the bytes and the times of `other`.
    pub fn add(&mut self, other: &Self) {
        self.upload_bytes += other.upload_bytes;
        self.download_bytes += other.download_bytes;
        self.setup_bytes += other.setup_bytes;
        self.setup_seconds += other.setup_seconds;
        self.query_seconds += other.query_seconds;
        self.server_seconds += other.server_seconds;
        self.decode_seconds += other.decode_seconds;
        self.total_seconds += other.total_seconds;
    }

    /// Returns the time since `start`, which it has added to the total.
    pub(crate) fn spend(&mut self, start: Instant) -> f64 {
        let seconds = start.elapsed().as_secs_f64();
        self.total_seconds += seconds;
        seconds
    }
}

/// What turns an answer back into bytes.
pub(crate) enum Keys {
    /// One secret for each round.
    Rounds(Vec<Box<dyn Secret>>),
    TwoOperators(SplitSecret),
    Amortized(HalfSecret, Arc<MaskAnswer>),
}

/// Queries that are made and not sent yet. They can be sent once.
pub struct Prepared {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) plan: Plan,
    pub(crate) place: Place,
    pub(crate) queries: Vec<QueryPart>,
    pub(crate) mask_query: Option<QueryPart>,
    pub(crate) hint_seed: Option<[u8; 32]>,
    pub(crate) keys: Keys,
    pub(crate) stats: Stats,
}

/// An answer that is fetched and not decoded yet.
pub struct Answered {
    plan: Plan,
    place: Place,
    keys: Keys,
    answer: Bytes,
    mask_answer: Bytes,
    stats: Stats,
}

impl Snapshot {
    /// The stats of a retrieval that has done its setup since `start`.
    pub(crate) fn stats(&self, plan: &Plan, start: Instant) -> Stats {
        let mut stats = Stats {
            scheme: plan.scheme().name(),
            private: self.servers.options.mode.is_private(),
            rounds: plan.rounds().len(),
            group: plan.shape().group,
            dims: plan.shape().dims.clone(),
            database_bytes: plan.layout().bytes(),
            setup_bytes: self.take_setup_bytes(),
            ..Stats::default()
        };
        stats.setup_seconds = stats.spend(start);
        stats
    }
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
        let mut stats = snapshot.stats(&plan, start);
        off_runtime(move || {
            let (start, slot, rng) = (Instant::now(), place.slot(), &mut SecretRng::from_os());
            let mut mask_query = None;
            let mut ask = |querier: Box<dyn cbpir_core::scheme::Querier>| {
                let each = plan.rounds().iter().map(|round| {
                    let (query, secret) = querier.query(round.columns, round.digit(slot), rng);
                    (QueryPart::from(query), secret)
                });
                let (queries, secrets) = each.unzip();
                (queries, Keys::Rounds(secrets))
            };
            let (queries, keys) = match (&snapshot.servers.options.mode, hint) {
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
                    (vec![second.into()], Keys::TwoOperators(secret))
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
                keys,
                stats,
            })
        })
        .await?
    }

    /// All that the operator at the client's URL will see of this retrieval, for `cbpir audit`.
    pub fn saved_query(&self) -> SavedQuery {
        SavedQuery {
            scheme: self.plan.scheme(),
            shape: self.plan.shape().clone(),
            rounds: self.queries.clone(),
            hint_seed: self.hint_seed,
        }
    }

    /// Sends the queries and fetches the whole answer. It fails if the snapshot has been retired.
    pub async fn send(self) -> Result<Answered, Error> {
        let Self {
            snapshot,
            plan,
            place,
            queries,
            mask_query,
            keys,
            mut stats,
            ..
        } = self;
        let (start, servers) = (Instant::now(), &snapshot.servers);
        let main = exchange(
            &servers.main,
            &snapshot,
            &plan,
            &queries,
            &servers.options.progress,
        );
        let mask = async {
            let Some(to) = &servers.mask else {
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
            keys,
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

    pub(crate) fn slot_bytes(&self) -> u64 {
        self.plan.layout().slot_size()
    }

    /// The step of decoding that takes the same work whatever the slot holds.
    pub(crate) fn unmask(self) -> Result<Unmasked, Error> {
        let Self {
            plan,
            place,
            keys,
            answer,
            mask_answer,
            mut stats,
        } = self;
        let start = Instant::now();
        let slot = keys.decode(&plan, place.slot(), &answer, &mask_answer);
        stats.decode_seconds += stats.spend(start);
        Ok(Unmasked {
            slot: slot.map_err(Error::wrong_answer)?,
            place,
            stats,
        })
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
        let (
            Self {
                slot,
                place,
                mut stats,
            },
            start,
        ) = (self, Instant::now());
        let value = match place {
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

impl Keys {
    /// Peels the rounds from the last to the first, and of each only the rows that hold `slot`.
    fn decode(
        self,
        plan: &Plan,
        slot: u64,
        answer: &[u8],
        mask: &[u8],
    ) -> Result<Vec<u8>, SchemeError> {
        let (sizes, slot_size) = (plan.sizes(), plan.layout().slot_size());
        let start = slot % plan.shape().group * slot_size;
        let mut bytes = start..start + slot_size;
        let mut wanted: Vec<Range<u64>> = Vec::new();
        for _ in plan.rounds() {
            let (rows, row) = (sizes.rows_of(&bytes), sizes.answer_row as u64);
            wanted.push(std::mem::replace(
                &mut bytes,
                rows.start * row..rows.end * row,
            ));
        }
        let rows = bytes.start as usize..bytes.end as usize;
        match self {
            Self::Rounds(secrets) => (secrets.into_iter().zip(wanted))
                .try_rfold(answer[rows].to_vec(), |rows, (secret, bytes)| {
                    secret.decode(&rows, bytes)
                }),
            Self::TwoOperators(secret) => {
                secret.decode(&mask[rows.clone()], &answer[rows], wanted.remove(0))
            }
            Self::Amortized(secret, mask) => secret.decode(&answer[rows], wanted.remove(0), &mask),
        }
    }
}
