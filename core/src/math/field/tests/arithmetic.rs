use super::*;

for_each_field!(the_field_axioms_hold);

fn samples<F: Field>() -> Vec<F::Symbol> {
    let edges = [0, 1, 2, F::ORDER / 2, F::ORDER - 2, F::ORDER - 1];
    let mut samples = random::<F>(24, 1);
    samples.extend(edges.map(|value| F::from_u64(value).unwrap()));
    samples
}

fn the_field_axioms_hold<F: Field>() {
    let (samples, zero) = (samples::<F>(), F::Symbol::default());
    assert_eq!(F::from_u64(F::ORDER), None);
    for &a in &samples {
        assert_eq!(F::mul(a, F::ONE), a);
        assert_eq!(F::mul(a, F::inv(a)), if a == zero { zero } else { F::ONE });
        for &b in &samples {
            assert_eq!(F::sub(F::add(a, b), b), a);
            assert_eq!(F::mul(a, b), F::mul(b, a));
            for &c in &samples {
                assert_eq!(F::mul(F::mul(a, b), c), F::mul(a, F::mul(b, c)));
                assert_eq!(F::mul(a, F::add(b, c)), F::add(F::mul(a, b), F::mul(a, c)));
            }
        }
    }
}

#[test]
fn the_prime_fields_agree_with_integer_arithmetic() {
    fn check<F: Field>() {
        let (samples, q) = (samples::<F>(), u128::from(F::ORDER));
        let int = |symbol| u128::from(F::to_u64(symbol));
        for &a in &samples {
            for &b in &samples {
                assert_eq!(int(F::add(a, b)), (int(a) + int(b)) % q);
                assert_eq!(int(F::sub(a, b)), (int(a) + q - int(b)) % q);
                assert_eq!(int(F::mul(a, b)), int(a) * int(b) % q);
            }
        }
    }
    check::<P32>();
    check::<P61>();
}

#[test]
fn the_binary_fields_have_the_documented_moduli() {
    fn check<F: Field>(modulus: u64) {
        let samples = samples::<F>();
        for (&a, &b) in samples.iter().zip(samples.iter().rev()) {
            let expected = (0..F::WIRE_BITS).rev().fold(0, |sum: u64, bit| {
                let doubled = (sum << 1) ^ ((sum >> (F::WIRE_BITS - 1)) * modulus);
                doubled ^ ((F::to_u64(b) >> bit & 1) * F::to_u64(a))
            });
            assert_eq!(F::to_u64(F::mul(a, b)), expected);
        }
    }
    check::<Gf32>(0x25);
    check::<Gf2x16>(0x1_100b);
    check::<Gf2x32>(0x1_0000_008d);
}

#[test]
fn wide_sums_are_reduced_exactly() {
    fn check<F: prime::Prime>(weights: &[i128]) {
        let words = [
            0,
            1,
            4,
            5,
            0x3333_3332,
            0x3333_3333,
            1 << 29,
            1 << 30,
            (1 << 29) - 1,
        ];
        let words = words.map(|word: u32| [word, !word]).concat();
        for (index, weight) in weights.iter().enumerate() {
            for (&low, &middle) in words.iter().flat_map(|a| words.iter().map(move |b| (a, b))) {
                for top in [0, 1, 255] {
                    let sum = i128::from(top) << 64 | i128::from(middle) << 32 | i128::from(low);
                    let weighed = F::to_u64(F::weigh([low, middle, top], index));
                    assert_eq!(
                        i128::from(weighed),
                        (sum * weight).rem_euclid(F::ORDER.into())
                    );
                }
            }
        }
    }
    check::<P32>(&[1]);
    check::<P61>(&[1 - (1 << 31), 2 - (1 << 31), 1 << 31]);
}
