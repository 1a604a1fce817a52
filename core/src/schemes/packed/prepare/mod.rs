//! Prepares each row's block and mask, once for each table.
//!
//! Write x_(r,c) for the polynomial of byte r of a row across the c-th piece of N columns.
//!
//! 1. [`shares`] sums h_r = Σ_c x_(r,c)(1/x)·a_c. The scan of byte r is hidden by the constant
//!    coefficient of h_r·s.
//! 2. With A_g = Σ_r τ_g(h_r)·x^r / N, those constants are the coefficients of Σ_g A_g·τ_g(s).
//! 3. The keys switch each τ_5g(s) to τ_g(s), and at last τ_−1(s) to s. Each switch takes the
//!    digits u_g of what it switches. What is left to multiply s is the mask.
//! 4. The switches with the first key add up to y → Σ_g u_g·τ_g(y), and M is that map's matrix.
//!
//! [`collapse`] does steps 2 to 4. They are not linear, so they wait for the whole of step 1.

mod collapse;
mod matrix;
mod roots;
mod shape;
mod shares;

use std::ops::Range;

use rayon::prelude::*;

pub(crate) use self::shape::longest_column;
pub(super) use self::shape::{ALWAYS_ALLOWED, GROWTH, only_round};
use super::{
    MASK_BYTES, Public, SIZES,
    kernel::Kernel,
    noise::{Load, Norms},
};
use crate::{
    Aligned, Hash, Layout, Round, Shape, Simd,
    math::{ranges::stretches, ring::N},
    schemes::{Bands, PrepareError, Preparer, Products, SchemeError, Seed, Stopped, Workbench},
};

/// The rows that are prepared together, from one band of the table. Each takes 40 MiB.
const ROWS_IN_A_PASS: usize = 8;
/// A seed fails its checks so rarely that this many failures mean something else is wrong.
const SEEDS: u32 = 4;
pub(super) const SEED_LABEL: &str = "cbpir packed seed v1";

/// Prepares a table's packing.
pub(super) struct Packing;

impl Preparer for Packing {
    fn noun(&self) -> &'static str {
        "packing"
    }

    fn flag_help(&self) -> &'static str {
        "Do not prepare the packed scheme: a quicker build and a smaller store, but far more \
         traffic for each lookup"
    }

    fn is_default(&self) -> bool {
        true
    }

    fn shape(&self, layout: &Layout) -> Result<Shape, SchemeError> {
        shape::best(layout)
    }

    fn download_bytes(&self, round: &Round) -> u64 {
        round.rows.saturating_mul(MASK_BYTES as u64)
    }

    fn prepare(
        &self,
        id: Hash,
        layout: &Layout,
        shape: &Shape,
        bench: &mut dyn Workbench,
    ) -> Result<Products, PrepareError> {
        crate::schemes::leave_out_of_wasm();
        Rows::of(&only_round(layout, shape)?).prepare(SEED_LABEL, id, bench)
    }
}

/// The seed to try for the table with this `id` after so many have failed.
pub(super) fn seed(label: &str, id: Hash, counter: u32) -> Seed {
    let material = [&id.as_bytes()[..], &counter.to_le_bytes()].concat();
    blake3::derive_key(label, &material)
}

/// All that is to be prepared for one table. Each row gets a matrix and a mask.
pub(super) struct Rows<'a> {
    pub(super) count: usize,
    /// So many matrices are stored together.
    pub(super) in_a_block: usize,
    pub(super) column_bytes: usize,
    pub(super) load: Load,
    pub(super) origin: Origin<'a>,
}

/// Where the prepared rows come from. A batch deals them out anew for each column.
pub(super) struct Origin<'a> {
    /// The bucket whose a_c hide a row.
    pub(super) bucket: &'a dyn Fn(usize) -> usize,
    /// The rows that one column gives to these.
    pub(super) rows: &'a dyn Fn(u64, Range<usize>) -> Vec<usize>,
}

impl Rows<'_> {
    /// The rows of the table's own columns.
    pub(super) fn of(round: &Round) -> Self {
        Self {
            count: round.rows as usize,
            in_a_block: 1,
            column_bytes: round.column_bytes as usize,
            load: Load::of(round),
            origin: Origin {
                bucket: &|_| 0,
                rows: &|_, rows| rows.collect(),
            },
        }
    }

    /// Prepares them from the first seed that passes the checks.
    pub(super) fn prepare(
        &self,
        label: &str,
        id: Hash,
        bench: &mut dyn Workbench,
    ) -> Result<Products, PrepareError> {
        let kernel = Kernel::new(Simd::current());
        for counter in 0..SEEDS {
            if let Some(products) = self.attempt(kernel, seed(label, id, counter), bench)? {
                return Ok(products);
            }
        }
        let message = format!(
            "none of {SEEDS} seeds keeps the noise of packing within its bound; use another slot size"
        );
        Err(SchemeError::Shape(message).into())
    }

    /// Prepares every row from this `seed`, or gives up at the first that fails its checks.
    pub(super) fn attempt(
        &self,
        kernel: Kernel,
        seed: Seed,
        bench: &mut dyn Workbench,
    ) -> Result<Option<Products>, Stopped> {
        let (public, passes) = (Public::new(&seed), stretches(0..self.count, ROWS_IN_A_PASS));
        let (mut masks, mut blocks, passes) = (Vec::new(), Vec::new(), Vec::from_iter(passes));
        let bands = Bands {
            column_bytes: self.column_bytes,
            count: passes.len(),
            width: passes[0].len() * N,
            pieces: &|column, band| {
                let rows = (self.origin.rows)(column, passes[band].clone()).into_iter();
                rows.map(|row| row * N..(row + 1) * N).collect()
            },
        };
        for (band, rows) in passes.iter().enumerate() {
            let of_row = |row| Public::of_bucket(&seed, (self.origin.bucket)(row));
            let of_rows: Vec<_> = rows.clone().map(of_row).collect();
            let shares = shares::sum(kernel, &of_rows, bands, band, bench)?;
            let collapsed = shares.into_par_iter();
            let collapsed = collapsed.map(|shares| collapse::switch_keys(kernel, &public, shares));
            let mut block = Aligned::zeroed(self.in_a_block * SIZES.prepared_block);
            for rows in collapsed.collect::<Vec<_>>().chunks(self.in_a_block) {
                for (row, block) in rows.iter().zip(block.chunks_mut(SIZES.prepared_block)) {
                    let digits = row.write_block(kernel, block);
                    let norms = digits.map(|digits| Norms::measured(digits, row.mask_errors()));
                    if !norms.is_some_and(|norms| self.load.is_reliable(&norms)) {
                        return Ok(None);
                    }
                    masks.extend(row.mask());
                }
                blocks.push(bench.store(&block)?);
            }
        }
        Ok(Some(Products {
            seed,
            download: bench.store(&masks)?,
            blocks,
        }))
    }
}
