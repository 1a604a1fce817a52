//! Dense matrices over F_q, and Gaussian elimination on the kernel.

use std::ops::Range;

use rayon::prelude::*;
use zeroize::Zeroizing;

use crate::{
    SecretRng, Simd,
    math::field::{Factor, Field, OutOfRange, fill_uniform, unpack_wire, wire_bytes},
};

/// The multiply-adds that make a task worth sending to another thread.
const TASK_PRODUCTS: usize = 1 << 22;
/// Up to this many multiply-adds take less time one by one than a call of the kernel does.
const SCALAR_PRODUCTS: usize = 1 << 12;
/// The most rows of a right-hand matrix that are held in the kernel's form at once.
const PANEL_DEPTH: usize = 1024;
/// The most rows that are eliminated on their first columns alone. Fewer than this many make
/// products too thin for the kernel.
const STRIP_HEIGHT: usize = 256;

/// A row-major matrix. It is wiped on drop and cannot be printed.
pub(crate) struct Matrix<F: Field> {
    symbols: Vec<F::Symbol>,
    height: usize,
    width: usize,
}

pub(crate) fn negative<F: Field>(symbol: F::Symbol) -> F::Symbol {
    F::sub(F::Symbol::default(), symbol)
}

pub(crate) fn is_zero<F: Field>(symbol: &F::Symbol) -> bool {
    *symbol == F::Symbol::default()
}

impl<F: Field> Matrix<F> {
    pub(crate) fn zero(height: usize, width: usize) -> Self {
        Self {
            symbols: vec![F::Symbol::default(); height * width],
            height,
            width,
        }
    }

    pub(crate) fn uniform(height: usize, width: usize, rng: &mut SecretRng) -> Self {
        let mut matrix = Self::zero(height, width);
        fill_uniform::<F>(rng, &mut matrix.symbols);
        matrix
    }

    pub(crate) fn from_fn(
        height: usize,
        width: usize,
        entry: impl Fn(usize, usize) -> F::Symbol,
    ) -> Self {
        let mut matrix = Self::zero(height, width);
        for r in 0..height {
            for (c, symbol) in matrix.row_mut(r).iter_mut().enumerate() {
                *symbol = entry(r, c);
            }
        }
        matrix
    }

    /// Unpacks whole rows as they come over the wire.
    pub(crate) fn from_wire(bytes: &[u8], width: usize) -> Result<Self, OutOfRange> {
        let rows = bytes.chunks_exact(wire_bytes::<F>(width));
        let mut matrix = Self::zero(rows.len(), width);
        for (r, row) in rows.enumerate() {
            unpack_wire::<F>(row, matrix.row_mut(r))?;
        }
        Ok(matrix)
    }

    /// The rows of all `parts` in turn. They must be equally wide.
    pub(crate) fn stack(parts: &[Self]) -> Self {
        let slices: Vec<_> = parts.iter().map(Self::symbols).collect();
        Self {
            symbols: slices.concat(),
            height: parts.iter().map(Self::height).sum(),
            width: parts[0].width,
        }
    }

    pub(crate) fn height(&self) -> usize {
        self.height
    }

    pub(crate) fn width(&self) -> usize {
        self.width
    }

    pub(crate) fn symbols(&self) -> &[F::Symbol] {
        &self.symbols
    }

    pub(crate) fn symbols_mut(&mut self) -> &mut [F::Symbol] {
        &mut self.symbols
    }

    pub(crate) fn rows(&self, rows: Range<usize>) -> &[F::Symbol] {
        &self.symbols[rows.start * self.width..rows.end * self.width]
    }

    pub(crate) fn row(&self, r: usize) -> &[F::Symbol] {
        &self.symbols[r * self.width..][..self.width]
    }

    pub(crate) fn row_mut(&mut self, r: usize) -> &mut [F::Symbol] {
        &mut self.symbols[r * self.width..][..self.width]
    }

    /// A copy of the entries where these rows and columns cross.
    pub(crate) fn select(&self, rows: Range<usize>, columns: &[usize]) -> Self {
        // Elimination asks for long runs of neighbours, which are quicker to copy whole.
        let runs: Vec<_> = columns.chunk_by(|a, b| a + 1 == *b).collect();
        let mut symbols = Vec::with_capacity(rows.len() * columns.len());
        for row in rows.clone().map(|r| self.row(r)) {
            for run in &runs {
                symbols.extend_from_slice(&row[run[0]..][..run.len()]);
            }
        }
        Self {
            symbols,
            height: rows.len(),
            width: columns.len(),
        }
    }

    pub(crate) fn negate(&mut self) {
        for symbol in &mut self.symbols {
            *symbol = negative::<F>(*symbol);
        }
    }

    /// These `rows` as the right-hand side of products.
    pub(crate) fn factor(&self, rows: Range<usize>) -> Zeroizing<Factor<F>> {
        let (depth, symbols) = (rows.len(), self.rows(rows));
        Zeroizing::new(Factor::new(Simd::current(), symbols, depth, self.width))
    }

    /// The product with `right`, reading `self` as rows as long as `right` is high.
    pub(crate) fn times(&self, right: &Self) -> Self {
        let mut product = Self::zero(self.symbols.len() / right.height, right.width);
        product.add_product(&self.symbols, right, 0..right.height);
        product
    }

    /// Adds `left` times these `rows` of `right`.
    fn add_product(&mut self, left: &[F::Symbol], right: &Self, rows: Range<usize>) {
        if self.symbols.is_empty() {
            return;
        }
        let (depth, width) = (rows.len(), self.width);
        if self.symbols.len() * depth <= SCALAR_PRODUCTS {
            for (sum, left) in self.symbols.chunks_mut(width).zip(left.chunks(depth)) {
                for (&weight, r) in left.iter().zip(rows.clone()) {
                    for (sum, &entry) in sum.iter_mut().zip(right.row(r)) {
                        *sum = F::add(*sum, F::mul(weight, entry));
                    }
                }
            }
            return;
        }
        let factor = right.factor(rows);
        let task = task_rows::<F>(depth, width);
        let sums = self.symbols.par_chunks_mut(task * width);
        sums.zip(left.par_chunks(task * depth))
            .for_each(|(sum, left)| factor.multiply_add(left, sum));
    }

    /// The reduced row echelon form of `[self | I]`.
    pub(crate) fn echelon_beside_identity(&self) -> Echelon<F> {
        let mut wide = Self::zero(self.height, self.width + self.height);
        for r in 0..self.height {
            wide.row_mut(r)[..self.width].copy_from_slice(self.row(r));
            wide.row_mut(r)[self.width + r] = F::ONE;
        }
        wide.echelon()
    }

    /// The inverse of a square matrix of full rank.
    pub(crate) fn inverse(&self) -> Self {
        let echelon = self.echelon_beside_identity();
        let mut inverse = Self::zero(self.height, self.width);
        for (r, &pivot) in echelon.pivots.iter().enumerate() {
            inverse.row_mut(pivot).copy_from_slice(echelon.rest.row(r));
        }
        inverse.negate();
        inverse
    }

    pub(crate) fn rank(&self) -> usize {
        self.echelon().pivots.len()
    }

    pub(crate) fn echelon(&self) -> Echelon<F> {
        Echelon::of(self, 0..self.height)
    }
}

impl<F: Field> Drop for Matrix<F> {
    fn drop(&mut self) {
        self.symbols.fill(F::Symbol::default());
        zeroize::optimization_barrier(self.symbols.as_slice());
    }
}

/// The rows that one thread multiplies by a `depth × width` factor at a time.
pub(crate) fn task_rows<F: Field>(depth: usize, width: usize) -> usize {
    let rows = TASK_PRODUCTS.div_ceil(depth * width);
    rows.max(128).next_multiple_of(F::ROW_TILE)
}

/// A reduced row echelon form, without its unit columns and its zero rows.
///
/// Row `r` has a one in column `pivots[r]`, and **minus** `rest[r][c]` in column `free[c]`. With
/// that sign, eliminating only ever adds a product.
pub(crate) struct Echelon<F: Field> {
    pub(crate) pivots: Vec<usize>,
    /// In ascending order.
    pub(crate) free: Vec<usize>,
    pub(crate) rest: Matrix<F>,
}

impl<F: Field> Echelon<F> {
    /// Halves the rows until one is left, so that nearly all the work is in large products.
    fn of(matrix: &Matrix<F>, rows: Range<usize>) -> Self {
        if rows.len() <= 1 || matrix.width == 0 {
            return Self::of_row(matrix.rows(rows), matrix.width);
        }
        if let Some(echelon) = Self::of_strip(matrix, rows.clone()) {
            return echelon;
        }
        let middle = rows.start + rows.len() / 2;
        let upper = Self::of(matrix, rows.start..middle);
        let lower = upper.residue(matrix, middle..rows.end).echelon();
        let upper_rest = lower.residue(&upper.rest, 0..upper.rest.height);
        let original = |&column: &usize| upper.free[column];
        let mut pivots = upper.pivots;
        pivots.extend(lower.pivots.iter().map(original));
        Self {
            pivots,
            free: lower.free.iter().map(original).collect(),
            rest: Matrix::stack(&[upper_rest, lower.rest]),
        }
    }

    /// A few long rows nearly always have all their pivots in the first columns. Then the row
    /// operations can be found on those alone, and applied to the others as one product.
    fn of_strip(matrix: &Matrix<F>, rows: Range<usize>) -> Option<Self> {
        let (height, window) = (rows.len(), rows.len() + 4);
        if height > STRIP_HEIGHT || matrix.width < 3 * window {
            return None;
        }
        let first: Vec<_> = (0..window).collect();
        let narrow = matrix
            .select(rows.clone(), &first)
            .echelon_beside_identity();
        if narrow.pivots.iter().any(|&pivot| pivot >= window) {
            return None;
        }
        let spare = window - height;
        let of_identity: Vec<_> = (spare..window).collect();
        let operations = narrow.rest.select(0..height, &of_identity);
        let mut free = narrow.free[..spare].to_vec();
        free.extend(window..matrix.width);
        Some(Self {
            rest: operations.times(&matrix.select(rows, &free)),
            pivots: narrow.pivots,
            free,
        })
    }

    /// Takes one row or none.
    fn of_row(row: &[F::Symbol], width: usize) -> Self {
        let pivot = row.iter().position(|symbol| !is_zero::<F>(symbol));
        let free: Vec<_> = (0..width).filter(|&c| Some(c) != pivot).collect();
        let rest = match pivot {
            Some(pivot) => {
                let scale = negative::<F>(F::inv(row[pivot]));
                Matrix::from_fn(1, free.len(), |_, c| F::mul(scale, row[free[c]]))
            }
            None => Matrix::zero(0, width),
        };
        let pivots = pivot.into_iter().collect();
        Self { pivots, free, rest }
    }

    /// What is left of these `rows` in the free columns once the pivot columns are cleared.
    fn residue(&self, matrix: &Matrix<F>, rows: Range<usize>) -> Matrix<F> {
        let mut residue = matrix.select(rows.clone(), &self.free);
        for (panel, pivots) in self.pivots.chunks(PANEL_DEPTH).enumerate() {
            let first = panel * PANEL_DEPTH;
            let left = matrix.select(rows.clone(), pivots);
            residue.add_product(&left.symbols, &self.rest, first..first + pivots.len());
        }
        residue
    }
}
