//! The prime fields' method: up to two levels of Strassen's algorithm over a word kernel.
//!
//! A level cuts the rows, the depth and the panels in two each, and needs seven products of sums
//! of those quarters in place of eight. The sums are made on the way into the kernel and each
//! product is added straight to the quarters that it belongs to, so no level needs memory of its own.

use std::array;

use bytemuck::{cast_slice, cast_slice_mut};

use super::{
    Prime,
    kernel::{DEPTH, Kernel, PANEL, Sums, TILE},
};
use crate::math::aligned::{LINE, prefetch};
use crate::math::field::{
    Field,
    ahead::Ahead,
    buffer::{Scratch, view_mut},
    driver::{Block, DEPTH_STEP, Extent, Method, PANEL_STEP, Product, Stretch, Target},
    isa::Isa,
};
use crate::math::ranges::stretches;

const MAX_LEVELS: u32 = 2;
/// Below these sizes of a part, its sums cost more than a level saves.
const SMALLEST_PART: Extent = Extent {
    rows: 48,
    depth: 96,
    panels: 8,
};
const _: () = assert!(DEPTH_STEP == TILE << MAX_LEVELS && PANEL_STEP == 1 << MAX_LEVELS);

/// The seven products: the quarters of the left matrix, the right one and the sum that each
/// involves. Quarters 1 and 2 are the upper ones, 0 is none, and a minus subtracts.
const PRODUCTS: [[[i8; 2]; 3]; 7] = [
    [[3, -1], [1, 2], [4, 0]],
    [[1, 2], [4, 0], [2, -1]],
    [[1, 0], [2, -4], [2, 4]],
    [[1, 4], [1, 4], [1, 4]],
    [[3, 4], [1, 0], [3, -4]],
    [[4, 0], [3, -1], [1, 3]],
    [[2, -4], [3, 4], [1, 0]],
];

/// One part of a matrix that is cut into a square grid, with the sign that it has in a sum.
#[derive(Clone, Copy)]
struct Term {
    down: usize,
    across: usize,
    minus: bool,
}

/// The terms of each of the `7^levels` products, as in [`PRODUCTS`].
fn schedule(levels: u32) -> Vec<[Vec<Term>; 3]> {
    let Some(outer) = levels.checked_sub(1) else {
        return vec![[(); 3].map(|()| {
            vec![Term {
                down: 0,
                across: 0,
                minus: false,
            }]
        })];
    };
    let refine = |terms: &[Term], quarters: [i8; 2]| {
        let inside = |term: Term| {
            quarters.into_iter().filter_map(move |quarter| {
                let number = usize::from(quarter.unsigned_abs()).checked_sub(1)?;
                Some(Term {
                    down: 2 * term.down + number / 2,
                    across: 2 * term.across + number % 2,
                    minus: term.minus != (quarter < 0),
                })
            })
        };
        terms.iter().copied().flat_map(inside).collect()
    };
    let mut products = Vec::new();
    for terms in schedule(outer) {
        products.extend(PRODUCTS.map(|quarters| [0, 1, 2].map(|i| refine(&terms[i], quarters[i]))));
    }
    products
}

/// The [`Method`] of the prime fields. A panel is stored row by row.
pub struct Strassen;

impl<F: Prime> Method<F> for Strassen {
    const PANEL: usize = PANEL;
    const ROW_STEP: usize = TILE << MAX_LEVELS;
    const STEP_BYTES: usize = DEPTH_STEP * PANEL * size_of::<F::Symbol>();
    const BLOCK: Extent = Extent {
        rows: 3072 / size_of::<F::Symbol>(),
        depth: DEPTH << MAX_LEVELS,
        panels: 96,
    };

    #[inline(always)]
    fn store(rows: [&[F::Symbol]; DEPTH_STEP], step: usize, panel: &mut [u8]) {
        let panel: &mut [F::Symbol] = cast_slice_mut(panel);
        for (out, row) in panel[step * DEPTH_STEP * PANEL..]
            .chunks_exact_mut(PANEL)
            .zip(rows)
        {
            out.copy_from_slice(row);
        }
    }

    #[inline(always)]
    fn multiply(isa: impl Isa, product: Product<'_, F>) {
        multiply(isa, product);
    }
}

#[inline(always)]
fn multiply<F: Prime, K: Kernel>(kernel: K, product: Product<'_, F>) {
    let block = product.block();
    let worthwhile = |levels: &u32| {
        block.rows >> levels >= SMALLEST_PART.rows
            && block.depth >> levels >= SMALLEST_PART.depth
            && block.panels >> levels >= SMALLEST_PART.panels
    };
    let levels = (1..=MAX_LEVELS).take_while(worthwhile).last().unwrap_or(0);
    let (rows, depth) = (block.rows >> levels, DEPTH.min(block.depth >> levels));
    let size = size_of::<F::Symbol>();
    let packed_bytes = K::packed_bytes(rows, depth).next_multiple_of(LINE);
    let mut scratch = Scratch::new([
        product.left_bytes(),
        block.rows * block.panels * PANEL * size,
        PANEL * depth * size,
        PANEL * depth * size_of::<u32>(),
        F::WORDS * packed_bytes,
        K::work_bytes(rows, depth),
        rows * size_of::<Sums>(),
        rows * PANEL * size,
    ]);
    let [left, totals, operand, words, packed, work, sums, result] = scratch.parts();
    let mut state = State::<F, K> {
        kernel,
        side: 1 << levels,
        schedule: &schedule(levels),
        totals: cast_slice_mut(totals),
        operand: cast_slice_mut(operand),
        words: cast_slice_mut(words),
        packed,
        work,
        sums,
        result: cast_slice_mut(result),
    };
    product.drive(&mut state, left);
}

struct State<'a, F: Field, K> {
    kernel: K,
    /// The parts along each side of the grid.
    side: usize,
    schedule: &'a [[Vec<Term>; 3]],
    /// The block's sums, by panel and then row.
    totals: &'a mut [F::Symbol],
    /// One tile of a sum of parts of the left matrix, or one panel of a sum of parts of the right.
    operand: &'a mut [F::Symbol],
    /// One of the [`Prime::WORDS`] of `operand`.
    words: &'a mut [u32],
    /// The left operand, once for each of its words.
    packed: &'a mut [u8],
    work: &'a mut [u8],
    sums: &'a mut [u8],
    /// One panel of a product.
    result: &'a mut [F::Symbol],
}

impl<F: Prime, K: Kernel> Block<F> for State<'_, F, K> {
    #[inline(always)]
    fn add(&mut self, stretch: &Stretch<'_, F>) {
        let (side, schedule) = (self.side, self.schedule);
        let depth = stretch.extent.depth.next_multiple_of(TILE * side);
        let piece = depth.div_ceil(depth.div_ceil(side * DEPTH));
        for piece in stretches(0..depth, piece.next_multiple_of(TILE * side)) {
            let grid = Grid {
                stretch,
                rows: self.panel_rows(stretch.extent.rows) / side,
                start: piece.start,
                depth: piece.len() / side,
            };
            for [left, right, targets] in schedule {
                self.pack(&grid, left);
                for first in (0..stretch.extent.panels).step_by(side) {
                    self.multiply(&grid, first, right, targets);
                }
            }
        }
    }

    #[inline(always)]
    fn drain(&mut self, mut target: Target<'_>) {
        let height = self.panel_rows(target.rows);
        let totals = &mut self.totals[..target.panels * height * PANEL];
        for tile in stretches(0..target.rows, TILE << MAX_LEVELS) {
            for (panel, totals) in totals.chunks_exact(height * PANEL).enumerate() {
                for row in tile.clone() {
                    target.add::<F, PANEL>(row, panel, totals.as_chunks().0[row]);
                }
            }
        }
        totals.fill(F::Symbol::default());
    }
}

/// A piece of a stretch, cut into parts of `rows` and `depth`.
struct Grid<'a, F: Field> {
    stretch: &'a Stretch<'a, F>,
    rows: usize,
    /// Where the piece starts in the stretch's depth.
    start: usize,
    depth: usize,
}

impl<F: Field> Grid<'_, F> {
    /// One row of a part of the left matrix.
    #[inline(always)]
    fn left(&self, term: &Term, row: usize) -> &[F::Symbol] {
        let row = (term.down * self.rows + row) * self.stretch.stride;
        &self.stretch.left[row + self.start + term.across * self.depth..][..self.depth]
    }

    /// One panel of a part of the right matrix, unless it lies past the last and so is zero. Each
    /// of the panels from `first` on belongs to the next part.
    #[inline(always)]
    fn right(&self, term: &Term, first: usize) -> Option<&[F::Symbol]> {
        let panel = cast_slice(self.stretch.panel(first + term.across)?);
        let row = self.stretch.start + self.start + term.down * self.depth;
        Some(&panel[row * PANEL..][..self.depth * PANEL])
    }
}

impl<F: Prime, K: Kernel> State<'_, F, K> {
    /// Makes the sum of these parts the left operand.
    #[inline(always)]
    fn pack(&mut self, grid: &Grid<'_, F>, terms: &[Term]) {
        let (depth, packed_bytes) = (grid.depth, self.packed.len() / F::WORDS);
        for tile in 0..grid.rows / TILE {
            let mut sums = self.operand.chunks_exact_mut(depth);
            let rows: [_; TILE] =
                array::from_fn(|_| sums.next().expect("a panel is wider than a tile"));
            let mut symbols = [&[][..]; TILE];
            for (row, sum) in rows.into_iter().enumerate() {
                let number = tile * TILE + row;
                for term in terms {
                    prefetch(grid.left(term, (number + TILE).min(grid.rows - 1)));
                }
                symbols[row] = combine::<F>(terms, |term| Some(grid.left(term, number)), sum);
            }
            for (index, packed) in self.packed.chunks_exact_mut(packed_bytes).enumerate() {
                let mut rows = [&[][..]; TILE];
                for ((row, symbols), out) in rows
                    .iter_mut()
                    .zip(symbols)
                    .zip(self.words.chunks_exact_mut(depth))
                {
                    *row = words::<F>(symbols, index, out);
                }
                self.kernel.pack(rows, tile, grid.rows / TILE, packed);
            }
        }
    }

    /// Multiplies it by one panel of the sum of `terms`, and adds the result to `targets`.
    #[inline(always)]
    fn multiply(&mut self, grid: &Grid<'_, F>, first: usize, terms: &[Term], targets: &[Term]) {
        let (rows, side) = (grid.rows, self.side);
        let present = |term: &Term| first + term.across < grid.stretch.extent.panels;
        if !terms.iter().any(present) || !targets.iter().any(present) {
            return;
        }
        let operand = &mut self.operand[..grid.depth * PANEL];
        let operand = combine::<F>(terms, |term| grid.right(term, first), operand);

        let targets = targets.iter().filter(|term| present(term));
        let place = |term: &Term| ((first + term.across) * side + term.down) * rows * PANEL;
        let mut ahead = Ahead::new();
        for term in targets.clone() {
            ahead.push(&self.totals[place(term)..][..rows * PANEL]);
        }
        for next in terms
            .iter()
            .filter_map(|term| grid.right(term, first + side))
        {
            ahead.push(next);
        }

        let result = &mut self.result[..rows * PANEL];
        let packed = self.packed.chunks_exact(self.packed.len() / F::WORDS);
        for (index, packed) in packed.enumerate() {
            let words = words::<F>(operand, index, self.words).as_chunks().0;
            let sums = view_mut(self.sums, rows);
            self.kernel
                .multiply(packed, words, self.work, sums, &mut ahead);
            weigh::<F>(sums, index, result);
        }
        for term in targets {
            apply::<F>(term, result, &mut self.totals[place(term)..]);
        }
    }

    /// The rows that a panel has in `totals`.
    fn panel_rows(&self, rows: usize) -> usize {
        rows.next_multiple_of(TILE * self.side)
    }
}

/// Adds `part` to `sum`, with the sign of `term`.
#[inline(always)]
fn apply<F: Field>(term: &Term, part: &[F::Symbol], sum: &mut [F::Symbol]) {
    if term.minus {
        for (sum, &symbol) in sum.iter_mut().zip(part) {
            *sum = F::sub(*sum, symbol);
        }
    } else {
        for (sum, &symbol) in sum.iter_mut().zip(part) {
            *sum = F::add(*sum, symbol);
        }
    }
}

/// The sum of `terms`, of which the first is never negative. It is made in `sum` if need be.
#[inline(always)]
fn combine<'a, F: Field>(
    terms: &[Term],
    part: impl Fn(&Term) -> Option<&'a [F::Symbol]>,
    sum: &'a mut [F::Symbol],
) -> &'a [F::Symbol] {
    let mut parts = terms[1..]
        .iter()
        .filter_map(|term| Some((term, part(term)?)));
    match (part(&terms[0]), parts.next()) {
        (Some(first), None) => return first,
        (Some(first), Some((term, second))) => {
            let pairs = sum.iter_mut().zip(first.iter().zip(second));
            if term.minus {
                pairs.for_each(|(sum, (&a, &b))| *sum = F::sub(a, b));
            } else {
                pairs.for_each(|(sum, (&a, &b))| *sum = F::add(a, b));
            }
        }
        (None, second) => {
            sum.fill(F::Symbol::default());
            if let Some((term, second)) = second {
                apply::<F>(term, second, sum);
            }
        }
    }
    for (term, part) in parts {
        apply::<F>(term, part, sum);
    }
    sum
}

/// Word number `index` of each symbol.
#[inline(always)]
fn words<'a, F: Prime>(symbols: &'a [F::Symbol], index: usize, out: &'a mut [u32]) -> &'a [u32] {
    if F::WORDS == 1 {
        return cast_slice(symbols);
    }
    for (out, &symbol) in out.iter_mut().zip(symbols) {
        *out = F::word(symbol, index);
    }
    &out[..symbols.len()]
}

/// Adds the share of word product number `index` to `result`, which the first one starts afresh.
#[inline(always)]
fn weigh<F: Prime>(sums: &[Sums], index: usize, result: &mut [F::Symbol]) {
    for ([low, middle, top], result) in sums.iter().zip(result.as_chunks_mut::<PANEL>().0) {
        let mut row = *result;
        for column in 0..PANEL {
            let share = F::weigh([low[column], middle[column], top[column]], index);
            row[column] = if index == 0 {
                share
            } else {
                F::add(row[column], share)
            };
        }
        *result = row;
    }
}
