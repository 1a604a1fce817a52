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
    pub const NAMES: [&str; 3] = ["cbcpir", "simplepir", "xpir"];

    /// The scheme's name in flags, settings and messages.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Cbcpir { .. } => "cbcpir",
            Self::Simplepir => "simplepir",
            Self::Xpir => "xpir",
        }
    }

    /// The scheme's server half.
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
