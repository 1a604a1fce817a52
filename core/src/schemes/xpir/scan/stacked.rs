//! The scan for many queries at once.
//!
//! Transforms lie a power of two apart, so the cache can hold the same line of only a few. Gathered
//! into stacks, one line of the data serves every query from the first-level cache.

use std::{mem, ops::Range};

use super::{Data, Reader};
use crate::{
    Aligned, Simd,
    math::{aligned::prefetch, ranges::stretches, ring},
    schemes::xpir::kernel::{self, Factors, LINES, Line, STACK, Stack, Transform, WIDTH},
};

/// The bands that are summed between two visits to the totals.
const BANDS: usize = 4;
/// The lines that are gathered at once. Two such sets of stacks fit the second-level cache.
const GATHERED: usize = 16;

/// One line's stacks. One more than there are columns spreads the lines over the cache's sets.
type Stacks = [Stack; BANDS * WIDTH + 1];
/// One line of one query's sums of a and b, for the rows of a stack.
type Totals = [[Line; 2]; STACK];

pub(super) fn add(
    data: &mut Data<'_>,
    columns: Range<usize>,
    rows: &Range<usize>,
    readers: &mut [Reader<'_>],
) {
    let (simd, count) = (data.simd, readers.len());
    let mut stacks = [(); 2].map(|()| Aligned::zeroed(GATHERED));
    // By line and then by query, which is the order of their use. Zeros are open sums.
    let mut totals = Aligned::<Totals>::zeroed(LINES * count);
    for tile in stretches(rows.clone(), STACK) {
        for columns in stretches(columns.clone(), BANDS * WIDTH) {
            let transforms = data.transforms(&columns, tile.clone());
            add_bands(
                simd,
                &transforms,
                &columns,
                readers,
                &mut stacks,
                &mut totals,
            );
        }
        kernel::close(simd, totals.as_flattened_mut().as_flattened_mut());
        for (number, reader) in readers.iter_mut().enumerate() {
            let sums = reader.sums[tile.start - rows.start..][..tile.len()].as_flattened_mut();
            simd.vectorise(
                #[inline(always)]
                || {
                    for (index, sum) in sums.iter_mut().enumerate() {
                        for (line, totals) in sum.iter_mut().zip(totals.chunks_mut(count)) {
                            let total = &mut totals[number].as_flattened_mut()[index];
                            ring::add_words(line, &mem::replace(total, [0; _]));
                        }
                    }
                },
            );
        }
    }
}

/// Adds the `transforms` of some rows of these `columns` to every reader's `totals`.
///
/// Before each product, a few transforms are gathered for the coming lines and memory is asked for
/// the next few, so that reading and multiplying overlap.
fn add_bands(
    simd: Simd,
    transforms: &[&Transform],
    columns: &Range<usize>,
    readers: &[Reader<'_>],
    [current, coming]: &mut [Aligned<Stacks>; 2],
    totals: &mut [Totals],
) {
    let rows = transforms.len() / columns.len();
    let few = transforms.len().div_ceil(GATHERED * readers.len());
    let of_reader = |reader| bands(reader, columns);
    let bands: Vec<_> = readers.iter().map(of_reader).collect();
    let mut factors =
        (0..LINES).flat_map(|line| bands.iter().map(move |bands| line_of(bands, line)));
    let mut next = factors.next().unwrap_or_default();
    let mut totals = totals.iter_mut();
    gather(simd, transforms, 0..transforms.len(), rows, 0, coming);
    for first in (GATHERED..=LINES).step_by(GATHERED) {
        mem::swap(current, coming);
        let wanted = if first < LINES { transforms } else { &[] };
        let mut pieces = stretches(0..wanted.len(), few).peekable();
        for stacks in current.iter() {
            for totals in totals.by_ref().take(readers.len()) {
                let piece = pieces.next().unwrap_or_default();
                gather(simd, wanted, piece, rows, first, coming);
                for transform in &wanted[pieces.peek().cloned().unwrap_or_default()] {
                    prefetch(&transform[first..][..GATHERED]);
                }
                let now = next;
                next = factors.next().unwrap_or(now);
                let (stacks, totals) = (&stacks[..columns.len()], &mut totals[..rows]);
                kernel::multiply_stacks(simd, stacks, [&now, &next], totals);
            }
        }
    }
}

/// The reader's bands that have these `columns`, and then empty ones.
fn bands<'a>(reader: &'a Reader<'_>, columns: &Range<usize>) -> [&'a [Factors]; BANDS] {
    let mut firsts = columns.clone().step_by(WIDTH);
    [(); BANDS].map(|()| {
        firsts
            .next()
            .map_or(&[][..], |first| reader.bands.get(first / WIDTH))
    })
}

fn line_of<'a>(bands: &[&'a [Factors]; BANDS], line: usize) -> [&'a [Factors]; BANDS] {
    bands.map(|band| &band[line * (band.len() / LINES)..][..band.len() / LINES])
}

/// Copies the lines from `first` on of a `piece` of the `transforms`, which have so many `rows`.
fn gather(
    simd: Simd,
    transforms: &[&Transform],
    piece: Range<usize>,
    rows: usize,
    first: usize,
    stacks: &mut [Stacks],
) {
    simd.vectorise(
        #[inline(always)]
        || {
            for number in piece {
                let (column, row) = (number / rows, number % rows);
                for (stacks, line) in stacks.iter_mut().zip(&transforms[number][first..]) {
                    stacks[column][row] = *line;
                }
            }
        },
    );
}
