//! The binary fields' method: cut both matrices into planes of bits, and multiply the sums of
//! planes that the field's [`Formula`](super::Formula) names.
//!
//! The sums of a block stay as planes until it is drained, so interpolating costs nothing per step
//! of depth.

use std::marker::PhantomData;

use bytemuck::{cast, cast_slice, cast_slice_mut};

use super::{
    Binary,
    kernel::{Kernel, Line, PANEL, TILE},
};
use crate::math::field::{
    Field,
    ahead::Ahead,
    bits,
    buffer::Scratch,
    driver::{Block, DEPTH_STEP, Extent, Method, Product, STRIDE_STEP, Stretch, Target},
    isa::Isa,
};

/// The rows of a band.
const BAND: usize = 8;
/// The most lines in a band of the left matrix.
const STRETCH_LINES: usize = 16;
const _: () = assert!(STRIDE_STEP == PANEL);

/// One line for each bit of a symbol.
type BitLines = [Line; 32];

/// The [`Method`] of the binary fields. A panel is stored by plane, then band.
pub struct Planes;

impl<F: Binary> Method<F> for Planes {
    const PANEL: usize = PANEL;
    const ROW_STEP: usize = TILE * BAND;
    const STEP_BYTES: usize = F::FORMULA.planes * DEPTH_STEP / BAND * size_of::<Line>();
    const BLOCK: Extent = Extent {
        rows: if F::WIRE_BITS > 16 { 288 } else { 384 },
        depth: STRETCH_LINES * PANEL,
        panels: match F::WIRE_BITS {
            ..=8 => 100,
            9..=16 => 40,
            _ => 16,
        },
    };

    #[inline(always)]
    fn store(rows: [&[F::Symbol]; DEPTH_STEP], step: usize, panel: &mut [u8]) {
        let lines: &mut [Line] = cast_slice_mut(panel);
        let bands = lines.len() / F::FORMULA.planes;
        let mut bit_lines = [[0; PANEL]; 32];
        for (band, rows) in (step * DEPTH_STEP / BAND..).zip(rows.as_chunks::<BAND>().0) {
            slice::<F>(|row| &rows[row].as_chunks().0[0], &mut bit_lines);
            evaluate::<F>(&bit_lines, &mut lines[band..], bands);
        }
    }

    #[inline(always)]
    fn multiply(isa: impl Isa, product: Product<'_, F>) {
        multiply(isa, product);
    }
}

#[inline(always)]
fn multiply<F: Binary, K: Kernel>(kernel: K, product: Product<'_, F>) {
    let block = product.block();
    let (bands, depth) = (block.rows / BAND, block.depth.next_multiple_of(PANEL));
    let mut scratch = Scratch::new([
        product.left_bytes(),
        F::FORMULA.planes * bands * depth,
        bands * depth / BAND * size_of::<K::Map>(),
        depth / BAND * size_of::<K::Input>(),
        F::FORMULA.planes * block.panels * bands * size_of::<Line>(),
    ]);
    let [symbols, left, maps, inputs, totals] = scratch.parts();
    let mut state = State::<F, K> {
        kernel,
        left: cast_slice_mut(left),
        maps: cast_slice_mut(maps),
        inputs: cast_slice_mut(inputs),
        totals: cast_slice_mut(totals),
        field: PhantomData,
    };
    product.drive(&mut state, symbols);
}

struct State<'a, F, K: Kernel> {
    kernel: K,
    /// The left matrix, by plane, band and line.
    left: &'a mut [Line],
    /// One sum of its planes, by tile and then step of eight.
    maps: &'a mut [[K::Map; TILE]],
    /// The same sum of the planes of one panel.
    inputs: &'a mut [K::Input],
    /// The block's sums, by plane, panel and band.
    totals: &'a mut [Line],
    field: PhantomData<F>,
}

impl<F: Binary, K: Kernel> Block<F> for State<'_, F, K> {
    #[inline(always)]
    fn add(&mut self, stretch: &Stretch<'_, F>) {
        let formula = &F::FORMULA;
        self.cut_left(stretch);
        for point in (0..formula.planes).step_by(formula.bits) {
            for &(operands, results) in formula.products {
                let (operands, results) =
                    (u64::from(operands) << point, u64::from(results) << point);
                self.make_maps(stretch, operands);
                for panel in 0..stretch.extent.panels {
                    self.multiply(stretch, panel, operands, results);
                }
            }
        }
    }

    #[inline(always)]
    fn drain(&mut self, mut target: Target<'_>) {
        let (bands, planes) = (bands(target.rows), F::FORMULA.planes);
        let totals = &mut self.totals[..planes * target.panels * bands];
        let mut values = [[0; PANEL]; 64];
        let mut bit_lines = [[0; PANEL]; 32];
        for panel in 0..target.panels {
            for band in 0..target.rows.div_ceil(BAND) {
                for (plane, value) in values[..planes].iter_mut().enumerate() {
                    *value = totals[(plane * target.panels + panel) * bands + band];
                }
                for (line, &planes) in bit_lines[..F::WIRE_BITS as usize]
                    .iter_mut()
                    .zip(&F::FORMULA.interpolate)
                {
                    *line = parity(planes, &values, 1);
                }
                for (row, symbols) in (band * BAND..target.rows).zip(&unslice::<F>(&bit_lines)) {
                    target.add::<F, PANEL>(row, panel, *symbols);
                }
            }
        }
        totals.fill([0; PANEL]);
    }
}

impl<F: Binary, K: Kernel> State<'_, F, K> {
    /// Cuts the left matrix into its planes.
    #[inline(always)]
    fn cut_left(&mut self, stretch: &Stretch<'_, F>) {
        let (bands, lines) = (bands(stretch.extent.rows), stretch.stride / PANEL);
        let mut bit_lines = [[0; PANEL]; 32];
        for (band, rows) in stretch.left.chunks_exact(BAND * stretch.stride).enumerate() {
            let rows = rows.as_chunks().0;
            for line in 0..lines {
                slice::<F>(|row| &rows[row * lines + line], &mut bit_lines);
                evaluate::<F>(
                    &bit_lines,
                    &mut self.left[band * lines + line..],
                    bands * lines,
                );
            }
        }
    }

    /// Makes the sum of these `planes` the left operand.
    #[inline(always)]
    fn make_maps(&mut self, stretch: &Stretch<'_, F>, planes: u64) {
        let (bands, lines) = (bands(stretch.extent.rows), stretch.stride / PANEL);
        let maps = self.maps.as_chunks_mut::<BAND>().0;
        let mut sums = [[0; PANEL]; STRETCH_LINES];
        for band in 0..bands {
            for (line, sum) in sums[..lines].iter_mut().enumerate() {
                *sum = parity(planes, &self.left[band * lines + line..], bands * lines);
            }
            for (maps, sum) in maps[band / TILE * lines..][..lines].iter_mut().zip(&sums) {
                for (maps, &columns) in maps.iter_mut().zip(sum.as_chunks().0) {
                    maps[band % TILE] = self.kernel.map(u64::from_le_bytes(columns));
                }
            }
        }
    }

    /// Multiplies it by the sum of the same `planes` of one panel, and adds that to `results`.
    #[inline(always)]
    fn multiply(&mut self, stretch: &Stretch<'_, F>, panel: usize, planes: u64, results: u64) {
        let Extent {
            rows,
            depth,
            panels,
        } = stretch.extent;
        let (bands, first, steps) = (bands(rows), stretch.start / BAND, depth.div_ceil(BAND));
        let lines = |panel| stretch.panel(panel).map_or(&[][..], cast_slice::<_, Line>);
        let (right, next) = (lines(panel), lines(panel + 1));
        let stride = right.len() / F::FORMULA.planes;
        let inputs = &mut self.inputs[..steps];
        for (step, input) in (first..).zip(inputs.iter_mut()) {
            *input = self.kernel.input(parity(planes, &right[step..], stride));
        }

        let mut ahead = Ahead::new();
        if !next.is_empty() {
            ones(planes).for_each(|plane| ahead.push(&next[plane * stride + first..][..steps]));
        }
        ahead.spread(bands / TILE);
        let tiles = self.maps.chunks_exact(stretch.stride / BAND);
        for (band, maps) in (0..bands).step_by(TILE).zip(tiles) {
            ahead.fetch();
            let sums = self.kernel.apply(&maps[..steps], inputs);
            for plane in ones(results) {
                let totals = &mut self.totals[(plane * panels + panel) * bands + band..][..TILE];
                for (total, sum) in totals.iter_mut().zip(&sums) {
                    *total = xor(total, sum);
                }
            }
        }
    }
}

/// The bands of whole tiles that cover so many rows.
fn bands(rows: usize) -> usize {
    rows.div_ceil(BAND).next_multiple_of(TILE)
}

/// The places of the ones in `mask`.
#[inline(always)]
fn ones(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let place = (mask != 0).then_some(mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        place
    })
}

#[inline(always)]
fn xor(a: &Line, b: &Line) -> Line {
    let mut sum = *a;
    for (sum, byte) in sum.iter_mut().zip(b) {
        *sum ^= byte;
    }
    sum
}

/// The sum of the lines that `mask` names, of those that lie `stride` apart.
#[inline(always)]
fn parity(mask: u64, lines: &[Line], stride: usize) -> Line {
    let mut sum = [0; PANEL];
    for place in ones(mask) {
        sum = xor(&sum, &lines[place * stride]);
    }
    sum
}

/// Writes the line of every plane, `stride` apart.
#[inline(always)]
fn evaluate<F: Binary>(bit_lines: &BitLines, out: &mut [Line], stride: usize) {
    for (plane, &bits) in F::FORMULA.evaluate[..F::FORMULA.planes].iter().enumerate() {
        out[plane * stride] = parity(bits, bit_lines, 1);
    }
}

/// Swaps bit `i` of line `j` with bit `j` of line `i`, in every byte.
#[inline(always)]
fn transpose(lines: &mut [Line; BAND]) {
    /// Swaps the bits of `low` in one line with those just above them in the other.
    #[inline(always)]
    fn swap<const DISTANCE: usize>(lines: &mut [Line; BAND], firsts: [usize; 4], low: u8) {
        for first in firsts {
            let (mut a, mut b): ([u64; 8], [u64; 8]) =
                (cast(lines[first]), cast(lines[first + DISTANCE]));
            for (a, b) in a.iter_mut().zip(&mut b) {
                let swapped = (*a >> DISTANCE ^ *b) & u64::from_le_bytes([low; 8]);
                (*a, *b) = (*a ^ swapped << DISTANCE, *b ^ swapped);
            }
            (lines[first], lines[first + DISTANCE]) = (cast(a), cast(b));
        }
    }
    swap::<4>(lines, [0, 1, 2, 3], 0x0f);
    swap::<2>(lines, [0, 1, 4, 5], 0x33);
    swap::<1>(lines, [0, 2, 4, 6], 0x55);
}

/// Cuts one band of one panel into its bits.
#[inline(always)]
fn slice<'a, F: Field>(rows: impl Fn(usize) -> &'a [F::Symbol; PANEL], bit_lines: &mut BitLines) {
    let bytes = &mut bit_lines.as_chunks_mut::<BAND>().0[..size_of::<F::Symbol>()];
    for row in 0..BAND {
        let symbols = *rows(row);
        for (byte, lines) in bytes.iter_mut().enumerate() {
            for (out, &symbol) in lines[row].iter_mut().zip(&symbols) {
                *out = (F::to_u64(symbol) >> (8 * byte)) as u8;
            }
        }
    }
    for lines in bytes {
        transpose(lines);
    }
}

/// The rows that [`slice`] would cut into these bits.
#[inline(always)]
fn unslice<F: Field>(bit_lines: &BitLines) -> [[F::Symbol; PANEL]; BAND] {
    let mut rows = [[F::Symbol::default(); PANEL]; BAND];
    for byte in 0..size_of::<F::Symbol>() {
        let mut lines = bit_lines.as_chunks::<BAND>().0[byte];
        transpose(&mut lines);
        for (row, line) in rows.iter_mut().zip(&lines) {
            for (symbol, &bits) in row.iter_mut().zip(line) {
                *symbol = F::add(*symbol, bits::narrow(u64::from(bits) << (8 * byte)));
            }
        }
    }
    rows
}
