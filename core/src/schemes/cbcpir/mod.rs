//! CB-cPIR, by Hollanti and Verma (arXiv:2505.03407), as matrix products over F_q.
//!
//! **One operator can read the index from a whole query**, in every variant and at any parameters.
//! Only sending its halves to two operators who do not collude hides it.
//!
//! The letters are the paper's. A secret code has length n and dimension k over F_(q^s). Of the s
//! dimensions of that field over F_q, v carry noise and the rest carry data, so a row takes
//! δ = (n − k)(s − v) symbols from each column. A *half* of a query, `D + E + selector·Δ`, is ns
//! symbols wide. Recovering is linear, so it is one ns × δ matrix P, and a half is a uniform matrix
//! subject to `half · P = selector`.

mod apart;
mod attacks;
mod decode;
mod encode;
mod extension;
mod matrix;
mod params;
mod querier;
mod scanner;
mod secrets;
mod table;
#[cfg(test)]
mod tests;
mod variant;

use std::sync::Arc;

pub use apart::{HalfSecret, Mask, MaskAnswer, MaskSecret, SplitSecret, split_query};
pub(crate) use params::with_field;
pub use params::{BaseField, Params};
pub use querier::querier;
pub use scanner::scanner;
pub use table::{Figures, LARGE_FILE_BYTES, TableRow, table_1};
pub use variant::Variant;

use super::{Goal, Preparer, Querier, Scanner, Scheme, SchemeError, Setup};
use crate::audit::{Evidence, Finding};

/// The scheme, at one set of parameters.
pub(super) struct Cbcpir {
    params: Params,
    halves: u8,
    /// Only the client knows it.
    variant: Option<Variant>,
}

impl Cbcpir {
    /// As a server sees it.
    pub(super) fn seen(params: Params, halves: u8) -> Self {
        Self {
            params,
            halves,
            variant: None,
        }
    }

    /// As a client runs it on one cluster.
    pub(super) fn asked(params: Params, variant: Variant) -> Self {
        Self {
            params,
            halves: variant.halves(),
            variant: Some(variant),
        }
    }
}

impl Scheme for Cbcpir {
    fn name(&self) -> &'static str {
        "cbcpir"
    }

    fn summary(&self) -> &'static str {
        "NOT private on one cluster"
    }

    fn is_private(&self) -> bool {
        false
    }

    fn preparer(&self) -> Option<&'static dyn Preparer> {
        None
    }

    /// As in the paper, which compares schemes by their rate.
    fn goal(&self) -> Goal {
        Goal::LeastTrafficInOneRound
    }

    fn scanner(&self) -> Result<Arc<dyn Scanner>, SchemeError> {
        scanner(self.params, self.halves)
    }

    fn querier(&self, _setup: Option<Setup>) -> Result<Box<dyn Querier>, SchemeError> {
        let unknown = || SchemeError::Parameters("a cbcpir query needs a variant".into());
        Ok(querier(self.params, self.variant.ok_or_else(unknown)?))
    }

    fn columns_to_attack(&self) -> u64 {
        attacks::columns_needed(self.params, self.halves)
    }

    fn attack(&self, evidence: &Evidence<'_>) -> Result<Vec<Finding>, SchemeError> {
        Ok(attacks::attack(
            self.params,
            self.halves,
            &evidence.query.columns,
        ))
    }
}
