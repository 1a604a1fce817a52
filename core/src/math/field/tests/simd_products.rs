//! Holds the product of every level against the definition.

use std::ops::Range;

use zeroize::Zeroize;

use super::*;
use crate::{
    Simd,
    math::field::driver::{Extent, Method},
    schemes::Column,
};

for_each_field!(
    products_are_right_around_every_tile,
    products_are_right_around_every_block,
    no_sum_overflows_on_extreme_symbols,
    columns_are_read_as_rows_of_delta_symbols,
    empty_products_change_nothing,
    a_wiped_factor_is_zero,
    a_factor_takes_little_more_than_its_wire_size,
);

type Symbols<F> = Vec<<F as Field>::Symbol>;

fn naive<F: Field>(left: &[F::Symbol], right: &[F::Symbol], width: usize, sum: &mut [F::Symbol]) {
    let depth = right.len() / width;
    for (left, sum) in left.chunks(depth).zip(sum.chunks_mut(width)) {
        for (&a, right) in left.iter().zip(right.chunks(width)) {
            for (sum, &b) in sum.iter_mut().zip(right) {
                *sum = F::add(*sum, F::mul(a, b));
            }
        }
    }
}

/// Symbols with a prime period.
fn periodic<F: Field>(count: usize, period: usize) -> Symbols<F> {
    let symbols = random::<F>(period, period as u64).into_iter();
    symbols.cycle().take(count).collect()
}

/// Every level must give the portable sum, and that must be the definition's.
fn check<F: Field>(left: &[F::Symbol], right: &[F::Symbol], width: usize) {
    let depth = right.len() / width;
    let rows = left.len() / depth;
    let start = periodic::<F>(rows * width, 97);
    let product = |simd| {
        let mut sum = start.clone();
        Factor::<F>::new(simd, right, depth, width).multiply_add(left, &mut sum);
        sum
    };
    let portable = product(Simd::PORTABLE);
    for &simd in &Simd::available()[1..] {
        assert!(
            product(simd) == portable,
            "{simd}: {rows} × {depth} × {width}"
        );
    }

    if depth == 1 || rows * depth * width <= 20_000 {
        let mut expected = start;
        naive::<F>(left, right, width, &mut expected);
        return assert!(portable == expected, "{rows} × {depth} × {width}");
    }
    // The definition is too slow for larger shapes, so both sides are taken times a few
    // random columns. A wrong sum survives with a probability of 2⁻³⁰ at most.
    let probes = 30usize.div_ceil(F::DATA_BITS as usize);
    let probe = random::<F>(width * probes, 10);
    let times = |left: &[F::Symbol], right: &[F::Symbol], rows: usize| {
        let mut sum = vec![F::Symbol::default(); rows * probes];
        naive::<F>(left, right, probes, &mut sum);
        sum
    };
    let mut expected = times(&start, &probe, rows);
    naive::<F>(left, &times(right, &probe, depth), probes, &mut expected);
    assert!(
        times(&portable, &probe, rows) == expected,
        "{rows} × {depth} × {width}"
    );
}

fn check_shape<F: Field>(rows: usize, depth: usize, width: usize) {
    check::<F>(
        &periodic::<F>(rows * depth, 1009),
        &periodic::<F>(depth * width, 2003),
        width,
    );
}

fn around(sizes: &[usize]) -> impl Iterator<Item = usize> {
    sizes.iter().flat_map(|&size| size - 1..=size + 1)
}

fn products_are_right_around_every_tile<F: Field>() {
    for rows in around(&[2, 4, 8, F::Method::ROW_STEP]) {
        check_shape::<F>(rows, 19, 5);
    }
    for depth in around(&[2, 4, 8, 16, 64, 256, 512]) {
        check_shape::<F>(5, depth, 3);
    }
    for width in around(&[2, 8, F::Method::PANEL, 2 * F::Method::PANEL]) {
        check_shape::<F>(5, 19, width);
    }
}

fn products_are_right_around_every_block<F: Field>() {
    let Extent {
        rows,
        depth,
        panels,
    } = F::Method::BLOCK;
    let width = panels * F::Method::PANEL;
    around(&[rows]).for_each(|rows| check_shape::<F>(rows, 9, 3));
    around(&[depth]).for_each(|depth| check_shape::<F>(3, depth, 5));
    around(&[width]).for_each(|width| check_shape::<F>(3, 9, width));
    check_shape::<F>(rows + 1, depth + 1, 2);
    check_shape::<F>(rows + 1, 1, width + 1);
    check_shape::<F>(2, depth + 1, width + 1);
}

/// The words whose digits, or whose digits' alternating sums, are the largest.
fn extremes<F: Field>() -> Symbols<F> {
    let words = [
        0xffff_fff8,
        0xffbf_ffff,
        0x003f_f800,
        0xffc0_07ff,
        0x7fff_ffff,
    ];
    let values = words
        .into_iter()
        .chain([F::ORDER - 1, F::ORDER - 1 - (F::ORDER >> 30)]);
    values.filter_map(F::from_u64).collect()
}

fn no_sum_overflows_on_extreme_symbols<F: Field>() {
    let extremes = extremes::<F>();
    for depth in [256, 257, 1024] {
        let rows = extremes.iter().flat_map(|&symbol| vec![symbol; depth]);
        check::<F>(
            &rows.collect::<Vec<_>>(),
            &extremes.repeat(depth),
            extremes.len(),
        );
    }
}

/// Shapes on both sides of each size at which a level is added, with parts that are not full.
fn check_strassen<F: Field>(shapes: &[(usize, usize, usize)]) {
    for &(rows, depth, width) in shapes {
        check_shape::<F>(rows, depth, width);
    }
    let (rows, depth, width) = shapes[0];
    check::<F>(
        &vec![largest::<F>(); rows * depth],
        &vec![largest::<F>(); depth * width],
        width,
    );
}

#[test]
fn one_level_of_strassen_is_right() {
    let shapes = [
        (96, 192, 256),
        (80, 177, 241),
        (81, 177, 241),
        (97, 515, 257),
    ];
    check_strassen::<P32>(&shapes);
    check_strassen::<P61>(&shapes);
}

#[test]
fn two_levels_of_strassen_are_right_in_p32() {
    check_strassen::<P32>(&[(177, 369, 497), (193, 1025, 513)]);
}

#[test]
fn two_levels_of_strassen_are_right_in_p61() {
    check_strassen::<P61>(&[(177, 369, 513)]);
}

fn check_columns<F: Field>(lengths: &[usize], spare: usize, delta: usize, rows: Range<u64>) {
    const WIDTH: usize = 21;
    let bytes = pattern(lengths.iter().sum::<usize>() + 1);
    let mut rest = &bytes[1..];
    let column = |&length: &usize| Column {
        raw: rest.split_off(..length).unwrap(),
        derived: None,
    };
    let columns: Vec<_> = lengths.iter().map(column).collect();
    let depth = columns.len() * delta;
    let right = random::<F>((depth + spare * delta) * WIDTH, 11);
    let mut wire = vec![0; right.len() / WIDTH * wire_bytes::<F>(WIDTH)];
    for (row, out) in right
        .chunks(WIDTH)
        .zip(wire.chunks_mut(wire_bytes::<F>(WIDTH)))
    {
        pack_wire::<F>(row, out);
    }

    let mut left = Vec::new();
    for (row, column) in rows
        .clone()
        .flat_map(|row| columns.iter().map(move |c| (row, c)))
    {
        let symbols = row as usize * delta..(row as usize + 1) * delta;
        left.extend(symbols.map(|i| F::from_u64(value_at(column.raw, F::DATA_BITS, i)).unwrap()));
    }
    let start = random::<F>(rows.clone().count() * WIDTH, 12);
    let mut expected = start.clone();
    naive::<F>(&left, &right[..depth * WIDTH], WIDTH, &mut expected);

    for simd in Simd::available() {
        let factor = Factor::<F>::from_wire(simd, wire.chunks(wire_bytes::<F>(WIDTH)), WIDTH);
        let mut sum = misaligned::<F>(&start);
        factor
            .unwrap()
            .accumulate(&columns, delta, rows.clone(), &mut sum[1..]);
        assert!(sum == misaligned::<F>(&expected), "{simd}: δ = {delta}");
    }
}

fn columns_are_read_as_rows_of_delta_symbols<F: Field>() {
    check_columns::<F>(&[9], 0, 1, 0..20);
    check_columns::<F>(&[500, 0, 37, 500], 2, 7, 3..30);
    check_columns::<F>(&[3000; 11], 1, 101, 2..5);
    check_columns::<F>(&[20_000, 999], 0, 1100, 1..3);
    check_columns::<F>(&[4000, 4000], 3, 2, 5..530);
}

fn empty_products_change_nothing<F: Field>() {
    for simd in Simd::available() {
        let mut sum = [F::ONE; 6];
        let factor = Factor::<F>::new(simd, &[F::ONE; 12], 4, 3);
        factor.accumulate(&[], 2, 0..2, bytemuck::cast_slice_mut(&mut sum));
        factor.multiply_add(&[], &mut []);
        Factor::<F>::new(simd, &[], 0, 3).multiply_add(&[], &mut sum);
        Factor::<F>::new(simd, &[], 3, 0).multiply_add(&sum, &mut []);
        assert_eq!(sum, [F::ONE; 6]);
    }
}

fn a_wiped_factor_is_zero<F: Field>() {
    let mut factor = Factor::<F>::new(Simd::current(), &random::<F>(40 * 70, 13), 40, 70);
    factor.zeroize();
    let mut sum = [F::ONE; 70];
    factor.multiply_add(&random::<F>(40, 14), &mut sum);
    assert_eq!(sum, [F::ONE; 70]);
}

fn a_factor_takes_little_more_than_its_wire_size<F: Field>() {
    assert!(Factor::<F>::bytes(4800, 1000) <= 2 * 4800 * wire_bytes::<F>(1000));
}
