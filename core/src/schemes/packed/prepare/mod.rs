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

use rayon::prelude::*;

pub(crate) use self::shape::longest_column;
use super::{
    MASK_BYTES, Public, SIZES,
    kernel::Kernel,
    noise::{Norms, is_reliable},
};
use crate::{
    Aligned, Hash, Layout, Round, Shape, Simd,
    math::ranges::stretches,
    schemes::{Bands, PrepareError, Preparer, Products, SchemeError, Seed, Stopped, Workbench},
};

/// The rows that are prepared together, from one band of the table. Each takes 40 MiB.
const ROWS_IN_A_PASS: usize = 8;
/// A seed fails its checks so rarely that this many failures mean something else is wrong.
const SEEDS: u32 = 4;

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
        let round = shape::only_round(layout, shape)?;
        let kernel = Kernel::new(Simd::current());
        for counter in 0..SEEDS {
            if let Some(products) = attempt(kernel, seed(id, counter), &round, bench)? {
                return Ok(products);
            }
        }
        let message = format!(
            "none of {SEEDS} seeds keeps the noise of packed within its bound in shape {shape}; \
             use another slot size, or --no-packing"
        );
        Err(SchemeError::Shape(message).into())
    }
}

/// The seed to try for the table with this `id` after so many have failed.
pub(super) fn seed(id: Hash, counter: u32) -> Seed {
    let material = [&id.as_bytes()[..], &counter.to_le_bytes()].concat();
    blake3::derive_key("cbpir packed seed v1", &material)
}

/// Prepares every row from this `seed`, or gives up at the first that fails its checks.
pub(super) fn attempt(
    kernel: Kernel,
    seed: Seed,
    round: &Round,
    bench: &mut dyn Workbench,
) -> Result<Option<Products>, Stopped> {
    let public = Public::new(&seed);
    let (mut masks, mut blocks) = (Vec::new(), Vec::new());
    let column_bytes = round.column_bytes as usize;
    let width = (round.rows as usize).min(ROWS_IN_A_PASS) * SIZES.row_bits as usize / 8;
    let bands = Bands {
        column_bytes,
        width,
    };
    for (band, rows) in stretches(0..round.rows as usize, ROWS_IN_A_PASS).enumerate() {
        let shares = shares::sum(kernel, &public, bands, band, rows.len(), bench)?;
        let collapsed = shares.into_par_iter();
        let collapsed = collapsed.map(|shares| collapse::switch_keys(kernel, &public, shares));
        let mut block = Aligned::zeroed(SIZES.prepared_block);
        for row in collapsed.collect::<Vec<_>>() {
            let digits = row.write_block(kernel, &mut block);
            let norms = digits.map(|digits| Norms::measured(digits, row.mask_errors()));
            if !norms.is_some_and(|norms| is_reliable(round, &norms)) {
                return Ok(None);
            }
            blocks.push(bench.store(&block)?);
            masks.extend(row.mask());
        }
    }
    Ok(Some(Products {
        seed,
        download: bench.store(&masks)?,
        blocks,
    }))
}
