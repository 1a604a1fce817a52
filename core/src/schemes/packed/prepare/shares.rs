//! Step 1: the h_r of a few rows, from one band of the table.

use std::array;

use rayon::prelude::*;

use super::{
    matrix::{Matrix, STRIPS},
    roots::ROOTS,
};
use crate::{
    Aligned,
    math::{
        aligned::{LINE, prefetch},
        ranges::clip,
        ring::{self, N, PLAN},
    },
    schemes::{
        Bands, Stopped, Workbench,
        packed::{
            Public,
            kernel::{Factor, Kernel, LANES, Step},
        },
    },
};

/// The columns that are gathered before they are added, so that the sums cross memory seldom.
const HELD_COLUMNS: usize = 2 * N;
/// The strips that one task gathers for: those that share a few cache lines of a column.
const NEIGHBOURS: usize = 2 * LINE / LANES;

/// The bytes of one strip in each held column.
type Held = [[u8; LANES]; HELD_COLUMNS];

/// For each row of one `band`, whose a_c are its item of `publics`, the transforms of h_r/N², with their values in the order of logarithms.
/// One 1/N is that of A_g, and the other normalises the inverse transforms of step 3.
pub(super) fn sum(
    kernel: Kernel,
    publics: &[Public],
    bands: Bands,
    band: usize,
    bench: &mut dyn Workbench,
) -> Result<Vec<Matrix>, Stopped> {
    let rows = publics.len();
    let mut pass = Pass {
        kernel,
        publics,
        held: Aligned::zeroed(rows * STRIPS),
        sums: (0..rows).map(|_| Matrix::zeroed()).collect(),
        added_columns: 0,
        held_columns: 0,
    };
    bench.read_band(bands, band, &mut |mut columns| {
        while !columns.is_empty() {
            let room = (HELD_COLUMNS - pass.held_columns).saturating_mul(bands.width);
            let now;
            (now, columns) = columns.split_at(room.min(columns.len()));
            pass.hold(&now.chunks(bands.width).collect::<Vec<_>>());
            if pass.held_columns == HELD_COLUMNS {
                pass.add_held();
            }
        }
    })?;
    pass.add_held();
    Ok(pass.sums)
}

struct Pass<'a> {
    kernel: Kernel,
    publics: &'a [Public],
    /// For each strip of each of `sums`.
    held: Aligned<Held>,
    sums: Vec<Matrix>,
    added_columns: usize,
    held_columns: usize,
}

impl Pass<'_> {
    /// Deals the bytes of `columns` out to their strips.
    fn hold(&mut self, columns: &[&[u8]]) {
        /// The columns are too far apart for the processor to see what comes next.
        const AHEAD: usize = 8;
        let tasks = self.held.par_chunks_mut(NEIGHBOURS).enumerate();
        tasks.for_each(|(task, strips)| {
            let start = task * NEIGHBOURS * LANES;
            let own = |column| clip(column, start..start + NEIGHBOURS * LANES);
            for (first, few) in (0..).step_by(AHEAD).zip(columns.chunks(AHEAD)) {
                let next = columns.iter().skip(first + AHEAD).take(AHEAD);
                next.for_each(|column| prefetch(own(column)));
                for (index, strip) in strips.iter_mut().enumerate() {
                    for (held, column) in strip[self.held_columns + first..].iter_mut().zip(few) {
                        let bytes = own(column).as_chunks().0.get(index);
                        *held = bytes.copied().unwrap_or_default();
                    }
                }
            }
        });
        self.held_columns += columns.len();
    }

    fn add_held(&mut self) {
        let (kernel, count) = (self.kernel, self.held_columns);
        let pieces = self.added_columns / N..(self.added_columns + count).div_ceil(N);
        let of_row = |public| Vec::from_iter(pieces.clone().map(|piece| factors(public, piece)));
        let factors: Vec<_> = self.publics.iter().map(of_row).collect();
        let rows = (&mut self.sums, self.held.par_chunks_mut(STRIPS), &factors);
        let strips = rows.into_par_iter().flat_map(|(sums, held, factors)| {
            let strips = sums.0.par_iter_mut().zip(held);
            strips.map(move |(sums, held)| (sums, held, factors))
        });
        let scratch = || Aligned::zeroed(1);
        strips.for_each_init(scratch, |scratch, (sums, held, factors)| {
            held[count..].fill([0; LANES]);
            for (bytes, factors) in held.as_chunks().0.iter().zip(factors) {
                let step = Step::AddProducts {
                    bytes,
                    factors,
                    scratch: &mut scratch[0],
                };
                kernel.apply(step, sums);
            }
        });
        (self.added_columns, self.held_columns) = (self.added_columns + count, 0);
    }
}

/// What turns the transform of x_(r,c) into that of x_(r,c)(1/x)·a_c/N².
fn factors(public: &Public, piece: usize) -> [Factor; N] {
    let mut a = public.of_piece(piece);
    PLAN.fwd(&mut a);
    PLAN.normalize(&mut a);
    PLAN.normalize(&mut a);
    array::from_fn(|logarithm| {
        let position = ROOTS.positions[logarithm];
        Factor {
            // That of the root's inverse.
            position: N - 1 - position,
            times: ring::centre(a[position]) as f64,
        }
    })
}
