//! Chooses how to retrieve from one table, from public facts.

use super::{Capacity, Plan, PlanError, shapes};
use crate::{
    Layout, Mode, SchemeSpec, Shape,
    format::{Blob, Table},
    schemes::{Goal, Preparer, SchemeError, packed::Batch},
};

/// The most rounds that the planner tries unasked.
const SEARCHED_ROUNDS: usize = 4;

/// A client checks what it has cached against its hash at about this many bytes a second.
const CHECK_RATE: f64 = 3e9;

/// How much of the shape the user has fixed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ShapeChoice {
    /// Nothing. CB-cPIR then takes one round, and the other schemes as many as are fastest.
    #[default]
    Best,
    /// The number of rounds.
    Rounds(usize),
    /// Every dimension. The group is the smallest that covers the slots.
    Dims(Vec<u64>),
}

/// A preparation that the table has.
#[derive(Clone, Debug)]
pub struct Offer {
    /// The name of its scheme.
    pub scheme: String,
    /// The only shape that it serves.
    pub shape: Shape,
    /// Whether the client has its download already.
    pub is_cached: bool,
}

/// The facts that a choice rests on.
#[derive(Clone, Debug)]
pub struct Planner {
    /// The table's sizes.
    pub layout: Layout,
    /// The cluster's size and limits.
    pub capacity: Capacity,
    /// The table's preparations.
    pub offers: Vec<Offer>,
    /// The bytes of the table's index that the client has yet to download.
    pub missing_index_bytes: u64,
    /// The bytes of the table's blocks that it would have to download, to have them all.
    pub missing_block_bytes: u64,
    /// The lookups that are made at once.
    pub keys: u64,
    /// The lookups that a one-time download is spread over, if those are more.
    pub expected_queries: u64,
    /// The speed of the client's link, in bytes a second.
    pub bandwidth: u64,
    /// The most that the client lets one retrieval or one download move.
    pub max_bytes: u64,
}

/// How to get slots from a table.
#[derive(Clone, Debug)]
pub enum Strategy {
    /// Send a query for each.
    Query(Plan),
    /// Fetch all its blocks once, and keep them. For a small table or many keys that is cheapest.
    Download,
}

impl Strategy {
    /// Its name in flags, settings and statistics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Query(plan) => plan.scheme().name(),
            Self::Download => Mode::Download.name(),
        }
    }

    /// The scheme and the shape of its queries, if it sends any.
    pub fn plan(&self) -> Option<&Plan> {
        match self {
            Self::Query(plan) => Some(plan),
            Self::Download => None,
        }
    }

    /// The bytes of one retrieval's queries.
    pub fn upload_bytes(&self) -> u64 {
        self.plan().map_or(0, Plan::upload_bytes)
    }

    /// The bytes of one retrieval's answer.
    pub fn download_bytes(&self) -> u64 {
        self.plan().map_or(0, Plan::download_bytes)
    }
}

/// A strategy with what it would cost this client.
#[derive(Clone, Debug)]
pub struct Candidate {
    /// The strategy.
    pub strategy: Strategy,
    /// What the client must download, and then keeps, before it can use the strategy.
    pub setup_bytes: u64,
    /// The retrievals that it takes for the planner's `keys`.
    pub retrievals: u64,
    /// The expected time for one key, with its share of the setup.
    pub seconds: f64,
}

impl Planner {
    /// The link speed assumed unless the user gives one: 100 Mbit/s.
    pub const DEFAULT_BANDWIDTH: u64 = 12_500_000;

    /// What a client lets one retrieval or one download move, unless the user says otherwise.
    pub const DEFAULT_MAX_BYTES: u64 = 4 << 30;

    /// Plans one retrieval by a new client on the default link, from a table that has no index and
    /// nothing prepared.
    pub fn new(layout: Layout, capacity: Capacity) -> Self {
        Self {
            layout,
            capacity,
            offers: Vec::new(),
            missing_index_bytes: 0,
            missing_block_bytes: layout.bytes(),
            keys: 1,
            expected_queries: 1,
            bandwidth: Self::DEFAULT_BANDWIDTH,
            max_bytes: u64::MAX,
        }
    }

    /// The same for a table that does not exist yet, with all that could be prepared for it.
    pub fn fully_prepared(layout: Layout, capacity: Capacity) -> Self {
        let offer = |spec: SchemeSpec| {
            Some(Offer {
                scheme: spec.name().into(),
                shape: spec.scheme().preparer()?.shape(&layout).ok()?,
                is_cached: false,
            })
        };
        Self {
            offers: SchemeSpec::private_and_batch()
                .into_iter()
                .filter_map(offer)
                .collect(),
            ..Self::new(layout, capacity)
        }
    }

    /// The same for a stored `table`, by a client that has the blobs that are `cached`.
    pub fn for_table(table: &Table, capacity: Capacity, cached: impl Fn(&Blob) -> bool) -> Self {
        let missing = |blob: &Blob| if cached(blob) { 0 } else { blob.bytes };
        let offers = table.preparations.iter().map(|prepared| Offer {
            scheme: prepared.scheme.clone(),
            shape: prepared.shape.clone(),
            is_cached: cached(&prepared.download),
        });
        Self {
            offers: offers.collect(),
            missing_index_bytes: table.index.map_or(0, |index| missing(&index.blob)),
            missing_block_bytes: table.block_blobs().iter().map(missing).sum(),
            ..Self::new(table.layout, capacity)
        }
    }

    /// The fastest private way, downloading included unless the user has fixed a shape.
    pub fn private(&self, choice: &ShapeChoice) -> Result<Candidate, PlanError> {
        let download = (*choice == ShapeChoice::Best).then(|| self.download());
        cheapest(
            [self.private_query(choice)].into_iter().chain(download),
            Goal::LeastTime,
        )
    }

    /// The fastest query among the schemes that hide the index from one operator.
    pub fn private_query(&self, choice: &ShapeChoice) -> Result<Candidate, PlanError> {
        let schemes = SchemeSpec::private_and_batch().into_iter();
        let schemes = schemes.filter(|scheme| self.keys > 1 || !scheme.is_batch());
        cheapest(
            schemes.map(|scheme| self.best(scheme, choice)),
            Goal::LeastTime,
        )
    }

    /// The plan for `scheme` that best meets its goal, among those that the cluster admits.
    pub fn best(&self, scheme: SchemeSpec, choice: &ShapeChoice) -> Result<Candidate, PlanError> {
        let shapes = self.shapes(scheme, choice)?;
        if scheme.is_batch() {
            return self.batch(&shapes[0]);
        }
        let candidates = shapes.into_iter().map(|shape| self.price(scheme, shape));
        cheapest(candidates, scheme.scheme().goal())
    }

    /// The best plan for `scheme` with each number of rounds that has one, or else why none has.
    pub fn candidates(&self, scheme: SchemeSpec) -> Result<Vec<Candidate>, PlanError> {
        let each =
            (1..=SEARCHED_ROUNDS).map(|rounds| self.best(scheme, &ShapeChoice::Rounds(rounds)));
        match each.flatten().collect::<Vec<_>>() {
            none if none.is_empty() => self.best(scheme, &ShapeChoice::Best).map(|one| vec![one]),
            found => Ok(found),
        }
    }

    /// What it would cost to download the whole table.
    pub fn download(&self) -> Result<Candidate, PlanError> {
        self.capacity.check_offered(Mode::Download.name())?;
        self.candidate(
            Strategy::Download,
            self.layout.bytes(),
            self.missing_block_bytes,
        )
    }

    /// The best size of batch. Where the cluster admits none with room for all keys, they take several.
    fn batch(&self, shape: &Shape) -> Result<Candidate, PlanError> {
        let mut candidates = Vec::new();
        for batch in Batch::each_size(&self.layout, shape) {
            let priced = self.price(SchemeSpec::Batch(batch), shape.clone());
            let is_last = priced.as_ref().map_or(true, |it| it.retrievals == 1);
            candidates.push(priced);
            if is_last {
                break;
            }
        }
        cheapest(candidates, Goal::LeastTime)
    }

    fn shapes(&self, spec: SchemeSpec, choice: &ShapeChoice) -> Result<Vec<Shape>, PlanError> {
        let (scheme, layout) = (spec.scheme(), &self.layout);
        if let Some(preparer) = scheme.preparer() {
            return Ok(vec![self.prepared_shape(spec, preparer, choice)?]);
        }
        let rounds = match (choice, scheme.goal()) {
            (ShapeChoice::Dims(dims), _) => return Ok(vec![shapes::with_dims(layout, dims)?]),
            (&ShapeChoice::Rounds(rounds), _) => rounds..=rounds,
            (ShapeChoice::Best, Goal::LeastTrafficInOneRound) => 1..=1,
            (ShapeChoice::Best, Goal::LeastTime) => 1..=SEARCHED_ROUNDS,
        };
        let each = rounds.map(|rounds| shapes::with_rounds(layout, rounds));
        Ok(each.collect::<Result<Vec<_>, _>>()?.concat())
    }

    fn offer(&self, spec: SchemeSpec) -> Option<&Offer> {
        self.offers.iter().find(|offer| offer.scheme == spec.name())
    }

    fn prepared_shape(
        &self,
        spec: SchemeSpec,
        preparer: &dyn Preparer,
        choice: &ShapeChoice,
    ) -> Result<Shape, PlanError> {
        let (scheme, noun) = (spec.name(), preparer.noun());
        let Some(Offer { shape, .. }) = self.offer(spec) else {
            let advice = match preparer.shape(&self.layout) {
                Err(reason) => reason.to_string(),
                Ok(_) if preparer.is_default() => {
                    format!("`cbpir build` without --no-{noun} adds it")
                }
                Ok(_) => format!("`cbpir build --{noun}` adds one"),
            };
            return Err(PlanError::NotPrepared {
                scheme,
                noun,
                advice,
            });
        };
        let agrees = match choice {
            ShapeChoice::Best => true,
            ShapeChoice::Rounds(rounds) => *rounds == shape.dims.len(),
            ShapeChoice::Dims(dims) => *dims == shape.dims,
        };
        if agrees {
            return Ok(shape.clone());
        }
        let reason = format!("{scheme} runs one round, in the shape of its {noun}: {shape}");
        Err(SchemeError::Shape(reason).into())
    }

    fn price(&self, spec: SchemeSpec, shape: Shape) -> Result<Candidate, PlanError> {
        let plan = Plan::new(self.layout, spec, shape)?.on(self.capacity.kernels);
        plan.check(&self.capacity)?;
        let preparer = spec.scheme().preparer();
        let kept = preparer.map_or(0, |preparer| preparer.download_bytes(plan.last_round()));
        let is_cached = self.offer(spec).is_some_and(|offer| offer.is_cached);
        self.candidate(
            Strategy::Query(plan),
            kept,
            if is_cached { 0 } else { kept },
        )
    }

    /// Prices a `strategy` for which the client keeps `kept` bytes, of which some are `missing`.
    fn candidate(
        &self,
        strategy: Strategy,
        kept: u64,
        missing: u64,
    ) -> Result<Candidate, PlanError> {
        let traffic = strategy.upload_bytes() + strategy.download_bytes();
        PlanError::check_bytes("traffic on this client", traffic.max(kept), self.max_bytes)?;
        let setup_bytes = missing.saturating_add(self.missing_index_bytes);
        let link_seconds = |bytes: u64| bytes as f64 / self.bandwidth.max(1) as f64;
        let setup_seconds = link_seconds(setup_bytes) + kept as f64 / CHECK_RATE;
        let computing = |plan: &Plan| plan.cluster_seconds(&self.capacity) + plan.client_seconds();
        let keys = self.keys.max(1);
        let retrievals = keys.div_ceil(strategy.plan().map_or(1, Plan::most_slots));
        let each = link_seconds(traffic) + strategy.plan().map_or(0.0, computing);
        let seconds = each * (retrievals as f64 / keys as f64)
            + setup_seconds / self.expected_queries.max(keys) as f64;
        Ok(Candidate {
            strategy,
            setup_bytes,
            retrievals,
            seconds,
        })
    }
}

/// The candidate that best meets the `goal`, or else the error that says most: the limit that is
/// nearest to being met comes before a shape that could never work.
fn cheapest(
    candidates: impl IntoIterator<Item = Result<Candidate, PlanError>>,
    goal: Goal,
) -> Result<Candidate, PlanError> {
    let cost = |Candidate {
                    strategy, seconds, ..
                }: &Candidate| match goal {
        Goal::LeastTime => *seconds,
        Goal::LeastTrafficInOneRound => {
            (strategy.upload_bytes() + strategy.download_bytes()) as f64
        }
    };
    let rank = |candidate: &Result<Candidate, PlanError>| match candidate {
        Ok(candidate) => (0, cost(candidate)),
        Err(PlanError::Limit { excess, .. }) => (1, *excess),
        Err(PlanError::TurnedOff(_)) => (2, 0.0),
        Err(PlanError::NotPrepared { .. }) => (4, 0.0),
        Err(_) => (3, 0.0),
    };
    let best = candidates.into_iter().min_by(|a, b| {
        let (a, b) = (rank(a), rank(b));
        a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))
    });
    best.expect("every table allows groups of one slot, so there is a candidate")
}
