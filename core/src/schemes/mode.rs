//! What a [`Mode`] is called, what it hides, and which scheme it runs.

use super::{
    Mode, Scheme,
    cbcpir::{Cbcpir, Params, Variant},
};

impl Mode {
    /// A mode for each scheme on one cluster, private ones first. **The last is not private:** it
    /// is CB-cPIR with these `params`.
    pub fn each_scheme(params: Params) -> Vec<Self> {
        let variant = Variant::default();
        let mut modes = Self::each_private_scheme();
        modes.push(Self::CbcpirLeakingIndex { params, variant });
        modes
    }

    /// Every way to retrieve that an operator can offer: [`Mode::each_scheme`], batches and downloading.
    /// **Not all are private.**
    pub fn each_way(params: Params) -> Vec<Self> {
        let mut modes = Self::each_scheme(params);
        modes.extend([Self::Batch, Self::Download]);
        modes
    }

    /// The name of each of [`Mode::each_way`].
    pub fn names() -> Vec<&'static str> {
        Self::each_way(Params::default())
            .iter()
            .map(Self::name)
            .collect()
    }

    /// Its name in flags, settings and statistics.
    pub fn name(&self) -> &'static str {
        match (self, self.spec()) {
            (_, Some(spec)) => spec.name(),
            (Self::Download, None) => "download",
            (_, None) => "auto",
        }
    }

    /// One line that helps a user to choose.
    pub fn summary(&self) -> &'static str {
        match (self, self.spec()) {
            (_, Some(spec)) => spec.scheme().summary(),
            (Self::Download, None) => "Private: fetches the whole database once, and keeps it",
            (_, None) => "The fastest of the private ways",
        }
    }

    /// Whether the mode hides the wanted entry from each operator.
    pub fn is_private(&self) -> bool {
        let is_split = matches!(self, Self::CbcpirTwoOperators { .. });
        is_split || self.spec().is_none_or(|spec| spec.is_private())
    }

    /// CB-cPIR's parameters, in a mode that runs it.
    pub fn params(&self) -> Option<Params> {
        match *self {
            Self::CbcpirTwoOperators { params, .. }
            | Self::CbcpirLeakingIndex { params, .. }
            | Self::CbcpirAmortizedLeakingIndex { params, .. } => Some(params),
            _ => None,
        }
    }

    /// CB-cPIR's variant, in a mode that runs it on one cluster.
    pub fn variant(&self) -> Option<Variant> {
        match *self {
            Self::CbcpirLeakingIndex { variant, .. }
            | Self::CbcpirAmortizedLeakingIndex { variant, .. } => Some(variant),
            _ => None,
        }
    }

    /// The scheme as the client runs it, if the mode fixes one. The client knows more than
    /// [`Mode::spec`] tells a server: the variant.
    pub(crate) fn scheme(&self) -> Option<Box<dyn Scheme>> {
        match *self {
            Self::CbcpirLeakingIndex { params, variant } => {
                Some(Box::new(Cbcpir::asked(params, variant)))
            }
            _ => self.spec().map(|spec| spec.scheme()),
        }
    }
}
