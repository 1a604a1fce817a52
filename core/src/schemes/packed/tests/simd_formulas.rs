//! Preparing on every level against the four steps as they are written, on coefficients.
//!
//! Step 2 takes N² operations for each byte of a row that is in use, so few are.

use std::array::from_fn;

use super::*;
use crate::{
    math::{byte_scan::words, ring::PLAN},
    schemes::{packed::noise::Norms, tests::random_bytes},
};

const ZERO: Poly = [0; N];

fn times(mut a: Poly, mut b: Poly) -> Poly {
    PLAN.fwd(&mut a);
    PLAN.fwd(&mut b);
    PLAN.mul_assign_normalize(&mut a, &b);
    PLAN.inv(&mut a);
    a
}

fn plus(a: Poly, b: Poly) -> Poly {
    from_fn(|i| ring::add(a[i], b[i]))
}

fn minus(a: Poly, b: Poly) -> Poly {
    from_fn(|i| (a[i] + Q - b[i]) % Q)
}

/// `poly(x^g)·x^shift`.
fn turned(poly: &Poly, g: usize, shift: usize) -> Poly {
    let mut result = ZERO;
    for (i, &x) in poly.iter().enumerate() {
        let power = (i * g + shift) % (2 * N);
        result[power % N] = if power < N { x } else { (Q - x) % Q };
    }
    result
}

fn digit(poly: &Poly) -> Poly {
    poly.map(|x| ring::lift((ring::centre(x) + (1 << 25)).div_euclid(1 << 26)))
}

/// What one switch with the first key switched, and its digits u_g.
struct Switch {
    g: usize,
    from: Poly,
    digits: Poly,
}

struct Literal {
    switches: Vec<Switch>,
    last_digits: Poly,
    exact_mask: Poly,
}

fn literal(columns: &[&[u8]], used: &[usize]) -> Literal {
    let public = Public::new(&SEED);
    let share = |&r: &usize| {
        let mut h = ZERO;
        for (c, piece) in columns.chunks(N).enumerate() {
            let x =
                from_fn(|i| ring::lift(piece.get(i).map_or(0, |column| column[r] as i8).into()));
            h = plus(h, times(turned(&x, 2 * N - 1, 0), public.of_piece(c)));
        }
        PLAN.normalize(&mut h);
        (r, h)
    };
    let shares: Vec<_> = used.iter().map(share).collect();
    let a = |g| (shares.iter()).fold(ZERO, |sum, (r, h)| plus(sum, turned(h, g, *r)));

    let ([w, w_prime], mut switches) = (public.of_keys(), Vec::new());
    let [a_plus, a_minus] = [1, 2 * N - 1].map(|sign| {
        let powers = std::iter::successors(Some(sign), |g| Some(g * 5 % (2 * N)));
        let mut powers: Vec<_> = powers.take(N / 2).collect();
        let mut from = a(powers.pop().unwrap());
        for &g in powers.iter().rev() {
            let digits = digit(&from);
            switches.push(Switch { g, from, digits });
            from = minus(a(g), times(digits, turned(&w, g, 0)));
        }
        from
    });
    let last_digits = digit(&a_minus);
    Literal {
        switches,
        last_digits,
        exact_mask: minus(a_plus, times(last_digits, w_prime)),
    }
}

/// Columns that are random at the `used` bytes and zero elsewhere.
fn sparse(count: usize, used: &[usize]) -> Vec<u8> {
    let mut data = random_bytes(1, count * N);
    let kept: [u8; N] = from_fn(|r| if used.contains(&r) { 0xFF } else { 0 });
    (data.iter_mut().zip(kept.iter().cycle())).for_each(|(byte, kept)| *byte &= kept);
    data
}

#[test]
fn blocks_and_masks_are_those_of_the_formulas() {
    let used = [0, 1, 1030, N - 1];
    let data = sparse(2 * N + 3, &used);
    let columns: Vec<_> = data.chunks(N).collect();
    let literal = literal(&columns, &used);
    let mut kernels = Kernel::available().into_iter();
    let row = Row::prepare(kernels.next().unwrap(), &columns);
    for kernel in kernels {
        let other = Row::prepare(kernel, &columns);
        assert!(
            other.block == row.block && other.mask == row.mask,
            "{kernel:?}"
        );
    }

    let q = u128::from(Q);
    let rounded = |x| ((((u128::from(x) << MASK_BITS) + q / 2) / q) % (1 << MASK_BITS)) as u64;
    let mut mask = ZERO;
    ring::unpack(MASK_BITS, &row.mask, &mut mask);
    assert!(mask == literal.exact_mask.map(rounded));

    assert_eq!(row.block.len(), SIZES.prepared_block);
    let entries: Vec<_> = words(&row.block).map(u32::cast_signed).collect();
    assert!(from_fn::<_, N, _>(|i| ring::lift(entries[N * N + i].into())) == literal.last_digits);
    // Two matrices that agree on a random y are equal.
    let y = Public::new(&SEED).at(99);
    let product: Poly = from_fn(|r| {
        let terms = entries[r * N..].iter().zip(&y);
        let sum: i128 = terms.map(|(&m, &y)| i128::from(m) * i128::from(y)).sum();
        sum.rem_euclid(q as i128) as u64
    });
    let terms = literal.switches.iter();
    let terms = terms.map(|switch| times(switch.digits, turned(&y, switch.g, 0)));
    assert!(product == terms.fold(ZERO, plus));

    // With the mask as it was before rounding, the noise of packing shows by itself.
    let rng = &mut SecretRng::insecure_from_seed(1);
    let unused = (2..1030).chain(1031..N - 1);
    let noise = (0..4).flat_map(|wanted| {
        let (query, key) = row.query(1, wanted, rng);
        let (sum, mut mask) = (row.sum(1, &query), literal.exact_mask);
        key.secret.multiply(&mut mask);
        let sum: Vec<_> = words(&sum).collect();
        let phase = move |r: usize| sum[r].wrapping_sub(ring::switch(mask[r], 32) as u32);
        unused.clone().map(phase).map(in_deltas)
    });
    let variance = Norms::expected().packing_variance();
    assert_agrees("packing", &noise.collect::<Vec<_>>(), variance);
}

/// The builder assumes this, since it does not compile the map from the secret to these errors.
#[test]
fn the_remainders_of_the_digits_stay_within_what_the_builder_assumes() {
    const USED: usize = 5;
    let data = sparse(40, &[USED]);
    let literal = literal(&data.chunks(N).collect::<Vec<_>>(), &[USED]);
    let bytes = [USED, USED + 1, USED + N / 2];
    let mut rows = bytes.map(|_| [0i64; N]);
    for Switch { g, from, digits } in &literal.switches {
        let remainders: [i64; N] =
            from_fn(|i| ring::centre(from[i]) - (ring::centre(digits[i]) << GAMMA_BITS));
        for (row, r) in rows.iter_mut().zip(bytes) {
            // What s_j adds to byte r through the product with τ_5g(s).
            for (j, entry) in row.iter_mut().enumerate() {
                let power = (r + 2 * N - 5 * g * j % (2 * N)) % (2 * N);
                *entry += remainders[power % N] * if power < N { 1 } else { -1 };
            }
        }
    }
    // The two signs mirror each other here. They add up at one byte, and cancel at another.
    for (row, expected) in rows.iter().zip([2.0, 1.0, 0.0]) {
        let squares: f64 = row.iter().map(|&entry| (entry as f64).powi(2)).sum();
        let ratio = squares / Norms::expected().remainders;
        assert!((ratio - expected).abs() < 0.15, "{ratio} for {expected}");
        assert!(squares < Norms::measured(0.0, 0.0).remainders);
    }
}
