//! Puts a query, fresh or saved, before every attack on its scheme.

use std::ops::Range;

use bytes::Bytes;
use rand::RngExt;
use serde::Serialize;

use super::{Finding, Verdict};
use crate::{
    Mode, SchemeSpec, SecretRng, Shape,
    schemes::{
        Query, Scheme, SchemeError, Seed, Setup,
        cbcpir::{Params, Variant},
    },
    wire::SavedQuery,
};

/// The largest query to audit. The attacks take several times its size in memory.
pub const MAX_QUERY_BYTES: u64 = 1 << 30;

/// More columns than any lattice scheme decodes reliably.
const MAX_COLUMNS: u64 = 1 << 20;

/// Enough columns that no guess of the index looks like a finding.
const USUAL_COLUMNS: u64 = 32;

/// All that an operator knows, and so all that an attack gets.
pub struct Evidence<'a> {
    /// The columns that the query chooses from.
    pub columns: u64,
    /// The query, as the client sent it.
    pub query: &'a Query,
    /// The seed of the preparation that it was made for.
    pub seed: Option<Seed>,
    /// Has the same client make one more query, for another column, where there is a client.
    pub another: Option<&'a dyn Fn() -> Query>,
}

impl Evidence<'_> {
    pub(crate) fn required_seed(&self) -> Result<Seed, SchemeError> {
        let lacking = "this query cannot be audited without the seed that it was made for";
        self.seed
            .ok_or_else(|| SchemeError::Malformed(lacking.into()))
    }
}

/// A kind of query that a client can make, to be put on trial.
pub struct Subject {
    /// What a server is told of it.
    pub spec: SchemeSpec,
    /// The variant, for CB-cPIR.
    pub variant: Option<Variant>,
    scheme: Box<dyn Scheme>,
}

/// The attacks on a query that was made for them.
#[derive(Clone, Debug, Serialize)]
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
pub struct RoundAudit {
    /// The columns that the query chooses from.
    pub columns: u64,
    /// What each attack found.
    pub findings: Vec<Finding>,
}

/// The attacks on a saved retrieval.
#[derive(Clone, Debug, Serialize)]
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

impl Subject {
    /// Every kind of query, with each variant of CB-cPIR at these `params` first.
    pub fn all(params: Params) -> Vec<Self> {
        let leaking = Variant::ALL.map(|variant| Mode::CbcpirLeakingIndex { params, variant });
        let private = Mode::each_scheme(params)
            .into_iter()
            .filter(Mode::is_private)
            .chain([Mode::Batch]);
        let subject = |mode: Mode| {
            Some(Self {
                spec: mode.spec()?,
                variant: mode.variant(),
                scheme: mode.scheme()?,
            })
        };
        leaking
            .into_iter()
            .chain(private)
            .filter_map(subject)
            .collect()
    }

    /// The columns of a trial: those `asked` for, or else enough for every attack to work.
    pub fn columns(&self, asked: Option<u64>) -> Result<u64, SchemeError> {
        let columns = asked.unwrap_or(USUAL_COLUMNS.max(self.scheme.columns_to_attack()));
        let column_bytes = self.scheme.scanner()?.sizes().query_column as u64;
        let most = MAX_COLUMNS.min(MAX_QUERY_BYTES / column_bytes);
        if !(1..=most).contains(&columns) {
            return Err(SchemeError::Shape(format!(
                "an audit of {} takes 1 to {most} columns, not {columns}",
                self.spec
            )));
        }
        Ok(columns)
    }

    /// Makes a query for a random one of [`Subject::columns`], drops its secret, and attacks it.
    pub fn trial(&self, columns: Option<u64>) -> Result<Trial, SchemeError> {
        let columns = self.columns(columns)?;
        let rng = &mut SecretRng::from_os();
        let (asked, seed) = (rng.random_range(0..columns), rng.random());
        let download = Bytes::new();
        let querier = self.scheme.querier(Some(Setup { seed, download }))?;
        let ask = |wanted| querier.query(columns, wanted, &mut SecretRng::from_os()).0;
        let evidence = Evidence {
            columns,
            query: &ask(asked),
            seed: Some(seed),
            another: Some(&|| ask((asked + 1) % columns)),
        };
        Ok(Trial {
            scheme: self.spec,
            variant: self.variant,
            asked,
            round: attack(self.spec, &evidence)?,
        })
    }
}

/// Attacks every round of a saved retrieval.
pub fn saved(query: SavedQuery) -> Result<SavedAudit, SchemeError> {
    let SavedQuery {
        scheme,
        shape,
        rounds,
        seed,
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
        attack(
            scheme,
            &Evidence {
                columns,
                query: &query,
                seed,
                another: None,
            },
        )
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

/// Checks the query as a server would, and then runs its scheme's attacks.
fn attack(spec: SchemeSpec, evidence: &Evidence<'_>) -> Result<RoundAudit, SchemeError> {
    let (scheme, columns, query) = (spec.scheme(), evidence.columns, evidence.query);
    let scanner = scheme.scanner()?;
    let bits = columns.checked_mul(scanner.wire_bits(columns));
    let expected = bits.map(|bits| bits.div_ceil(8));
    if expected != Some(query.columns.len() as u64) || query.head.len() != scanner.sizes().head {
        return Err(SchemeError::Malformed(format!(
            "a query of {} bytes with a head of {} is not {columns} columns of {spec}",
            query.columns.len(),
            query.head.len()
        )));
    }
    scanner.check_query(&scanner.widen(columns, Bytes::copy_from_slice(&query.columns)))?;
    let findings = scheme.attack(evidence)?;
    Ok(RoundAudit { columns, findings })
}
