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
