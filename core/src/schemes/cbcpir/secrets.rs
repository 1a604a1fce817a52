//! The secrets of one half, and the matrix P that stands for them.

use rand::seq::SliceRandom;
use zeroize::Zeroizing;

use super::{
    Params,
    extension::Modulus,
    matrix::{Matrix, negative},
};
use crate::{SecretRng, math::field::Field};

/// What the paper's `SecretivelySample` draws, but for the codewords D and the noise E.
///
/// An element of F_(q^s) is `s` neighbouring symbols: its coefficients.
pub(super) struct Secrets<F: Field> {
    pub(super) params: Params,
    pub(super) modulus: Modulus<F>,
    /// The `k` positions of the information set I, then the other `n − k`.
    pub(super) positions: Zeroizing<Vec<usize>>,
    /// The code's generator matrix is the identity on I, and these `k × (n − k)` elements off it.
    /// Every code with that information set has exactly one such generator.
    pub(super) redundancy: Matrix<F>,
    /// The basis Γ, an element to a row. The first `v` span V, and the others W.
    pub(super) gamma: Matrix<F>,
    /// Δ₀, with each of a row's `n − k` elements as its `s − v` coordinates in W.
    pub(super) delta: Matrix<F>,
}

impl<F: Field> Secrets<F> {
    pub(super) fn draw(params: Params, rng: &mut SecretRng) -> Self {
        let (n, k, s) = (params.n(), params.k(), params.s());
        let mut positions = Zeroizing::new((0..n).collect::<Vec<_>>());
        positions.shuffle(rng);
        Self {
            params,
            modulus: Modulus::irreducible(s, rng),
            positions,
            redundancy: Matrix::uniform(k, (n - k) * s, rng),
            gamma: invertible(s, rng),
            delta: invertible(params.delta(), rng),
        }
    }

    /// P, of ns × δ: erasure decoding, the projection ψ on W and the inverse of Δ in one matrix.
    ///
    /// Erasure decoding takes `a` to `a_Ī − a_I · redundancy`. So the unit vector x^c at the t-th
    /// position off I projects to ψ(x^c) in place t, and at the r-th position of I to
    /// −ψ(x^c · redundancy[r][t]) in every place t.
    pub(super) fn decoding_matrix(&self) -> Matrix<F> {
        let (k, s) = (self.params.k(), self.params.s());
        let (w, places) = (s - self.params.v(), self.params.n() - k);
        let powers = self.projected_powers();
        let shifts = Matrix::from_fn(s, s * w, |d, cw| {
            negative::<F>(powers.row(d + cw / w)[cw % w])
        });
        let leaks = self.redundancy.times(&shifts);

        let mut projection = Matrix::zero(self.params.half_width(), self.params.delta());
        let (information_set, others) = self.positions.split_at(k);
        for c in 0..s {
            for (t, &position) in others.iter().enumerate() {
                projection.row_mut(position * s + c)[t * w..][..w].copy_from_slice(powers.row(c));
            }
            for (r, &position) in information_set.iter().enumerate() {
                let row = projection.row_mut(position * s + c);
                for (t, place) in row.chunks_exact_mut(w).enumerate() {
                    place.copy_from_slice(&leaks.row(r * places + t)[c * w..][..w]);
                }
            }
        }
        projection.times(&self.delta.inverse())
    }

    /// Row e is ψ(x^e) in the coordinates of W, for every e that a product of two elements reaches.
    fn projected_powers(&self) -> Matrix<F> {
        let (s, v) = (self.params.s(), self.params.v());
        let mut powers = Matrix::zero(2 * s - 1, s);
        let mut power = vec![F::Symbol::default(); s];
        power[0] = F::ONE;
        for e in 0..powers.height() {
            powers.row_mut(e).copy_from_slice(&power);
            power = self.modulus.mul(&power, &[F::Symbol::default(), F::ONE]);
        }
        let in_w: Vec<_> = (v..s).collect();
        powers.times(&self.gamma.inverse().select(0..s, &in_w))
    }
}

fn invertible<F: Field>(size: usize, rng: &mut SecretRng) -> Matrix<F> {
    loop {
        let matrix = Matrix::uniform(size, size, rng);
        if matrix.rank() == size {
            return matrix;
        }
    }
}
