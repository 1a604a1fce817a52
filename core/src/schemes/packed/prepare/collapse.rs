//! Steps 2 to 4: from the h_r of one row to its prepared block and its mask.
//!
//! Transforming the values of the h_r over r gives a matrix G, and A_g has the value G\[g·k\]\[k\] at
//! the root k. Each cell belongs to one g, so the transform of u_g can take the place of A_g's.
//! Then `(M·y)[r]` is the sum of `G[m][k]·y(m)/k^r` over N, and a transform along each axis gives M.

use std::array;

use rayon::prelude::*;

use super::{
    matrix::Matrix,
    roots::{MINUS, ROOTS, product},
};
use crate::{
    Aligned,
    math::{
        aligned::prefetch,
        ring::{self, N, PLAN, Poly, Q},
    },
    schemes::packed::{
        GAMMA_BITS, MASK_BITS, MASK_BYTES, Public, Words,
        kernel::{Kernel, LANES, Step, Strip},
    },
};

/// One row after step 3, and half of step 4.
pub(super) struct Collapsed {
    /// For each row of N·M, what it multiplies each value of y by, in the order of logarithms.
    matrix: Matrix,
    /// u′.
    last_digits: [i32; N],
    /// The coefficients of A_1, which is the mask before it is rounded.
    exact_mask: Poly,
}

/// Takes what [`super::shares::sum`] made. Every A_g here is its transform over N.
pub(super) fn switch_keys(kernel: Kernel, public: &Public, mut matrix: Matrix) -> Collapsed {
    matrix.transpose();
    matrix.transform(kernel);

    let [minus_w, minus_w_prime] = public.of_keys().map(|mut w| {
        PLAN.fwd(&mut w);
        PLAN.normalize(&mut w);
        w.map(|x| ring::lift(-x.cast_signed()))
    });
    let minus_w = ROOTS.positions.map(|position| minus_w[position]);
    let [mut plus, minus] = [0, MINUS].map(|sign| collapse(&mut matrix, sign, &minus_w));
    let last_digits = digits(minus);
    PLAN.mul_accumulate(&mut plus, &transform(&last_digits), &minus_w_prime);
    PLAN.inv(&mut plus);

    matrix.invert(kernel);
    matrix.transpose();
    Collapsed {
        matrix,
        last_digits,
        exact_mask: plus,
    }
}

/// Switches the A_g of one `sign` down to A_±1, which it returns, and leaves the u_g in `matrix`.
/// `minus_w` is the transform of −w/N in the order of logarithms.
fn collapse(matrix: &mut Matrix, sign: usize, minus_w: &Poly) -> Poly {
    let (strips, logarithms) = (&mut *matrix.0, &ROOTS.logarithms);
    // Nothing is switched into the highest power, so its digits are zero.
    let (mut a, mut u, mut turned_w) = ([0; N], [0; N], [0; N]);
    for g in (sign..sign + MINUS).rev() {
        // Each root moves down a lane for each g, so one in eight now enters a new cache line.
        for logarithm in (LANES - 1 - g % LANES..N).step_by(LANES) {
            prefetch(&strips[product(g, logarithm) / LANES][ROOTS.positions[logarithm]]);
        }
        for k in 0..N {
            let m = product(g, logarithms[k]);
            let cell = &mut strips[m / LANES][k][m % LANES];
            // A cell is above −3·q.
            a[k] = (*cell as i64 + 3 * Q as i64).cast_unsigned() % Q;
            *cell = u64::cast_signed(u[k]) as f64;
            turned_w[k] = minus_w[m];
        }
        PLAN.mul_accumulate(&mut a, &u, &turned_w);
        if g > sign {
            u = transform(&digits(a));
        }
    }
    a
}

/// Rounds each coefficient to the nearest multiple of γ, and divides it by γ.
fn digits(mut a: Poly) -> [i32; N] {
    PLAN.inv(&mut a);
    array::from_fn(|i| ((ring::centre(a[i]) + (1 << (GAMMA_BITS - 1))) >> GAMMA_BITS) as i32)
}

fn transform(digits: &[i32; N]) -> Poly {
    let mut poly = array::from_fn(|i| ring::lift(digits[i].into()));
    PLAN.fwd(&mut poly);
    poly
}

impl Collapsed {
    /// Fills a prepared `block`. Returns the largest sum of squares of a row of M and u′ together,
    /// or nothing if an entry of M does not fit its word.
    pub(super) fn write_block(&self, kernel: Kernel, block: &mut [u8]) -> Option<f64> {
        let (rows, last) = block.as_chunks_mut().0.split_at_mut(N);
        last[0] = bytemuck::cast(self.last_digits);
        let strips = self.matrix.0.par_iter().zip(rows.as_chunks_mut().0);
        let scratch = || Aligned::<Strip>::zeroed(1);
        let squares = strips.map_init(scratch, |scratch, (strip, rows)| {
            let scratch = &mut scratch[0];
            for (line, &logarithm) in scratch.iter_mut().zip(&ROOTS.logarithms) {
                *line = strip[logarithm];
            }
            kernel.apply(Step::SumPowers, scratch);
            write_rows(scratch, rows)
        });
        let largest = squares.try_reduce(|| 0.0, |a, b| Some(a.max(b)))?;
        let last_squares = self.last_digits.iter().map(|&u| f64::from(u).powi(2));
        Some(largest + last_squares.sum::<f64>())
    }

    /// The mask as the client downloads it.
    pub(super) fn mask(&self) -> [u8; MASK_BYTES] {
        let mut bytes = [0; MASK_BYTES];
        let rounded = self.exact_mask.map(|x| ring::switch(x, MASK_BITS));
        ring::pack(MASK_BITS, &rounded, &mut bytes);
        bytes
    }

    /// The sum of the squares of the mask's errors of rounding, in units of Δ.
    pub(super) fn mask_errors(&self) -> f64 {
        let rounded = |x| ring::switch(x, MASK_BITS) as f64 / f64::from(1 << MASK_BITS);
        let error = |x| 256.0 * (rounded(x) - x as f64 / Q as f64);
        self.exact_mask.iter().map(|&x| error(x).powi(2)).sum()
    }
}

/// Writes the `rows` of M from a `strip` of N·M, whose entries are below 2⁴⁵ and therefore exact.
/// Returns the largest sum of squares of a row, if all entries fit.
fn write_rows(strip: &Strip, rows: &mut [Words; LANES]) -> Option<f64> {
    let (mut squares, mut fits) = ([0.0; LANES], true);
    for (j, line) in strip.iter().enumerate() {
        for lane in 0..LANES {
            let entry = line[lane] / N as f64;
            squares[lane] += entry * entry;
            fits &= entry.abs() <= f64::from(i32::MAX);
            rows[lane].as_chunks_mut().0[j] = (entry as i32).to_le_bytes();
        }
    }
    fits.then(|| squares.into_iter().fold(0.0, f64::max))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_that_does_not_fit_its_word_fails_the_row() {
        let (mut strip, mut rows) = (Aligned::<Strip>::zeroed(1), [[0; _]; LANES]);
        strip[0][7][2] = -3.0 * N as f64;
        strip[0][9][2] = 4.0 * N as f64;
        assert_eq!(write_rows(&strip[0], &mut rows), Some(25.0));
        strip[0][9][5] = 2f64.powi(31) * N as f64;
        assert_eq!(write_rows(&strip[0], &mut rows), None);
    }
}
