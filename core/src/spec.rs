//! The list of schemes: how a message names one.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    cbcpir,
    lattice::{simplepir, xpir},
    scheme::{SchemeError, Server},
};

/// A scheme with all that a server must know to run it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "name", rename_all = "lowercase")]
#[non_exhaustive]
pub enum SchemeSpec {
    /// CB-cPIR. An operator who sees both halves of a query can read its index.
    #[non_exhaustive]
    Cbcpir {
        /// The field and the code.
        params: cbcpir::Params,
        /// 2 for `[Q₁ | Q₂]`; 1 for a half that travels alone, and for HHW.
        halves: u8,
    },
    /// SimplePIR, which needs a hint.
    Simplepir,
    /// XPIR.
    Xpir,
}

impl SchemeSpec {
    /// Every name that [`SchemeSpec::name`] returns.
    #[doc(hidden)]
    pub const NAMES: [&str; 3] = ["cbcpir", "simplepir", "xpir"];

    /// CB-cPIR with this many `halves` in each query.
    pub fn cbcpir(params: cbcpir::Params, halves: u8) -> Self {
        Self::Cbcpir { params, halves }
    }

    /// Every scheme as it runs on one cluster, private ones first. CB-cPIR gets these `params`.
    pub fn all(params: cbcpir::Params) -> Vec<Self> {
        vec![Self::Xpir, Self::Simplepir, Self::cbcpir(params, 2)]
    }

    /// Whether the scheme hides the index from an operator who sees the whole retrieval.
    pub fn is_private(&self) -> bool {
        match self {
            Self::Cbcpir { .. } => false,
            Self::Simplepir | Self::Xpir => true,
        }
    }

    /// Whether a query may be one of two that go to different operators. Nothing in it tells.
    #[doc(hidden)]
    pub fn may_be_split(&self) -> bool {
        matches!(self, Self::Cbcpir { halves: 1, .. })
    }

    /// The scheme's name in flags, settings and messages.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Cbcpir { .. } => "cbcpir",
            Self::Simplepir => "simplepir",
            Self::Xpir => "xpir",
        }
    }

    /// The scheme's server half.
    #[doc(hidden)]
    pub fn server(&self) -> Result<Arc<dyn Server>, SchemeError> {
        match *self {
            Self::Cbcpir { params, halves } => cbcpir::server(params, halves),
            Self::Simplepir => Ok(simplepir::server()),
            Self::Xpir => Ok(xpir::server()),
        }
    }
}

impl fmt::Display for SchemeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cbcpir { params, .. } => f.pad(&format!("cbcpir {params}")),
            _ => f.pad(self.name()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::audit::Target;

    #[test]
    fn every_scheme_is_named_planned_and_audited() {
        let params = cbcpir::Params::default();
        let audited = Target::all(params).into_iter().map(Target::scheme);
        for schemes in [SchemeSpec::all(params), audited.collect()] {
            let names: BTreeSet<_> = schemes.iter().map(SchemeSpec::name).collect();
            assert_eq!(names, SchemeSpec::NAMES.into());
        }
    }
}
