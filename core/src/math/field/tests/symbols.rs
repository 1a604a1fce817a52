use super::*;

for_each_field!(
    data_is_read_lowest_bit_first_and_zero_past_the_end,
    written_data_is_the_data_read,
    a_wire_row_is_packed_lowest_bit_first,
    sums_add_at_any_alignment,
    every_bit_of_a_random_symbol_is_balanced,
);

fn data_is_read_lowest_bit_first_and_zero_past_the_end<F: Field>() {
    for length in [0, 1, 7, 13, 38, 39, 40, 68, 69, 300] {
        let column = pattern(length);
        for (first, count) in (0..18).flat_map(|first| [0, 1, 7, 8, 9, 50].map(|n| (first, n))) {
            let mut out = vec![F::ONE; count];
            read_data::<F>(&column, first as u64, &mut out);
            for (i, &symbol) in out.iter().enumerate() {
                assert_eq!(
                    F::to_u64(symbol),
                    value_at(&column, F::DATA_BITS, first + i)
                );
            }
        }
        let mut out = [F::ONE; 20];
        read_data::<F>(&column, u64::MAX, &mut out);
        assert_eq!(out, [F::Symbol::default(); 20]);
    }
}

fn written_data_is_the_data_read<F: Field>() {
    for count in 0..40 {
        let symbols = random::<F>(count, 2);
        let mut read = vec![F::ONE; count];
        read_data::<F>(&write_data::<F>(&symbols), 0, &mut read);
        for (&written, &read) in symbols.iter().zip(&read) {
            assert_eq!(F::to_u64(read), F::to_u64(written) % (1 << F::DATA_BITS));
        }
    }
}

fn a_wire_row_is_packed_lowest_bit_first<F: Field>() {
    for count in (0..20).chain([255, 256, 257, 600]) {
        for symbols in [random::<F>(count, 3), vec![largest::<F>(); count]] {
            let mut bytes = vec![0xff; wire_bytes::<F>(count)];
            pack_wire::<F>(&symbols, &mut bytes);
            for (i, &symbol) in symbols.iter().chain([&Default::default()]).enumerate() {
                assert_eq!(value_at(&bytes, F::WIRE_BITS, i), F::to_u64(symbol));
            }
            let mut read = vec![F::ONE; count];
            assert_eq!(unpack_wire::<F>(&bytes, &mut read), Ok(()));
            assert_eq!(check_wire::<F>(&bytes, count), Ok(()));
            assert_eq!(read, symbols);
        }
    }
}

fn sums_add_at_any_alignment<F: Field>() {
    let (a, b) = (random::<F>(67, 4), random::<F>(67, 5));
    let mut sum = misaligned::<F>(&a);
    add_sums::<F>(&mut sum[1..], &misaligned::<F>(&b)[1..]).unwrap();
    let expected: Vec<_> = a.iter().zip(&b).map(|(&a, &b)| F::add(a, b)).collect();
    assert_eq!(sum, misaligned::<F>(&expected));
}

fn every_bit_of_a_random_symbol_is_balanced<F: Field>() {
    let symbols = random::<F>(10_000, 6);
    assert!(symbols.iter().all(|&symbol| F::to_u64(symbol) < F::ORDER));
    for bit in 0..F::WIRE_BITS {
        let ones: u64 = symbols.iter().map(|&s| F::to_u64(s) >> bit & 1).sum();
        assert!((4_750..5_250).contains(&ones), "bit {bit}: {ones}");
    }
}

#[test]
fn the_order_itself_is_refused_anywhere_on_the_wire() {
    fn check<F: Field>() {
        for at in [0, 7, 255, 256, 299] {
            let mut symbols = random::<F>(300, 7);
            symbols[at] = bits::narrow(F::ORDER);
            let mut bytes = vec![0; wire_bytes::<F>(300)];
            pack_wire::<F>(&symbols, &mut bytes);
            assert_eq!(check_wire::<F>(&bytes, 300), Err(OutOfRange));
            assert_eq!(unpack_wire::<F>(&bytes, &mut symbols), Err(OutOfRange));
            let factor =
                Factor::<F>::from_wire(crate::Simd::current(), [&bytes[..]].into_iter(), 300);
            assert!(factor.is_err());
        }
    }
    check::<P32>();
    check::<P61>();
}

#[test]
fn a_bad_partial_sum_leaves_the_sum_unchanged() {
    fn check<F: Field>() {
        let mut other = random::<F>(40, 8);
        other[39] = bits::narrow(F::ORDER);
        let mut sum = random::<F>(40, 9);
        let result = add_sums::<F>(
            bytemuck::cast_slice_mut(&mut sum),
            bytemuck::cast_slice(&other),
        );
        assert_eq!((result, sum), (Err(OutOfRange), random::<F>(40, 9)));
    }
    check::<Gf32>();
    check::<P32>();
    check::<P61>();
}
