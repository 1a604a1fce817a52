//! Every level against plain arithmetic.

use std::array::from_fn;

use super::*;
use crate::{
    Aligned,
    math::{
        byte_scan::words,
        ring::{self, PLAN},
    },
    schemes::{
        packed::Public,
        tests::{SEED, random_bytes},
    },
};

impl Kernel {
    /// Every kernel that this processor runs, even where its [`Simd`] level asks for more.
    pub(in crate::schemes::packed) fn available() -> Vec<Self> {
        #[allow(unused_mut)]
        let mut levels: Vec<_> = Simd::available().into_iter().map(Simd::level).collect();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") && !levels.contains(&Level::Avx512) {
            levels.push(Level::Avx512);
        }
        levels.into_iter().map(Self).collect()
    }
}

#[test]
fn products_are_the_top_bits_of_wrapping_sums() {
    let extremes = [i32::MIN, i32::MAX, -1].map(|entry| entry.to_le_bytes().repeat(N));
    // At an odd address, since no alignment is promised.
    let bytes = [vec![0], extremes.concat(), random_bytes(1, 5 * 4 * N)].concat();
    let edges = [0, 1, Q / 2, Q / 2 + 1, Q - 1, 1 << 17, (1 << 17) - 1];
    let keys = [
        Public::new(&SEED).at(0),
        [Q - 1; N],
        from_fn(|i| edges[i % edges.len()]),
    ];
    for key in keys {
        let q = u128::from(Q);
        let switched = key.map(|y| (((u128::from(y) << 65) + q) / (2 * q)) as u64);
        for rows in bytes[1..].as_chunks().0.as_chunks::<ROWS_AT_ONCE>().0 {
            let expected = rows.each_ref().map(|row: &Words| {
                let entries = words(row).map(|entry| entry as i32 as u64);
                let products = entries.zip(switched).map(|(m, y)| m.wrapping_mul(y));
                (products.fold(0, u64::wrapping_add) >> 32) as u32
            });
            for kernel in Kernel::available() {
                let products = kernel.multiply_rows(rows.each_ref(), &Limbs::new(&key), true);
                assert_eq!(products, expected, "{kernel:?}");
            }
        }
    }
}

fn residue(x: f64) -> u64 {
    (x as i64).rem_euclid(Q as i64) as u64
}

/// Random polynomials, and some that are as large as a strip may hold.
fn example() -> Aligned<Strip> {
    let random = [0, 1, 2, 3].map(|position| Public::new(&SEED).at(position));
    let largest = (Q - 1) as f64;
    let mut strip = Aligned::<Strip>::zeroed(1);
    strip[0] = from_fn(|i| {
        let [a, b, c, d] = random.each_ref().map(|poly| poly[i] as f64);
        let signs =
            [1, 2, random[0][i] % 4].map(|bits| [1.0, -1.0][(i as u64 & bits).min(1) as usize]);
        let [e, f, g] = signs.map(|sign| sign * largest);
        [a, -b, c - d, largest, e, f, g, (Q / 2) as f64]
    });
    strip
}

/// The residues in one lane, which must be whole numbers of at most `bound` times q.
fn lane(strip: &Strip, lane: usize, bound: f64) -> Poly {
    from_fn(|i| {
        let x = strip[i][lane];
        assert!(x.abs() <= bound * Q as f64 && x.fract() == 0.0, "{x}");
        residue(x)
    })
}

#[test]
fn transforms_equal_the_librarys() {
    for kernel in Kernel::available() {
        let (before, mut values, mut sums) = (example(), example(), example());
        kernel.apply(Step::Transform, &mut values[0]);
        kernel.apply(Step::SumPowers, &mut sums[0]);
        for index in 0..LANES {
            let [mut forward, mut backward] = [lane(&before[0], index, 1.0); 2];
            PLAN.fwd(&mut forward);
            assert!(lane(&values[0], index, 2.3) == forward, "{kernel:?}");
            // The inverse transform sums the powers of each root's inverse.
            backward.reverse();
            PLAN.inv(&mut backward);
            assert!(lane(&sums[0], index, 0.8) == backward, "{kernel:?}");
        }
    }
}

#[test]
fn products_of_transformed_bytes_are_added_exactly() {
    let random = random_bytes(2, 6 * N);
    let byte = |i: usize, lane: usize| random.get(lane * N + i).copied();
    let bytes = &from_fn(|i| from_fn(|lane| byte(i, lane).unwrap_or(0x7F + lane as u8 % 2)));
    let mut times = Public::new(&SEED).at(7);
    times[..4].copy_from_slice(&[0, 1, Q / 2, Q / 2 + 1]);
    let factors = &from_fn(|i| Factor {
        position: i * 3 % N,
        times: ring::centre(times[i]) as f64,
    });
    for kernel in Kernel::available() {
        let (before, mut sums, mut scratch) = (example(), example(), example());
        let step = Step::AddProducts {
            bytes,
            factors,
            scratch: &mut scratch[0],
        };
        kernel.apply(step, &mut sums[0]);
        for index in 0..LANES {
            let mut values: Poly = bytes.map(|line| ring::lift((line[index] as i8).into()));
            PLAN.fwd(&mut values);
            let start = lane(&before[0], index, 1.0);
            let expected = from_fn(|i| (start[i] + ring::mul(values[i * 3 % N], times[i])) % Q);
            assert!(lane(&sums[0], index, 0.51) == expected, "{kernel:?}");
        }
    }
}
