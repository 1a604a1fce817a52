//! Makes queries: uniform matrices subject to `half · P = selector`.

use rayon::prelude::*;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{
    Params, Variant,
    matrix::{Matrix, is_zero, negative},
};
use crate::{
    SecretRng,
    math::field::{Factor, Field, fill_uniform, pack_wire, wire_bytes},
    schemes::Query,
};

/// One half of a query. With the other columns free, δ pivot columns of each row settle `row · P`.
pub(super) struct Half<F: Field> {
    pivots: Zeroizing<Vec<usize>>,
    /// Takes a row with its selector in the pivot columns to what belongs in them.
    correction: Zeroizing<Factor<F>>,
    /// The i of the `e_i ⊗ I` that this half adds to the mask, if it adds one.
    wanted: Option<u64>,
}

impl<F: Field> Half<F> {
    /// From `free · P_free + pivot · P_pivot = selector` follows
    /// `pivot = (selector − free · P_free) · P_pivot⁻¹`. Eliminating `[Pᵀ | I]` gives both terms.
    pub(super) fn new(p: &Matrix<F>, wanted: Option<u64>) -> Self {
        let (width, delta) = (p.height(), p.width());
        let echelon =
            Matrix::<F>::from_fn(delta, width, |r, c| p.row(c)[r]).echelon_beside_identity();
        let (pivots, free) = (Zeroizing::new(echelon.pivots), Zeroizing::new(echelon.free));
        let mut correction = Matrix::<F>::zero(width, delta);
        for r in 0..delta {
            let (of_free, of_selector) = echelon.rest.row(r).split_at(width - delta);
            for (&column, &symbol) in free.iter().zip(of_free) {
                correction.row_mut(column)[r] = symbol;
            }
            for (&column, &symbol) in pivots.iter().zip(of_selector) {
                correction.row_mut(column)[r] = negative::<F>(symbol);
            }
        }
        Self {
            pivots,
            correction: correction.factor(0..width),
            wanted,
        }
    }

    /// The δ rows of column `j`. Neither the work nor any address depends on the wanted column.
    fn block(&self, masks: &Masks<F>, j: usize, rng: &mut SecretRng) -> Matrix<F> {
        let (width, delta) = (masks.params.half_width(), masks.params.delta());
        let hit = self.wanted.map_or(0, |i| i.ct_eq(&(j as u64)).unwrap_u8());
        let mut selector = masks.block(j);
        add_to_diagonal(&mut selector, F::from_u64(hit.into()).unwrap_or_default());

        let mut block = Matrix::uniform(delta, width, rng);
        self.set_pivots(&mut block, &selector);
        let mut corrected = Matrix::zero(delta, delta);
        self.correction
            .multiply_add(block.symbols(), corrected.symbols_mut());
        self.set_pivots(&mut block, &corrected);
        block
    }

    fn set_pivots(&self, block: &mut Matrix<F>, values: &Matrix<F>) {
        for r in 0..block.height() {
            let row = block.row_mut(r);
            for (&pivot, &value) in self.pivots.iter().zip(values.row(r)) {
                row[pivot] = value;
            }
        }
    }
}

fn add_to_diagonal<F: Field>(square: &mut Matrix<F>, symbol: F::Symbol) {
    let step = square.width() + 1;
    for entry in square.symbols_mut().iter_mut().step_by(step) {
        *entry = F::add(*entry, symbol);
    }
}

/// What every half adds to its selector: S, β ⊗ I or nothing.
pub(super) struct Masks<F: Field> {
    pub(super) params: Params,
    variant: Variant,
    /// For each column, the δ² symbols of S_j, the one of β_j, or none.
    drawn: Matrix<F>,
}

impl<F: Field> Masks<F> {
    pub(super) fn draw(
        params: Params,
        variant: Variant,
        columns: u64,
        rng: &mut SecretRng,
    ) -> Self {
        let columns = columns as usize;
        let drawn = match variant {
            Variant::Hhw => Matrix::zero(columns, 0),
            // Zero is not left out as in the paper: each half alone must be exactly uniform.
            Variant::Scrambled => Matrix::uniform(columns, params.delta().pow(2), rng),
            // Any column may be asked for, so no β_j + 1 may be zero.
            Variant::Beta => {
                let mut beta = Matrix::zero(columns, 1);
                for b in beta.symbols_mut().chunks_exact_mut(1) {
                    while is_zero::<F>(&F::mul(b[0], F::add(b[0], F::ONE))) {
                        fill_uniform::<F>(rng, b);
                    }
                }
                beta
            }
        };
        Self {
            params,
            variant,
            drawn,
        }
    }

    /// The δ × δ mask of column `j`.
    pub(super) fn block(&self, j: usize) -> Matrix<F> {
        let mut block = Matrix::zero(self.params.delta(), self.params.delta());
        match self.variant {
            Variant::Hhw => {}
            Variant::Scrambled => block.symbols_mut().copy_from_slice(self.drawn.row(j)),
            Variant::Beta => add_to_diagonal(&mut block, self.drawn.row(j)[0]),
        }
        block
    }

    /// The query that has these `halves` side by side.
    ///
    /// # Panics
    ///
    /// If a half asks for a column that does not exist.
    pub(super) fn query(&self, halves: &[Half<F>], rng: &mut SecretRng) -> Query {
        let count = self.drawn.height();
        let mut wanted = halves.iter().filter_map(|half| half.wanted);
        assert!(
            wanted.all(|i| i < count as u64),
            "the wanted column does not exist"
        );
        let (half_width, delta) = (self.params.half_width(), self.params.delta());
        let width = halves.len() * half_width;
        let row_bytes = wire_bytes::<F>(width);
        let mut columns = vec![0; count * delta * row_bytes];
        let mut rngs: Vec<_> = (0..count).map(|_| rng.fork()).collect();
        let tasks = columns.par_chunks_mut(delta * row_bytes).zip(&mut rngs);
        tasks.enumerate().for_each(|(j, (out, rng))| {
            let blocks: Vec<_> = halves.iter().map(|half| half.block(self, j, rng)).collect();
            let mut row = Vec::with_capacity(width);
            for (r, out) in out.chunks_exact_mut(row_bytes).enumerate() {
                row.clear();
                for block in &blocks {
                    row.extend_from_slice(block.row(r));
                }
                pack_wire::<F>(&row, out);
            }
        });
        let head = Vec::new();
        Query { head, columns }
    }
}
