//! Streams eight columns past up to four queries.
//!
//! For one query the arithmetic takes nearly as long as the wait for memory, so the two must overlap
//! all the time. The loop is written by hand, since that needs its requests for lines evenly spaced.

use std::arch::asm;

use super::super::{Line, QUAD, Quads, STREAMS, Sums, TILE, Tiles};

/// Eight columns that lie a power of two apart would fill one set of the first-level cache. So the second
/// four lag behind the first, by so many tiles of sums: few enough that these are still in that cache.
const LAG: usize = 24;

/// How many tiles ahead of their use the lines are asked for.
const AHEAD: usize = 8;

/// Four columns, each from the same tile on.
type Cursors = [*const Line; QUAD];

#[target_feature(enable = "avx2")]
pub(in super::super) fn stream(
    columns: [Tiles; STREAMS],
    next: &[&[u8]; STREAMS],
    queries: &[Quads],
    sums: &mut [Sums],
) {
    match *queries {
        [a] => stream_for(columns, next, &[a], sums),
        [a, b] => stream_for(columns, next, &[a, b], sums),
        [a, b, c] => stream_for(columns, next, &[a, b, c], sums),
        [a, b, c, d] => stream_for(columns, next, &[a, b, c, d], sums),
        _ => unreachable!("more queries take panels"),
    }
}

#[target_feature(enable = "avx2")]
fn stream_for<const QUERIES: usize>(
    columns: [Tiles; STREAMS],
    next: &[&[u8]; STREAMS],
    queries: &[Quads; QUERIES],
    sums: &mut [Sums],
) {
    let tiles = sums.len() / QUERIES;
    let lag = tiles.min(LAG / QUERIES);
    let [first, second]: [Cursors; 2] =
        [0, QUAD].map(|quad| [0, 1, 2, 3].map(|j| columns[quad + j][..tiles].as_ptr()));
    let next: Cursors = [0, 1, 2, 3].map(|j| next[j].as_ptr().cast());
    let from = |cursors: Cursors, tile| cursors.map(|cursor| cursor.wrapping_add(tile));
    let about_to_start = |cursors: Cursors| cursors.map(|cursor| cursor.wrapping_sub(AHEAD));
    let (sums, limbs) = (sums.as_mut_ptr(), queries.as_flattened().as_ptr());
    let sums = |tile: usize| sums.wrapping_add(tile * QUERIES);
    let both = tiles - lag;
    // SAFETY: all columns have so many `tiles`, and every query has sums for each and limbs for both quads.
    unsafe {
        add::<QUERIES, false>([first, about_to_start(second)], [sums(0); 2], limbs, lag);
        add::<QUERIES, true>(
            [from(first, lag), second],
            [sums(lag), sums(0)],
            limbs,
            both,
        );
        let last = [from(second, both), about_to_start(next)];
        add::<QUERIES, false>(last, [sums(both); 2], limbs.add(1), lag);
    }
}

/// Adds so many `tiles` of the first quad of `columns` to the first `sums`, and with `BOTH` does the same
/// for the second. It asks for the coming lines of both either way. Rows are paired as in `widen`.
///
/// # Safety
///
/// A quad that is added must have so many tiles, and so must its sums. Its limbs for each query must lie
/// as in a slice of [`Quads`], from `limbs` on.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn add<const QUERIES: usize, const BOTH: bool>(
    columns: [Cursors; 2],
    sums: [*mut Sums; 2],
    limbs: *const [u32; QUAD],
    tiles: usize,
) {
    if tiles == 0 {
        return;
    }
    // The loop counts up to zero, from before the ends.
    let [[a, b, c, d], [e, f, g, h]] = columns.map(|quad| quad.map(|at| at.wrapping_add(tiles)));
    // SAFETY: it reads and writes what the caller vouches for. Asking for a line cannot fault.
    unsafe {
        asm!(
            // Eight rows of one query. Their columns are in x and y, and its limbs in ymm0 to ymm3.
            ".macro cbpir_rows x, y, sums, at",
            "vpmaddwd ymm12, \\x, ymm2",
            "vpmaddwd ymm13, \\y, ymm3",
            "vpmaddwd ymm14, \\x, ymm0",
            "vpaddd ymm12, ymm12, ymm13",
            "vpmaddwd ymm13, \\y, ymm1",
            "vpaddd ymm14, ymm14, [\\sums + \\at]",
            "vpslld ymm12, ymm12, 16",
            "vpaddd ymm14, ymm14, ymm13",
            "vpaddd ymm12, ymm12, ymm14",
            "vmovdqu [\\sums + \\at], ymm12",
            ".endm",
            ".macro cbpir_widen a, b, at, x0, x1, x2, x3",
            "vmovdqu ymm12, [\\a + rax + \\at]",
            "vmovdqu ymm13, [\\b + rax + \\at]",
            "vpunpcklwd \\x1, ymm12, ymm13",
            "vpunpckhwd \\x3, ymm12, ymm13",
            "vpmaddubsw \\x0, ymm15, \\x1",
            "vpsraw \\x1, \\x1, 8",
            "vpmaddubsw \\x2, ymm15, \\x3",
            "vpsraw \\x3, \\x3, 8",
            ".endm",
            // Half a tile of one quad, for every query. It asks for a line of two of the columns.
            ".macro cbpir_half a, b, c, d, sums, quad, half, early, late",
            "prefetcht0 [\\early + rax + {ahead}]",
            "cbpir_widen \\a, \\b, (32*\\half), ymm4, ymm5, ymm6, ymm7",
            "cbpir_widen \\c, \\d, (32*\\half), ymm8, ymm9, ymm10, ymm11",
            ".irp query, 0, 1, 2, 3",
            ".if \\query < {queries}",
            ".if {queries} > 1 || \\half == 0",
            ".irp limb, 0, 1, 2, 3",
            "vpbroadcastd ymm\\limb, [{limbs} + 32*\\query + 16*\\quad + 4*\\limb]",
            ".endr",
            ".endif",
            "cbpir_rows ymm4, ymm8, \\sums, (256*\\query+128*\\half)",
            ".if \\query == {queries} / 2",
            "prefetcht0 [\\late + rax + {ahead}]",
            ".endif",
            "cbpir_rows ymm5, ymm9, \\sums, (256*\\query+128*\\half+32)",
            "cbpir_rows ymm6, ymm10, \\sums, (256*\\query+128*\\half+64)",
            "cbpir_rows ymm7, ymm11, \\sums, (256*\\query+128*\\half+96)",
            ".endif",
            ".endr",
            ".endm",
            "vpcmpeqw ymm15, ymm15, ymm15",
            "vpsrlw ymm15, ymm15, 15",
            "2:",
            "cbpir_half {a}, {b}, {c}, {d}, rcx, 0, 0, {a}, {b}",
            "cbpir_half {a}, {b}, {c}, {d}, rcx, 0, 1, {c}, {d}",
            ".if {both}",
            "cbpir_half {e}, {f}, {g}, {h}, rdx, 1, 0, {e}, {f}",
            "cbpir_half {e}, {f}, {g}, {h}, rdx, 1, 1, {g}, {h}",
            ".else",
            ".irp column, {e}, {f}, {g}, {h}",
            "prefetcht0 [\\column + rax + {ahead}]",
            ".endr",
            ".endif",
            "add rcx, 256 * {queries}",
            "add rdx, 256 * {queries}",
            "add rax, 64",
            "jnz 2b",
            "vzeroupper",
            ".purgem cbpir_rows",
            ".purgem cbpir_widen",
            ".purgem cbpir_half",
            a = in(reg) a, b = in(reg) b, c = in(reg) c, d = in(reg) d,
            e = in(reg) e, f = in(reg) f, g = in(reg) g, h = in(reg) h,
            limbs = in(reg) limbs,
            queries = const QUERIES,
            both = const BOTH as u8,
            ahead = const AHEAD * TILE,
            inout("rax") (tiles * TILE).wrapping_neg() => _,
            inout("rcx") sums[0] => _,
            inout("rdx") sums[1] => _,
            clobber_abi("sysv64"),
            options(nostack),
        );
    }
}
