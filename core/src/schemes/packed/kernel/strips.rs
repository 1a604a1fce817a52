//! Transforms of eight polynomials side by side, one in each lane of a vector.
//!
//! Preparing transforms a table along its columns, whose neighbouring bytes then fill the lanes as
//! they are stored. No lane meets another, so one text serves every instruction set.
//!
//! Every double holds an integer exactly, and stands for it modulo q. For |x| ≤ B·q with B < 4,
//! [`Lanes::times`] leaves at most (0.5 + 0.14·B)·q. The bounds below follow from that.

use std::sync::LazyLock;

use crate::math::ring::{self, N};

/// The polynomials of a strip.
pub(in crate::schemes::packed) const LANES: usize = 8;
/// One coefficient, or one value, of each polynomial.
pub(in crate::schemes::packed) type Line = [f64; LANES];
pub(in crate::schemes::packed) type Strip = [Line; N];

/// Added to a double below 2⁵¹ in size, this rounds it to an integer.
pub(super) const ROUNDER: f64 = (3u64 << 51) as f64;
/// The lines that go through their eight layers together, since they fit the first-level cache.
const CACHED_LINES: usize = 256;

/// Layer l uses those from 2^(l−1) on, one for each of its blocks.
static TWIDDLES: LazyLock<[f64; N]> =
    LazyLock::new(|| ring::twiddles().map(|w| ring::centre(w) as f64));

/// What can be done to a strip. Its values must be at most q in size.
pub(in crate::schemes::packed) enum Step<'a> {
    /// Turns coefficients into values at the roots, in the order of [`ring::PLAN`]. They are at
    /// most 2.3·q in size.
    Transform,
    /// The transpose of that map: line j becomes the sum of each line times its root to the j.
    /// The sums are at most 0.8·q in size, so one that stands for less than q/5 is that number.
    SumPowers,
    /// Transforms polynomials of signed bytes, and adds one of their values times a factor to each
    /// line. The sums are at most q/2 + 1 in size.
    AddProducts {
        bytes: &'a [[u8; LANES]; N],
        factors: &'a [Factor; N],
        scratch: &'a mut Strip,
    },
}

/// What [`Step::AddProducts`] adds to one line.
#[derive(Clone, Copy)]
pub(in crate::schemes::packed) struct Factor {
    /// Which value of the transform.
    pub(in crate::schemes::packed) position: usize,
    /// What it is multiplied by: at most q/2 in size.
    pub(in crate::schemes::packed) times: f64,
}

/// A [`Line`] in registers.
pub(super) trait Lanes: Copy {
    fn load(line: &Line) -> Self;
    fn of_bytes(bytes: [u8; LANES]) -> Self;
    fn line(self) -> Line;
    fn add(self, other: Self) -> Self;
    fn sub(self, other: Self) -> Self;
    /// Brings values from 4·q to at most q/2 + 1 in size.
    fn reduce(self) -> Self;
    /// The product with a `factor` of at most q/2 in size.
    fn times(self, factor: f64) -> Self;
}

/// All of this is inlined, and has no closure around [`Lanes`], so that it is compiled for the
/// instruction set of its caller.
#[inline(always)]
pub(super) fn apply<L: Lanes>(step: Step<'_>, strip: &mut Strip) {
    let twiddles = &*TWIDDLES;
    match step {
        Step::Transform => {
            let (left, right) = strip.split_at_mut(N / 2);
            for (x, y) in left.iter_mut().zip(right) {
                let [sum, difference] = butterfly(L::load(x), L::load(y), twiddles[1]);
                (*x, *y) = (sum.line(), difference.line());
            }
            later_layers::<L>(strip, twiddles);
        }
        Step::SumPowers => sum_powers::<L>(strip, twiddles),
        Step::AddProducts {
            bytes,
            factors,
            scratch,
        } => {
            for i in 0..N / 2 {
                let (x, y) = (L::of_bytes(bytes[i]), L::of_bytes(bytes[N / 2 + i]));
                let [sum, difference] = butterfly(x, y, twiddles[1]);
                (scratch[i], scratch[N / 2 + i]) = (sum.line(), difference.line());
            }
            later_layers::<L>(scratch, twiddles);
            for (sum, factor) in strip.iter_mut().zip(factors) {
                let product = L::load(&scratch[factor.position % N]).times(factor.times);
                *sum = L::load(sum).add(product).reduce().line();
            }
        }
    }
}

#[inline(always)]
fn butterfly<L: Lanes>(x: L, y: L, twiddle: f64) -> [L; 2] {
    let product = y.times(twiddle);
    [x.add(product), x.sub(product)]
}

#[inline(always)]
fn transposed_butterfly<L: Lanes>(x: L, y: L, twiddle: f64) -> [L; 2] {
    [x.add(y).reduce(), x.sub(y).times(twiddle)]
}

/// All layers of the transform but the first.
#[inline(always)]
fn later_layers<L: Lanes>(strip: &mut Strip, twiddles: &[f64; N]) {
    two_layers::<L, { N / 2 }, false>(strip, 0, twiddles);
    for (index, lines) in strip.chunks_exact_mut(CACHED_LINES).enumerate() {
        let first = index * CACHED_LINES;
        two_layers::<L, 256, false>(lines, first, twiddles);
        two_layers::<L, 64, false>(lines, first, twiddles);
        two_layers::<L, 16, false>(lines, first, twiddles);
        two_layers::<L, 4, false>(lines, first, twiddles);
    }
}

/// The layers of the transform, each transposed, from the last to the first.
#[inline(always)]
fn sum_powers<L: Lanes>(strip: &mut Strip, twiddles: &[f64; N]) {
    for (index, lines) in strip.chunks_exact_mut(CACHED_LINES).enumerate() {
        let first = index * CACHED_LINES;
        two_layers::<L, 4, true>(lines, first, twiddles);
        two_layers::<L, 16, true>(lines, first, twiddles);
        two_layers::<L, 64, true>(lines, first, twiddles);
        two_layers::<L, 256, true>(lines, first, twiddles);
    }
    two_layers::<L, { N / 2 }, true>(strip, 0, twiddles);
    let (left, right) = strip.split_at_mut(N / 2);
    for (x, y) in left.iter_mut().zip(right) {
        let [sum, difference] = transposed_butterfly(L::load(x), L::load(y), twiddles[1]);
        (*x, *y) = (sum.line(), difference.line());
    }
}

/// The layer whose blocks are `BLOCK` lines and the next one, on `lines` from the `first` on.
#[inline(always)]
fn two_layers<L: Lanes, const BLOCK: usize, const TRANSPOSED: bool>(
    lines: &mut [Line],
    first: usize,
    twiddles: &[f64; N],
) {
    for (block, lines) in ((N + first) / BLOCK..).zip(lines.as_chunks_mut::<BLOCK>().0) {
        let outer = twiddles[block];
        let (left, right) = (twiddles[2 * block], twiddles[2 * block + 1]);
        for i in 0..BLOCK / 4 {
            let at = [i, i + BLOCK / 4, i + BLOCK / 2, i + 3 * BLOCK / 4];
            let (mut a, mut b) = (L::load(&lines[at[0]]), L::load(&lines[at[1]]));
            let (mut c, mut d) = (L::load(&lines[at[2]]), L::load(&lines[at[3]]));
            if TRANSPOSED {
                [a, b] = transposed_butterfly(a, b, left);
                [c, d] = transposed_butterfly(c, d, right);
                [a, c] = transposed_butterfly(a, c, outer);
                [b, d] = transposed_butterfly(b, d, outer);
            } else {
                // Only `a` is never multiplied, so reducing it keeps all four within 2.3·q.
                [b, d] = butterfly(b, d, outer);
                [a, c] = butterfly(a.reduce(), c, outer);
                [a, b] = butterfly(a, b, left);
                [c, d] = butterfly(c, d, right);
            }
            (lines[at[0]], lines[at[1]]) = (a.line(), b.line());
            (lines[at[2]], lines[at[3]]) = (c.line(), d.line());
        }
    }
}
