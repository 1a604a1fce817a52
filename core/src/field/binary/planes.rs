//! The binary fields' method: cut both matrices into planes of bits, and multiply the sums of
//! planes that the field's [`Formula`](super::Formula) names.
//!
//! The sums of a block stay as planes until it is drained, so interpolating costs nothing per step
//! of depth.

use std::{array, marker::PhantomData};

use bytemuck::{cast, cast_slice, cast_slice_mut};

use super::{
    Binary,
    kernel::{Kernel, Line, PANEL, TILE},
};
use crate::field::{
    Field, bits,
    buffer::{Scratch, view_mut},
    driver::{Block, DEPTH_STEP, Extent, Method, Product, STRIDE_STEP, Stretch, Target},
    isa::Isa,
};

/// The rows of a band.
const BAND: usize = 8;
const _: () = assert!(STRIDE_STEP == PANEL);

/// One line for each bit of a symbol.
type BitLines = [Line; 32];

/// The [`Method`] of the binary fields. A panel is stored by plane, then band.
pub struct Planes;

impl<F: Binary> Method<F> for Planes {
    const PANEL: usize = PANEL;
    const STEP_BYTES: usize = F::FORMULA.planes * DEPTH_STEP / BAND * size_of::<Line>();
    const BLOCK: Extent = Extent {
        rows: if F::WIRE_BITS > 16 { 264 } else { 384 },
        depth: 1024,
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
        for (band, rows) in (step * DEPTH_STEP / BAND..).zip(rows.as_chunks().0) {
            slice::<F>(rows, &mut bit_lines);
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
        left,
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
    left: &'a mut [u8],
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
        let (formula, kernel) = (&F::FORMULA, self.kernel);
        let Extent {
            rows,
            depth,
            panels,
        } = stretch.extent;
        let (bands, lines) = (bands::<F>(rows), stretch.stride / PANEL);
        let steps = depth.div_ceil(BAND);

        let left = view_mut::<Line>(self.left, formula.planes * bands * lines);
        let mut bit_lines = [[0; PANEL]; 32];
        for (band, rows) in stretch.left.chunks_exact(BAND * stretch.stride).enumerate() {
            for line in 0..lines {
                let rows =
                    array::from_fn(|row| &rows[row * stretch.stride + line * PANEL..][..PANEL]);
                slice::<F>(&rows, &mut bit_lines);
                evaluate::<F>(&bit_lines, &mut left[band * lines + line..], bands * lines);
            }
        }

        for point in (0..formula.planes).step_by(formula.bits) {
            for &(operands, results) in formula.products {
                let (operands, results) =
                    (u64::from(operands) << point, u64::from(results) << point);
                let tiles = &mut self.maps[..bands / TILE * lines * BAND];
                for band in 0..bands {
                    let maps = tiles[band / TILE * lines * BAND..]
                        .as_chunks_mut::<BAND>()
                        .0;
                    for (line, maps) in maps[..lines].iter_mut().enumerate() {
                        let sum = parity(operands, &left[band * lines + line..], bands * lines);
                        for (maps, columns) in maps.iter_mut().zip(cast::<_, [u64; BAND]>(sum)) {
                            maps[band % TILE] = kernel.map(columns);
                        }
                    }
                }

                for panel in 0..panels {
                    let right: &[Line] = cast_slice(stretch.panel(panel));
                    let inputs = &mut self.inputs[..steps];
                    for (step, input) in (stretch.start / BAND..).zip(inputs.iter_mut()) {
                        *input = kernel.input(parity(
                            operands,
                            &right[step..],
                            right.len() / formula.planes,
                        ));
                    }
                    for (tile, maps) in tiles.chunks_exact(lines * BAND).enumerate() {
                        let sums = kernel.apply(&maps[..steps], inputs);
                        for plane in ones(results) {
                            let first = (plane * panels + panel) * bands + tile * TILE;
                            for (total, sum) in self.totals[first..][..TILE].iter_mut().zip(&sums) {
                                *total = xor(total, sum);
                            }
                        }
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn drain(&mut self, mut target: Target<'_>) {
        let (bands, planes) = (bands::<F>(target.rows), F::FORMULA.planes);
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
                    target.add::<F>(row, panel, symbols);
                }
            }
        }
        totals.fill([0; PANEL]);
    }
}

/// The bands of whole tiles that cover so many rows.
fn bands<F: Field>(rows: usize) -> usize {
    rows.next_multiple_of(F::ROW_TILE) / BAND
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
    for column in 0..PANEL {
        let mut bytes = [0; BAND];
        for (byte, line) in bytes.iter_mut().zip(lines.iter()) {
            *byte = line[column];
        }
        for (distance, low) in [(4, 0x0f), (2, 0x33), (1, 0x55)] {
            for i in 0..BAND {
                if i & distance == 0 {
                    let swapped = (bytes[i] >> distance ^ bytes[i + distance]) & low;
                    bytes[i] ^= swapped << distance;
                    bytes[i + distance] ^= swapped;
                }
            }
        }
        for (byte, line) in bytes.into_iter().zip(lines.iter_mut()) {
            line[column] = byte;
        }
    }
}

/// Cuts one band of one panel into its bits.
#[inline(always)]
fn slice<F: Field>(rows: &[&[F::Symbol]; BAND], bit_lines: &mut BitLines) {
    let bytes = &mut bit_lines.as_chunks_mut::<BAND>().0[..size_of::<F::Symbol>()];
    for (row, symbols) in rows.iter().enumerate() {
        for (byte, lines) in bytes.iter_mut().enumerate() {
            for (out, &symbol) in lines[row].iter_mut().zip(&symbols[..PANEL]) {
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
