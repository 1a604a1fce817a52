//! The field and the code's sizes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{math::field::Field, schemes::SchemeError};

/// Evaluates `$body` with `$F` as the type of a [`BaseField`].
macro_rules! with_field {
    ($field:expr, $F:ident => $body:expr) => {
        $crate::schemes::cbcpir::with_field!($field, $F, $body, Gf32 Gf2x16 P32 Gf2x32 P61)
    };
    ($field:expr, $F:ident, $body:expr, $($name:ident)+) => {
        match $field {
            $($crate::schemes::cbcpir::BaseField::$name => {
                type $F = $crate::math::field::$name;
                $body
            })+
        }
    };
}
pub(crate) use with_field;

const EXAMPLE: &str = "p32:n=12,k=6,s=3,v=1";

/// The field F_q of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BaseField {
    /// GF(2⁵).
    Gf32,
    /// GF(2¹⁶).
    Gf2x16,
    /// The integers modulo 2³² − 5.
    P32,
    /// GF(2³²).
    Gf2x32,
    /// The integers modulo 2⁶¹ − 1.
    P61,
}

impl BaseField {
    /// Every field, smallest first.
    pub const ALL: [Self; 5] = [Self::Gf32, Self::Gf2x16, Self::P32, Self::Gf2x32, Self::P61];

    /// The number of elements, q.
    pub fn order(self) -> u64 {
        with_field!(self, F => F::ORDER)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gf32 => "gf32",
            Self::Gf2x16 => "gf2-16",
            Self::P32 => "p32",
            Self::Gf2x32 => "gf2-32",
            Self::P61 => "p61",
        }
    }
}

impl fmt::Display for BaseField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A checked parameter set. As text and on the wire it is a name from [`Params::TABLE`], or a form
/// such as `p32:n=12,k=6,s=3,v=1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Params {
    field: BaseField,
    n: usize,
    k: usize,
    s: usize,
    v: usize,
}

impl Params {
    /// The rows of the paper's Table 1.
    pub const TABLE: [(&str, Self); 6] = [
        ("gf32-a", Self::unchecked(BaseField::Gf32, 100, 50, 32, 31)),
        ("gf32-b", Self::unchecked(BaseField::Gf32, 100, 50, 32, 30)),
        (
            "gf2-16",
            Self::unchecked(BaseField::Gf2x16, 100, 50, 12, 10),
        ),
        ("p32", Self::DEFAULT),
        ("gf2-32", Self::unchecked(BaseField::Gf2x32, 100, 50, 5, 3)),
        ("p61", Self::unchecked(BaseField::P61, 100, 50, 6, 2)),
    ];

    const DEFAULT: Self = Self::unchecked(BaseField::P32, 120, 60, 6, 4);
    /// Bounds the search for an irreducible polynomial.
    const MAX_DEGREE: usize = 64;
    /// Bounds a row of an answer.
    const MAX_HALF_WIDTH: usize = 4096;
    /// Bounds δ·ns, and with it one `Q_j` at 8 MiB.
    const MAX_HALF_SYMBOLS: usize = 1 << 19;

    /// An `[n, k]` code over F_(q^s), with `v` dimensions of noise.
    pub fn new(
        field: BaseField,
        n: usize,
        k: usize,
        s: usize,
        v: usize,
    ) -> Result<Self, SchemeError> {
        let params = Self::unchecked(field, n, k, s, v);
        let fault = if k == 0 || k >= n {
            "the code's dimension k must be at least 1 and below its length n".to_owned()
        } else if v == 0 || v >= s {
            "the noise's dimension v must be at least 1 and below the degree s".to_owned()
        } else if s > Self::MAX_DEGREE {
            format!("the degree s may be at most {}", Self::MAX_DEGREE)
        } else if n.saturating_mul(s) > Self::MAX_HALF_WIDTH {
            format!("n·s may be at most {}", Self::MAX_HALF_WIDTH)
        } else if params.delta() * params.half_width() > Self::MAX_HALF_SYMBOLS {
            format!(
                "(n − k)·(s − v)·n·s is {} and may be at most {}",
                params.delta() * params.half_width(),
                Self::MAX_HALF_SYMBOLS
            )
        } else {
            return Ok(params);
        };
        Err(SchemeError::Parameters(format!("{params}: {fault}")))
    }

    const fn unchecked(field: BaseField, n: usize, k: usize, s: usize, v: usize) -> Self {
        Self { field, n, k, s, v }
    }

    /// The field of the data.
    pub fn field(&self) -> BaseField {
        self.field
    }

    /// The code's length.
    pub fn n(&self) -> usize {
        self.n
    }

    /// The code's dimension.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The degree of the code's field over the data's.
    pub fn s(&self) -> usize {
        self.s
    }

    /// The dimension of the noise space V.
    pub fn v(&self) -> usize {
        self.v
    }

    /// δ = (n − k)(s − v): the symbols that a row takes from a column.
    pub fn delta(&self) -> usize {
        (self.n - self.k) * (self.s - self.v)
    }

    /// ns: the symbols in a row of one half.
    pub fn half_width(&self) -> usize {
        self.n * self.s
    }
}

impl Default for Params {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl fmt::Display for Params {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { field, n, k, s, v } = self;
        match Self::TABLE.iter().find(|(_, params)| params == self) {
            Some((name, _)) => f.pad(name),
            None => f.pad(&format!("{field}:n={n},k={k},s={s},v={v}")),
        }
    }
}

impl FromStr for Params {
    type Err = SchemeError;

    fn from_str(text: &str) -> Result<Self, SchemeError> {
        let refuse = |advice: String| {
            let shown: String = text.chars().take(64).collect();
            SchemeError::Parameters(format!("{shown:?} is not a parameter set; {advice}"))
        };
        let Some((field, sizes)) = text.split_once(':') else {
            let found = Self::TABLE.into_iter().find(|&(name, _)| name == text);
            return found.map(|(_, params)| params).ok_or_else(|| {
                let names = Self::TABLE.map(|(name, _)| name).join(", ");
                refuse(format!("use one of {names}, or a form such as {EXAMPLE}"))
            });
        };
        let Some(field) = BaseField::ALL.into_iter().find(|f| f.name() == field) else {
            let names = BaseField::ALL.map(BaseField::name).join(", ");
            return Err(refuse(format!("start with one of the fields {names}")));
        };
        let [n, k, s, v] = parse_sizes(sizes).ok_or_else(|| {
            refuse(format!(
                "give n, k, s and v once each as whole numbers, as in {EXAMPLE}"
            ))
        })?;
        Self::new(field, n, k, s, v)
    }
}

/// Reads n, k, s and v, given in any order.
fn parse_sizes(text: &str) -> Option<[usize; 4]> {
    let mut sizes = [None; 4];
    for item in text.split(',') {
        let (letter, value) = item.split_once('=')?;
        let place = ["n", "k", "s", "v"]
            .iter()
            .position(|&l| l == letter.trim())?;
        let is_repeated = sizes[place].is_some();
        if is_repeated {
            return None;
        }
        sizes[place] = Some(value.trim().parse().ok()?);
    }
    Some([sizes[0]?, sizes[1]?, sizes[2]?, sizes[3]?])
}

impl TryFrom<String> for Params {
    type Error = SchemeError;

    fn try_from(text: String) -> Result<Self, SchemeError> {
        text.parse()
    }
}

impl From<Params> for String {
    fn from(params: Params) -> Self {
        params.to_string()
    }
}
