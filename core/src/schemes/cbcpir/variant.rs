//! The three selectors that the paper describes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::schemes::SchemeError;

/// What is added to the selector `e_i ⊗ I`. None of them hides the index from one operator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Variant {
    /// The paper's repair: the halves select `S` and `S + e_i ⊗ I`, for a uniform matrix `S`.
    #[default]
    Scrambled,
    /// The paper's first scheme: the halves select `β ⊗ I` and `(β + e_i) ⊗ I`.
    Beta,
    /// The scheme of Holzbaur, Hollanti and Wachter-Zeh: one half, which selects `e_i ⊗ I`.
    Hhw,
}

impl Variant {
    /// Every variant, oldest first.
    pub const ALL: [Self; 3] = [Self::Hhw, Self::Beta, Self::Scrambled];

    /// The halves of a query.
    pub fn halves(self) -> u8 {
        match self {
            Self::Hhw => 1,
            Self::Beta | Self::Scrambled => 2,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Scrambled => "scrambled",
            Self::Beta => "beta",
            Self::Hhw => "hhw",
        }
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Variant {
    type Err = SchemeError;

    fn from_str(text: &str) -> Result<Self, SchemeError> {
        let found = Self::ALL.into_iter().find(|variant| variant.name() == text);
        found.ok_or_else(|| {
            SchemeError::Parameters(format!(
                "{text:?} is not a variant; use scrambled, beta or hhw"
            ))
        })
    }
}
