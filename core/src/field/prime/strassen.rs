//! The prime fields' method: up to two levels of Strassen's algorithm over a word kernel.
//!
//! A level cuts the rows, the depth and the panels in two each, and needs seven products of sums
//! of those quarters in place of eight. The sums are made on the way into the kernel and each
//! product is added straight to the quarters that it belongs to, so no level needs memory of its own.

use bytemuck::{cast_slice, cast_slice_mut};

use super::{
    Prime,
    kernel::{DEPTH, Kernel, PANEL, Sums, TILE},
};
use crate::field::{
    Field,
    buffer::{Scratch, view, view_mut},
    driver::{Block, DEPTH_STEP, Extent, Method, PANEL_STEP, Product, Stretch, Target, cut},
    isa::Isa,
};

const MAX_LEVELS: u32 = 2;
/// Below these sizes of a part, its sums cost more than a level saves.
const SMALLEST_PART: Extent = Extent {
    rows: 32,
    depth: 96,
    panels: 4,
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
    const STEP_BYTES: usize = DEPTH_STEP * PANEL * size_of::<F::Symbol>();
    const BLOCK: Extent = Extent {
        rows: 2048 / size_of::<F::Symbol>(),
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
    let packed_bytes = K::packed_bytes(rows, depth).next_multiple_of(64);
    let mut scratch = Scratch::new([
        product.left_bytes(),
        block.rows * block.panels * PANEL * size,
        rows.max(PANEL) * depth * size,
        rows.max(PANEL) * depth * size_of::<u32>() * usize::from(F::WORDS > 1),
        F::WORDS * packed_bytes,
        K::work_bytes(rows, depth),
        rows * size_of::<Sums>(),
        rows * PANEL * size,
    ]);
    let [left, totals, operand, words, packed, work, sums, result] = scratch.parts();
    let mut state = State::<F, K> {
        kernel,
        side: 1 << levels,
        schedule: schedule(levels),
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
    schedule: Vec<[Vec<Term>; 3]>,
    /// The block's sums, by panel and then row.
    totals: &'a mut [F::Symbol],
    /// A sum of parts of the left matrix, and later of one panel of each of some parts of the right.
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
        let (
            side,
            Extent {
                rows,
                depth,
                panels,
            },
        ) = (self.side, stretch.extent);
        let rows = rows.next_multiple_of(TILE * side) / side;
        let pieces = depth.div_ceil(side * DEPTH);
        let piece = depth.div_ceil(pieces).next_multiple_of(TILE * side);
        let packed_bytes = self.packed.len() / F::WORDS;
        for piece in cut(depth.next_multiple_of(TILE * side), piece) {
            let depth = piece.len() / side;
            for [left, right, targets] in &self.schedule {
                let operand = &mut self.operand[..rows * depth];
                for (row, out) in operand.chunks_exact_mut(depth).enumerate() {
                    let part = |term: &Term| {
                        let row = (term.down * rows + row) * stretch.stride;
                        Some(&stretch.left[row + piece.start + term.across * depth..][..depth])
                    };
                    combine::<F>(left, part, out);
                }
                for (index, packed) in self.packed.chunks_exact_mut(packed_bytes).enumerate() {
                    self.kernel
                        .pack(words::<F>(operand, index, self.words), depth, packed);
                }

                // Neighbouring panels belong to different parts. Those past the last are zero.
                for first in (0..panels).step_by(side) {
                    let part = |term: &Term| {
                        let panel = first + term.across;
                        let row = stretch.start + piece.start + term.down * depth;
                        (panel < panels).then(|| {
                            &cast_slice(stretch.panel(panel))[row * PANEL..][..depth * PANEL]
                        })
                    };
                    let operand = &mut self.operand[..depth * PANEL];
                    combine::<F>(right, part, operand);
                    let result = &mut self.result[..rows * PANEL];
                    for (index, packed) in self.packed.chunks_exact(packed_bytes).enumerate() {
                        let words = words::<F>(operand, index, self.words).as_chunks().0;
                        self.kernel
                            .multiply(packed, words, self.work, view_mut(self.sums, rows));
                        weigh::<F>(view(self.sums, rows), index, result);
                    }
                    let height = self.panel_rows(stretch.extent.rows);
                    for term in targets.iter().filter(|term| first + term.across < panels) {
                        let row = (first + term.across) * height + term.down * rows;
                        let result = &self.result[..rows * PANEL];
                        apply::<F>(term, result, &mut self.totals[row * PANEL..]);
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn drain(&mut self, mut target: Target<'_>) {
        let height = self.panel_rows(target.rows);
        let totals = &mut self.totals[..target.panels * height * PANEL];
        for tile in cut(target.rows, DEPTH_STEP) {
            for (panel, totals) in totals.chunks_exact(height * PANEL).enumerate() {
                for row in tile.clone() {
                    target.add::<F>(row, panel, &totals[row * PANEL..][..PANEL]);
                }
            }
        }
        totals.fill(F::Symbol::default());
    }
}

impl<F: Field, K> State<'_, F, K> {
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

/// Sets `sum` to the sum of `terms`, of which the first is never negative.
#[inline(always)]
fn combine<'a, F: Field>(
    terms: &[Term],
    part: impl Fn(&Term) -> Option<&'a [F::Symbol]>,
    sum: &mut [F::Symbol],
) {
    match part(&terms[0]) {
        Some(part) => sum.copy_from_slice(part),
        None => sum.fill(F::Symbol::default()),
    }
    for term in &terms[1..] {
        if let Some(part) = part(term) {
            apply::<F>(term, part, sum);
        }
    }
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
