//! The one list of schemes.
//!
//! A line at the end of this file gives a scheme its variant in [`SchemeSpec`], by which a message
//! names it, and in [`Mode`], by which an application asks for it. CB-cPIR and batches are spelt out in
//! both, since they have parameters.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Scheme,
    cbcpir::{Cbcpir, Params, Variant},
    packed::Batch,
};
use crate::Operator;

macro_rules! private_schemes {
    ($($(#[$doc:meta])+ $variant:ident => $scheme:expr,)+) => {
        /// A scheme with all that a server must know to run it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(tag = "name", rename_all = "lowercase")]
        pub enum SchemeSpec {
            $($(#[$doc])+ $variant,)+
            /// Many slots in one retrieval, as private as `packed`.
            Batch(Batch),
            /// CB-cPIR. An operator who sees both halves of a query can read its index.
            Cbcpir {
                /// The field and the code.
                params: Params,
                /// 2 for `[Q₁ | Q₂]`; 1 for a half that travels alone, and for HHW.
                halves: u8,
            },
        }

        /// How the client retrieves. The modes with `LeakingIndex` in their names are not private.
        #[derive(Clone, Debug, Default)]
        #[non_exhaustive]
        pub enum Mode {
            /// Whichever private way is expected to be fastest.
            #[default]
            Auto,
            /// Private with no assumption: the client fetches the whole database, and keeps it.
            Download,
            $($(#[$doc])+ $variant,)+
            /// As private as `Packed`, with all keys of a call in one query. It needs `build --batch`.
            Batch,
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

        impl SchemeSpec {
            /// The scheme itself.
            pub fn scheme(self) -> Box<dyn Scheme> {
                match self {
                    $(Self::$variant => Box::new($scheme),)+
                    Self::Batch(batch) => Box::new(batch),
                    Self::Cbcpir { params, halves } => Box::new(Cbcpir::seen(params, halves)),
                }
            }
        }

        impl Mode {
            /// The mode of each scheme that hides the index from one operator.
            pub(super) fn each_private_scheme() -> Vec<Self> {
                vec![$(Self::$variant),+]
            }

            /// What each request tells the server to run, if the mode fixes that. The planner
            /// still fits a batch's sizes to the table.
            pub fn spec(&self) -> Option<SchemeSpec> {
                let cbcpir = |params, halves| Some(SchemeSpec::Cbcpir { params, halves });
                match *self {
                    Self::Auto | Self::Download => None,
                    $(Self::$variant => Some(SchemeSpec::$variant),)+
                    Self::Batch => Some(SchemeSpec::Batch(Batch::ANY)),
                    Self::CbcpirLeakingIndex { params, variant } => cbcpir(params, variant.halves()),
                    Self::CbcpirTwoOperators { params, .. }
                    | Self::CbcpirAmortizedLeakingIndex { params, .. } => cbcpir(params, 1),
                }
            }
        }
    };
}

private_schemes! {
    /// Private under Ring-LWE. It moves the fewest bytes, and needs a table that has its packing.
    Packed => super::packed::Packed,
    /// Private under Ring-LWE. It needs nothing prepared, and no download beforehand.
    Xpir => super::xpir::Xpir,
    /// Private under LWE. The client downloads a large hint once for each table.
    Simplepir => super::simplepir::SimplePir,
}

impl SchemeSpec {
    /// Every scheme as it runs on one cluster, private ones first. CB-cPIR gets these `params`.
    pub fn all(params: Params) -> Vec<Self> {
        let modes = Mode::each_scheme(params);
        modes.iter().filter_map(Mode::spec).collect()
    }

    /// The schemes for one slot that hide the index from one operator.
    pub fn private() -> Vec<Self> {
        let modes = Mode::each_private_scheme();
        modes.iter().filter_map(Mode::spec).collect()
    }

    /// The same, and batches: all that a table can be prepared for.
    pub fn private_and_batch() -> Vec<Self> {
        Vec::from_iter(Self::private().into_iter().chain(Mode::Batch.spec()))
    }

    /// Whether one retrieval fetches the slots of many lookups.
    pub fn is_batch(&self) -> bool {
        matches!(self, Self::Batch(_))
    }

    /// The scheme's name in flags, settings and messages.
    pub fn name(&self) -> &'static str {
        self.scheme().name()
    }

    /// Whether the scheme hides the index from an operator who sees the whole retrieval.
    pub fn is_private(&self) -> bool {
        self.scheme().is_private()
    }

    /// Whether a query may be one of two that go to different operators. Nothing in it tells.
    pub fn may_be_split(&self) -> bool {
        matches!(self, Self::Cbcpir { halves: 1, .. })
    }
}

impl fmt::Display for SchemeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cbcpir { params, .. } => f.pad(&format!("{} {params}", self.name())),
            _ => f.pad(self.name()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scheme_has_one_name_and_is_as_private_as_its_mode() {
        for mode in Mode::each_scheme(Params::default()) {
            let spec = mode.spec().unwrap();
            assert_eq!(serde_json::to_value(spec).unwrap()["name"], spec.name());
            assert_eq!(mode.is_private(), spec.is_private(), "{spec}");
        }
    }
}
