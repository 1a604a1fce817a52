//! Which scheme a client runs, and so what it hides.

use cbpir_core::{
    SchemeSpec,
    cbcpir::{Params, Variant},
    plan::ShapeChoice,
};

use crate::{Error, Operator};

/// Which scheme the client runs. The modes with `LeakingIndex` in their names are not private.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Mode {
    /// Whichever of `Xpir` and `Simplepir` is expected to be faster.
    #[default]
    Auto,
    /// Private under Ring-LWE. It needs no download beforehand.
    Xpir,
    /// Private under LWE. It downloads the snapshot's hint once, and is the fastest after that.
    Simplepir,
    /// CB-cPIR with Q₁ sent to a second operator. Private unless the two collude.
    CbcpirTwoOperators {
        /// The field and the code.
        params: Params,
        /// The operator who gets Q₁.
        mask: Operator,
    },
    /// CB-cPIR on one cluster. **Its operator can read the index from the query.**
    CbcpirLeakingIndex {
        /// The field and the code.
        params: Params,
        /// How the query is masked.
        variant: Variant,
    },
    /// The same, with Q₁ sent once for a whole batch. **The operator can read every index.**
    CbcpirAmortizedLeakingIndex {
        /// The field and the code.
        params: Params,
        /// How the queries are masked. HHW has no mask to reuse.
        variant: Variant,
    },
}

impl Mode {
    /// Whether the mode hides the wanted entry from each operator.
    pub fn is_private(&self) -> bool {
        matches!(
            self,
            Self::Auto | Self::Xpir | Self::Simplepir | Self::CbcpirTwoOperators { .. }
        )
    }

    /// A mode for each scheme on one cluster, with the scheme's name. **Not all are private.**
    #[doc(hidden)]
    pub fn for_each_scheme() -> Vec<(&'static str, Self)> {
        let leaking = Self::CbcpirLeakingIndex {
            params: Params::default(),
            variant: Variant::default(),
        };
        let modes = [Self::Xpir, Self::Simplepir, leaking].into_iter();
        modes
            .filter_map(|mode| Some((mode.scheme()?.name(), mode)))
            .collect()
    }

    /// What each request tells the server to run, unless the planner is to choose.
    pub(crate) fn scheme(&self) -> Option<SchemeSpec> {
        let cbcpir = |&params: &Params, halves| Some(SchemeSpec::cbcpir(params, halves));
        match self {
            Self::Auto => None,
            Self::Xpir => Some(SchemeSpec::Xpir),
            Self::Simplepir => Some(SchemeSpec::Simplepir),
            Self::CbcpirLeakingIndex { params, variant } => cbcpir(params, variant.halves()),
            Self::CbcpirTwoOperators { params, .. }
            | Self::CbcpirAmortizedLeakingIndex { params, .. } => cbcpir(params, 1),
        }
    }

    pub(crate) fn check(&self, shape: &ShapeChoice) -> Result<(), Error> {
        let several_rounds = match shape {
            ShapeChoice::Rounds(rounds) => *rounds > 1,
            ShapeChoice::Dims(dims) => dims.len() > 1,
            _ => false,
        };
        let reason = match self {
            Self::CbcpirTwoOperators { .. } if several_rounds => {
                "two operators can run one round only: folding the halves apart leaves cross terms"
            }
            Self::CbcpirAmortizedLeakingIndex { .. } if several_rounds => {
                "amortizing takes one round only: a later round's mask answer differs for each index"
            }
            Self::CbcpirAmortizedLeakingIndex {
                variant: Variant::Hhw,
                ..
            } => "hhw has no mask to amortize; use the variant beta or scrambled",
            _ => return Ok(()),
        };
        Err(Error::Refused(reason.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_scheme_has_a_mode_that_is_as_private_as_it() {
        let modes = Mode::for_each_scheme().into_iter();
        let modes: Vec<_> = modes
            .map(|(name, mode)| (name, mode.is_private()))
            .collect();
        let schemes = SchemeSpec::all(Params::default()).into_iter();
        let schemes: Vec<_> = schemes
            .map(|spec| (spec.name(), spec.is_private()))
            .collect();
        assert_eq!(modes, schemes);
    }
}
