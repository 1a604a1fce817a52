//! Chooses a scheme and a shape from public facts.

use super::{Capacity, Plan, PlanError, shapes};
use crate::{Layout, SchemeSpec, Shape, cbcpir::Params, lattice::simplepir, scheme::SchemeError};

/// The most rounds that the planner tries unasked.
const SEARCHED_ROUNDS: usize = 4;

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

/// A SimplePIR hint that the client could use.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HintOffer {
    /// The only shape that it serves.
    pub shape: Shape,
    /// Whether the client already has it.
    pub cached: bool,
}

impl HintOffer {
    /// A hint for this `shape`, which the client has already if it is `cached`.
    pub fn new(shape: Shape, cached: bool) -> Self {
        Self { shape, cached }
    }
}

/// The facts that a choice rests on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Planner {
    /// The snapshot's sizes.
    pub layout: Layout,
    /// The cluster's size and limits.
    pub capacity: Capacity,
    /// The snapshot's hint, if it has one.
    pub hint: Option<HintOffer>,
    /// The retrievals that a one-time download is spread over.
    pub expected_queries: u64,
    /// The speed of the client's link, in bytes a second.
    pub bandwidth: u64,
}

/// A plan with what it would cost this client.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// The plan.
    pub plan: Plan,
    /// What the client must download once before it can use the plan.
    pub setup_bytes: u64,
    /// The expected time of one retrieval, with its share of the setup.
    pub seconds: f64,
}

impl Planner {
    /// The link speed assumed unless the user gives one: 100 Mbit/s.
    pub const DEFAULT_BANDWIDTH: u64 = 12_500_000;

    /// Plans for one retrieval over the default link, with no hint.
    pub fn new(layout: Layout, capacity: Capacity) -> Self {
        Self {
            layout,
            capacity,
            hint: None,
            expected_queries: 1,
            bandwidth: Self::DEFAULT_BANDWIDTH,
        }
    }

    /// The fastest plan among the schemes that hide the index from one operator.
    pub fn private(&self, choice: &ShapeChoice) -> Result<Candidate, PlanError> {
        let schemes = SchemeSpec::all(Params::default()).into_iter();
        let schemes = schemes.filter(SchemeSpec::is_private);
        cheapest(schemes.map(|scheme| self.best(scheme, choice)), |found| {
            found.seconds
        })
    }

    /// The best plan for `scheme` that the cluster admits: for CB-cPIR the one that moves the
    /// fewest bytes, and for the others the fastest.
    pub fn best(&self, scheme: SchemeSpec, choice: &ShapeChoice) -> Result<Candidate, PlanError> {
        let shapes = self.shapes(scheme, choice)?;
        let candidates = shapes.into_iter().map(|shape| self.price(scheme, shape));
        cheapest(candidates, |Candidate { plan, seconds, .. }| match scheme {
            SchemeSpec::Cbcpir { .. } => (plan.upload_bytes() + plan.download_bytes()) as f64,
            _ => *seconds,
        })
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

    /// The expected time of one retrieval if the client downloads the whole snapshot instead.
    pub fn download_all_seconds(&self) -> f64 {
        self.link_seconds(self.layout.bytes()) / self.expected_queries.max(1) as f64
    }

    fn shapes(&self, scheme: SchemeSpec, choice: &ShapeChoice) -> Result<Vec<Shape>, PlanError> {
        let layout = &self.layout;
        Ok(match (scheme, choice) {
            (SchemeSpec::Simplepir, _) => vec![self.hint_shape(choice)?],
            (_, ShapeChoice::Dims(dims)) => vec![shapes::with_dims(layout, dims)?],
            (_, ShapeChoice::Rounds(rounds)) => shapes::with_rounds(layout, *rounds)?,
            (SchemeSpec::Cbcpir { .. }, ShapeChoice::Best) => shapes::with_rounds(layout, 1)?,
            (_, ShapeChoice::Best) => {
                let each = (1..=SEARCHED_ROUNDS).map(|rounds| shapes::with_rounds(layout, rounds));
                each.collect::<Result<Vec<_>, _>>()?.concat()
            }
        })
    }

    fn hint_shape(&self, choice: &ShapeChoice) -> Result<Shape, PlanError> {
        let name = SchemeSpec::Simplepir.name();
        let shape = &self.hint.as_ref().ok_or(PlanError::NoHint(name))?.shape;
        let agrees = match choice {
            ShapeChoice::Best => true,
            ShapeChoice::Rounds(rounds) => *rounds == shape.dims.len(),
            ShapeChoice::Dims(dims) => *dims == shape.dims,
        };
        if agrees {
            return Ok(shape.clone());
        }
        let reason = format!("{name} runs one round, in the shape of its hint: {shape}");
        Err(SchemeError::Shape(reason).into())
    }

    fn price(&self, scheme: SchemeSpec, shape: Shape) -> Result<Candidate, PlanError> {
        let plan = Plan::new(self.layout, scheme, shape)?;
        plan.check(&self.capacity)?;
        let setup_bytes = match (scheme, &self.hint) {
            (SchemeSpec::Simplepir, Some(HintOffer { cached: false, .. })) => {
                simplepir::hint_bytes(plan.last_round().column_bytes)
            }
            _ => 0,
        };
        let seconds = self.link_seconds(plan.upload_bytes() + plan.download_bytes())
            + self.link_seconds(setup_bytes) / self.expected_queries.max(1) as f64
            + plan.cluster_seconds(&self.capacity)
            + plan.client_seconds();
        Ok(Candidate {
            plan,
            setup_bytes,
            seconds,
        })
    }

    fn link_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 / self.bandwidth.max(1) as f64
    }
}

/// The candidate of least `cost`, or else the error that says most: the limit that is nearest
/// to being met comes before a shape that could never work.
fn cheapest(
    candidates: impl IntoIterator<Item = Result<Candidate, PlanError>>,
    cost: impl Fn(&Candidate) -> f64,
) -> Result<Candidate, PlanError> {
    let rank = |candidate: &Result<Candidate, PlanError>| match candidate {
        Ok(candidate) => (0, cost(candidate)),
        Err(PlanError::Limit { excess, .. }) => (1, *excess),
        Err(PlanError::TurnedOff(_)) => (2, 0.0),
        Err(_) => (3, 0.0),
    };
    let best = candidates.into_iter().min_by(|a, b| {
        let (a, b) = (rank(a), rank(b));
        a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))
    });
    best.expect("every snapshot allows groups of one slot, so there is a candidate")
}
