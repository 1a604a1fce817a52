//! The N × N numbers that one row's preparing works on, in place.

use rayon::prelude::*;

use crate::{
    Aligned,
    math::ring::N,
    schemes::packed::kernel::{Kernel, LANES, Line, Step, Strip},
};

/// The strips of a matrix.
pub(super) const STRIPS: usize = N / LANES;

/// N polynomials, or N transforms, in strips.
pub(super) struct Matrix(pub(super) Aligned<Strip>);

impl Matrix {
    pub(super) fn zeroed() -> Self {
        Self(Aligned::zeroed(STRIPS))
    }

    /// Turns entry i of polynomial j into entry j of polynomial i.
    pub(super) fn transpose(&mut self) {
        /// Neighbouring squares are swapped together, so that memory is read in long runs.
        const NEAR: usize = 16;
        type Square = [Line; LANES];
        let turned = |square: &Square| -> Square {
            std::array::from_fn(|i| std::array::from_fn(|j| square[j][i]))
        };
        let squares: &mut [Square] = self.0.as_flattened_mut().as_chunks_mut().0;
        for first in (0..STRIPS).step_by(NEAR) {
            for j in first..STRIPS {
                for i in first..(first + NEAR).min(j + 1) {
                    let (a, b) = (i * STRIPS + j, j * STRIPS + i);
                    (squares[a], squares[b]) = (turned(&squares[b]), turned(&squares[a]));
                }
            }
        }
    }

    /// Turns each polynomial into its values at the roots.
    pub(super) fn transform(&mut self, kernel: Kernel) {
        let strips = self.0.par_iter_mut();
        strips.for_each(|strip| kernel.apply(Step::Transform, strip));
    }

    /// Turns each transform into N times its polynomial.
    pub(super) fn invert(&mut self, kernel: Kernel) {
        self.0.par_iter_mut().for_each(|strip| {
            // This puts the inverse of each root in its place.
            strip.reverse();
            kernel.apply(Step::SumPowers, strip);
        });
    }
}
