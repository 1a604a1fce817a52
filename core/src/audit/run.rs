//! Puts a query, fresh or saved, before every attack on its scheme.

use std::{ops::Range, sync::Arc, time::Instant};

use rand::RngExt;
use serde::Serialize;

use super::{Attack, Finding, Verdict, View, rank};
use crate::{
    SchemeSpec, SecretRng, Shape,
    cbcpir::{self, Params, Variant},
    lattice::{self, Seed, simplepir, xpir},
    scheme::{Query, SchemeError},
    wire::SavedQuery,
};

/// The largest query to audit. The attacks take several times its size in memory.
pub const MAX_QUERY_BYTES: u64 = 1 << 30;

/// More columns than either lattice scheme decodes reliably.
const MAX_COLUMNS: u64 = 1 << 20;

/// Enough columns that no guess of the index looks like a finding.
const USUAL_COLUMNS: u64 = 32;

/// A kind of query that a client can make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// CB-cPIR.
    Cbcpir(Params, Variant),
    /// SimplePIR.
    Simplepir,
    /// XPIR.
    Xpir,
}

/// The attacks on a query that was made for them.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trial {
    /// The scheme.
    pub scheme: SchemeSpec,
    /// The variant, for CB-cPIR.
    pub variant: Option<Variant>,
    /// The column that the query asked for. The attacks were not told.
    pub asked: u64,
    /// What the attacks made of it.
    #[serde(flatten)]
    pub round: RoundAudit,
}

/// The attacks on the query of one round.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RoundAudit {
    /// The columns that the query chooses from.
    pub columns: u64,
    /// What each attack found.
    pub findings: Vec<Finding>,
}

/// The attacks on a saved retrieval.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SavedAudit {
    /// The scheme.
    pub scheme: SchemeSpec,
    /// The shape.
    pub shape: Shape,
    /// Each round in turn.
    pub rounds: Vec<RoundAudit>,
    /// The group of slots that was retrieved, if every round gave its column away.
    pub slots: Option<Range<u64>>,
}

impl Target {
    /// Every kind of query, with CB-cPIR's at these `params`.
    pub fn all(params: Params) -> Vec<Self> {
        let cbcpir = Variant::ALL.map(|variant| Self::Cbcpir(params, variant));
        [&cbcpir[..], &[Self::Xpir, Self::Simplepir]].concat()
    }

    /// The variant, for CB-cPIR.
    pub fn variant(self) -> Option<Variant> {
        match self {
            Self::Cbcpir(_, variant) => Some(variant),
            Self::Simplepir | Self::Xpir => None,
        }
    }

    /// What a server is told of such a query.
    pub fn scheme(self) -> SchemeSpec {
        match self {
            Self::Cbcpir(params, variant) => SchemeSpec::cbcpir(params, variant.halves()),
            Self::Simplepir => SchemeSpec::Simplepir,
            Self::Xpir => SchemeSpec::Xpir,
        }
    }

    /// The columns of a trial: those `asked` for, or else enough for every attack to work.
    pub fn columns(self, asked: Option<u64>) -> Result<u64, SchemeError> {
        let columns = asked.unwrap_or(USUAL_COLUMNS.max(match self {
            Self::Cbcpir(params, variant) => rank::columns_needed(params, variant.halves()),
            Self::Simplepir => lattice::audit::SIMPLEPIR_MIN_COLUMNS,
            Self::Xpir => 0,
        }));
        let column_bytes = self.scheme().server()?.sizes().query_column as u64;
        let most = MAX_COLUMNS.min(MAX_QUERY_BYTES / column_bytes);
        if !(1..=most).contains(&columns) {
            return Err(SchemeError::Shape(format!(
                "an audit of {} takes 1 to {most} columns, not {columns}",
                self.scheme()
            )));
        }
        Ok(columns)
    }
}

/// Makes a query for a random one of [`Target::columns`], drops its secret, and attacks it.
pub fn trial(
    target: Target,
    columns: Option<u64>,
    rng: &mut SecretRng,
) -> Result<Trial, SchemeError> {
    let columns = target.columns(columns)?;
    let (asked, hint_seed) = (rng.random_range(0..columns), rng.random());
    let querier = match target {
        Target::Cbcpir(params, variant) => cbcpir::querier(params, variant),
        // Only decoding reads the hint.
        Target::Simplepir => simplepir::querier(hint_seed, Arc::new([])),
        Target::Xpir => xpir::querier(),
    };
    let (scheme, query) = (target.scheme(), querier.query(columns, asked, rng).0);
    let round = attack(scheme, Some(hint_seed), columns, &query)?;
    Ok(Trial {
        scheme,
        variant: target.variant(),
        asked,
        round,
    })
}

/// Attacks every round of a saved retrieval.
pub fn saved(query: SavedQuery) -> Result<SavedAudit, SchemeError> {
    let SavedQuery {
        scheme,
        shape,
        rounds,
        hint_seed,
    } = query;
    if rounds.len() != shape.dims.len() || !(1..=Shape::MAX_ROUNDS).contains(&rounds.len()) {
        return Err(SchemeError::Malformed(format!(
            "it holds {} queries for a shape of {} rounds; there must be one for each of 1 to {}",
            rounds.len(),
            shape.dims.len(),
            Shape::MAX_ROUNDS
        )));
    }
    let rounds = rounds.into_iter().zip(&shape.dims).map(|(part, &columns)| {
        let query = Query {
            head: part.head.into(),
            columns: part.columns.into(),
        };
        attack(scheme, hint_seed, columns, &query)
    });
    let rounds = rounds.collect::<Result<Vec<_>, _>>()?;
    let slots = slots(shape.group, &rounds);
    Ok(SavedAudit {
        scheme,
        shape,
        rounds,
        slots,
    })
}

fn slots(group: u64, rounds: &[RoundAudit]) -> Option<Range<u64>> {
    let index = rounds.iter().try_rfold(0u64, |higher, round| {
        higher
            .checked_mul(round.columns)?
            .checked_add(round.found()?)
    })?;
    let first = index.checked_mul(group)?;
    Some(first..first.checked_add(group)?).filter(|slots| !slots.is_empty())
}

impl RoundAudit {
    /// The column that an attack read from the query, if one did.
    pub fn found(&self) -> Option<u64> {
        self.findings
            .iter()
            .find_map(|finding| match finding.verdict {
                Verdict::Found { column } => Some(column),
                _ => None,
            })
    }
}

/// The arguments are all that a server knows, and all that the attacks get.
fn attack(
    scheme: SchemeSpec,
    hint_seed: Option<Seed>,
    columns: u64,
    query: &Query,
) -> Result<RoundAudit, SchemeError> {
    let server = scheme.server()?;
    let sizes = server.sizes();
    let expected = columns.checked_mul(sizes.query_column as u64);
    if expected != Some(query.columns.len() as u64) || query.head.len() != sizes.head {
        return Err(SchemeError::Malformed(format!(
            "a query of {} bytes with a head of {} is not {columns} columns of {scheme}",
            query.columns.len(),
            query.head.len()
        )));
    }
    server.check_query(&query.columns)?;
    let findings = match (scheme, hint_seed) {
        (SchemeSpec::Cbcpir { params, halves }, _) => rank::attack(params, halves, &query.columns),
        (SchemeSpec::Xpir, _) => on_lattice(|| lattice::audit::xpir(query)),
        (SchemeSpec::Simplepir, Some(seed)) => {
            on_lattice(|| lattice::audit::simplepir(seed, query))
        }
        (SchemeSpec::Simplepir, None) => {
            let message = "a simplepir query cannot be audited without the seed of its hint";
            return Err(SchemeError::Malformed(message.to_owned()));
        }
    };
    Ok(RoundAudit { columns, findings })
}

fn on_lattice(run: impl FnOnce() -> Vec<(&'static str, Verdict)>) -> Vec<Finding> {
    let start = Instant::now();
    let results = run();
    let seconds = start.elapsed().as_secs_f64();
    let finding = |(name, verdict)| Finding {
        attack: Attack::Lattice(name),
        view: View::Whole,
        verdict,
        seconds,
    };
    results.into_iter().map(finding).collect()
}
