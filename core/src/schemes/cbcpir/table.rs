//! The paper's Table 1, from its formulas.

use serde::Serialize;

use crate::schemes::cbcpir::{Params, scanner};

/// The size of the file on which [`TableRow::reached_rate`] is taken.
pub const LARGE_FILE_BYTES: u64 = 1 << 30;

/// The paper's figures, in the order of [`Params::TABLE`]: the inverse of the rate, and the bits of
/// information-set decoding, the modified subquery attack and the subspace attack.
const PRINTED: [[u16; 4]; 6] = [
    [128, 113, 312, 155],
    [64, 113, 153, 150],
    [24, 113, 175, 160],
    [12, 133, 128, 128],
    [10, 113, 128, 96],
    [6, 113, 128, 122],
];

/// The figures of one parameter set.
///
/// The work factors are log₂ of the cost of three attacks on one half. **They are not security
/// levels:** the linear attack reads the index from a whole query in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Figures {
    /// δ / 2ns.
    pub rate: f64,
    /// Guessing the information set: k³·C(n, k).
    pub information_set_bits: f64,
    /// Guessing h entries of β: (q − 1)^h, where h is (δ + 1)/δ · (ns/δ − 2), rounded up.
    pub modified_subquery_bits: f64,
    /// Guessing a hyperplane that contains V: (q^s − 1) / (q^(s−v) − 1).
    pub subspace_bits: f64,
}

/// One row of Table 1.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct TableRow {
    /// The parameter set.
    pub params: Params,
    /// What the formulas give.
    pub computed: Figures,
    /// What the paper prints.
    pub paper: Figures,
    /// A large file's bytes over the bytes of the answer that holds it. It is below the rate where
    /// a symbol takes more bits on the wire than it carries.
    pub reached_rate: f64,
}

/// Every row of Table 1.
pub fn table_1() -> Vec<TableRow> {
    let row = |((_, params), printed): ((_, Params), [u16; 4])| {
        let [
            expansion,
            information_set_bits,
            modified_subquery_bits,
            subspace_bits,
        ] = printed.map(f64::from);
        let sizes = scanner(params, 2)
            .expect("a query may have two halves")
            .sizes();
        let download = sizes.rows_of(&(0..LARGE_FILE_BYTES)).end * sizes.answer_row as u64;
        TableRow {
            params,
            computed: figures(params),
            paper: Figures {
                rate: expansion.recip(),
                information_set_bits,
                modified_subquery_bits,
                subspace_bits,
            },
            reached_rate: LARGE_FILE_BYTES as f64 / download as f64,
        }
    };
    Params::TABLE.into_iter().zip(PRINTED).map(row).collect()
}

fn figures(params: Params) -> Figures {
    let (n, k, s, v) = (params.n(), params.k(), params.s(), params.v());
    let (delta, ns, q) = (
        params.delta(),
        params.half_width(),
        params.field().order() as f64,
    );
    let log2 = |number: usize| (number as f64).log2();
    let binomial: f64 = (0..k).map(|i| log2(n - i) - log2(i + 1)).sum();
    let h = ((delta + 1) * ns.saturating_sub(2 * delta)).div_ceil(delta * delta);
    let log2_power_less_one = |e: usize| e as f64 * q.log2() + (1.0 - q.powi(-(e as i32))).log2();
    Figures {
        rate: delta as f64 / (2 * ns) as f64,
        information_set_bits: 3.0 * log2(k) + binomial,
        modified_subquery_bits: h as f64 * log2_power_less_one(1),
        subspace_bits: log2_power_less_one(s) - log2_power_less_one(s - v),
    }
}
