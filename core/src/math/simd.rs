//! Picks the instruction set of every kernel, once.

use std::{env, fmt, sync::OnceLock};

use serde::{Deserialize, Serialize};

const VARIABLE: &str = "CBPIR_SIMD";

/// An instruction set that this processor supports.
///
/// A value exists only after detection has succeeded, so it is the proof that the kernels cite
/// when they call a `target_feature` function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Simd(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Portable,
    /// NEON for the byte scan and the packing, and plain Rust for the rest.
    #[cfg(target_arch = "aarch64")]
    Neon,
    /// AVX2, FMA, BMI2 and POPCNT.
    #[cfg(target_arch = "x86_64")]
    Avx2,
    /// All of `Avx2`, AVX-512 (F, BW, DQ, VL, IFMA, VBMI and VNNI) and GFNI: Ice Lake, Zen 4 and
    /// later.
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

/// The kernels that some machine runs, which need not be this one. The fastest come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kernels {
    /// Those for Ice Lake, Zen 4 and later.
    Avx512,
    /// Those for other x86-64 processors. Plans assume them where nothing is known.
    #[default]
    Avx2,
    /// Those for AArch64.
    Neon,
    /// Plain Rust, or any that this version does not know.
    #[serde(other)]
    Portable,
}

impl Kernels {
    fn name(self) -> &'static str {
        match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Neon => "neon",
            Self::Portable => "portable",
        }
    }
}

impl fmt::Display for Kernels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// `CBPIR_SIMD` names a level that does not exist or that this processor lacks.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{VARIABLE}={asked:?} is not a level that this processor runs; use one of: {available}")]
pub struct SimdError {
    asked: String,
    available: String,
}

impl Simd {
    /// Plain Rust, which runs anywhere.
    pub(crate) const PORTABLE: Self = Self(Level::Portable);

    /// Every level that this processor supports, slowest first.
    pub(crate) fn available() -> Vec<Self> {
        let mut levels = vec![Self::PORTABLE];
        levels.extend(vector_levels().into_iter().map(Self));
        levels
    }

    /// The level that `CBPIR_SIMD` forces, or else the fastest.
    pub fn from_env() -> Result<Self, SimdError> {
        let Some(asked) = env::var_os(VARIABLE).filter(|value| !value.is_empty()) else {
            return Ok(Self::fastest());
        };
        let available = Self::available();
        let names: Vec<_> = available.iter().map(|level| level.name()).collect();
        let found = available.into_iter().find(|level| asked == level.name());
        found.ok_or_else(|| SimdError {
            asked: asked.to_string_lossy().into_owned(),
            available: names.join(", "),
        })
    }

    /// The level in use. A `CBPIR_SIMD` that [`Simd::from_env`] refuses is ignored.
    pub fn current() -> Self {
        static CURRENT: OnceLock<Simd> = OnceLock::new();
        *CURRENT.get_or_init(|| Self::from_env().unwrap_or_else(|_| Self::fastest()))
    }

    /// The name that `CBPIR_SIMD` takes.
    pub fn name(self) -> &'static str {
        self.kernels().name()
    }

    /// What other machines are told of it.
    pub fn kernels(self) -> Kernels {
        match self.level() {
            Level::Portable => Kernels::Portable,
            #[cfg(target_arch = "aarch64")]
            Level::Neon => Kernels::Neon,
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => Kernels::Avx2,
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => Kernels::Avx512,
        }
    }

    pub(crate) fn level(self) -> Level {
        self.0
    }

    /// Runs plain Rust that is compiled for this level, so that its loops are vectorised. Mark the
    /// closure, and what it calls, `#[inline(always)]`.
    #[inline]
    #[allow(unsafe_code)]
    pub(crate) fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,bmi2,popcnt")]
        fn avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vbmi,bmi2,popcnt")]
        fn avx512<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        match self.0 {
            Level::Portable => work(),
            #[cfg(target_arch = "aarch64")]
            Level::Neon => work(),
            // SAFETY: a `Simd` has this level only if the processor has these features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2(work) },
            // SAFETY: the same.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512(work) },
        }
    }

    fn fastest() -> Self {
        Self::available().pop().unwrap_or(Self::PORTABLE)
    }
}

impl fmt::Display for Simd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[cfg(target_arch = "x86_64")]
fn vector_levels() -> Vec<Level> {
    macro_rules! detected {
        ($($feature:tt),+) => { $(is_x86_feature_detected!($feature))&&+ };
    }
    if !detected!("avx2", "fma", "bmi2", "popcnt") {
        Vec::new()
    } else if detected!("avx512f", "avx512bw", "avx512dq", "avx512vl", "avx512ifma")
        && detected!("avx512vbmi", "avx512vnni", "gfni")
    {
        vec![Level::Avx2, Level::Avx512]
    } else {
        vec![Level::Avx2]
    }
}

#[cfg(target_arch = "aarch64")]
fn vector_levels() -> Vec<Level> {
    Vec::from_iter(std::arch::is_aarch64_feature_detected!("neon").then_some(Level::Neon))
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn vector_levels() -> Vec<Level> {
    Vec::new()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Other tests loop over the available levels, so they would pass without the one asked for.
    #[test]
    fn the_level_asked_for_is_in_use() {
        let asked = Simd::from_env().unwrap();
        assert_eq!(Simd::current(), asked);
    }
}
