//! Elimination, irreducible polynomials and masks.

use std::collections::BTreeSet;

use crate::{
    SecretRng,
    math::field::{Field, Gf32, P32, P61},
    schemes::cbcpir::{
        BaseField, Params, Variant, encode::Masks, extension::Modulus, matrix::Matrix, with_field,
    },
};

fn identity<F: Field>(size: usize) -> Matrix<F> {
    Matrix::from_fn(size, size, |r, c| F::from_u64((r == c).into()).unwrap())
}

fn eliminates<F: Field>(height: usize, width: usize, rank: usize, rng: &mut SecretRng) {
    // Each factor has a unit matrix inside, so the rank is exact. The zero columns come first.
    let left = Matrix::<F>::stack(&[Matrix::uniform(height - rank, rank, rng), identity(rank)]);
    let mut right = Matrix::<F>::uniform(rank, width, rng);
    for r in 0..rank {
        right.row_mut(r)[width - rank..].copy_from_slice(identity::<F>(rank).row(r));
        right.row_mut(r)[..(width - rank) / 2].fill(Default::default());
    }
    let matrix = left.times(&right);
    let mut echelon = matrix.echelon();
    assert_eq!(
        (echelon.pivots.len(), echelon.free.len()),
        (rank, width - rank)
    );
    if rank < width {
        echelon.rest.negate();
        let rebuilt = matrix
            .select(0..height, &echelon.pivots)
            .times(&echelon.rest);
        assert_eq!(
            rebuilt.symbols(),
            matrix.select(0..height, &echelon.free).symbols()
        );
    }
}

#[test]
fn elimination_finds_the_rank_and_spans_the_rows() {
    let rng = &mut SecretRng::insecure_from_seed(1);
    for field in BaseField::ALL {
        for (height, width, rank) in [(1, 1, 1), (9, 4, 4), (4, 9, 4), (37, 53, 1), (70, 65, 33)] {
            with_field!(field, F => eliminates::<F>(height, width, rank, rng));
        }
    }
    assert_eq!(Matrix::<P32>::zero(5, 7).rank(), 0);
}

#[test]
fn rows_of_full_rank_deeper_than_one_panel_are_spanned() {
    let matrix = Matrix::<Gf32>::uniform(2100, 2110, &mut SecretRng::insecure_from_seed(4));
    let mut echelon = matrix.echelon();
    assert_eq!(echelon.free.len(), 10);
    echelon.rest.negate();
    let rebuilt = matrix.select(0..2100, &echelon.pivots).times(&echelon.rest);
    assert!(rebuilt.symbols() == matrix.select(0..2100, &echelon.free).symbols());
}

#[test]
fn a_matrix_times_its_inverse_is_the_identity() {
    let rng = &mut SecretRng::insecure_from_seed(2);
    let mut matrix = Matrix::<P61>::uniform(41, 41, rng);
    matrix.row_mut(0)[..40].fill(0);
    assert_eq!(
        matrix.times(&matrix.inverse()).symbols(),
        identity::<P61>(41).symbols()
    );
}

#[test]
fn the_irreducible_polynomials_are_as_many_as_gauss_counted() {
    for (s, expected) in [(2, (32 * 32 - 32) / 2), (3, (32 * 32 * 32 - 32) / 3)] {
        let irreducible = (0..1u64 << (5 * s)).filter(|bits| {
            let low = (0..s).map(|c| Gf32::from_u64(bits >> (5 * c) & 31).unwrap());
            Modulus::<Gf32> { low: low.collect() }.is_irreducible()
        });
        assert_eq!(irreducible.count(), expected);
    }
}

#[test]
fn a_product_of_quadratics_is_reducible_though_it_has_no_root() {
    // Both primes are 3 modulo 4, so x² + 1 and x² + 4 are irreducible.
    assert!(Modulus::<P32> { low: vec![1, 0] }.is_irreducible());
    assert!(Modulus::<P61> { low: vec![4, 0] }.is_irreducible());
    assert!(
        !Modulus::<P32> {
            low: vec![4, 0, 5, 0]
        }
        .is_irreducible()
    );
    assert!(
        !Modulus::<P61> {
            low: vec![4, 0, 5, 0]
        }
        .is_irreducible()
    );
}

#[test]
fn beta_avoids_zero_and_minus_one_while_s_takes_every_value() {
    let params = Params::new(BaseField::Gf32, 2, 1, 2, 1).unwrap();
    for (variant, least) in [(Variant::Beta, 2), (Variant::Scrambled, 0)] {
        let rng = &mut SecretRng::insecure_from_seed(3);
        let masks = Masks::<Gf32>::draw(params, variant, 1000, rng);
        let seen: BTreeSet<_> = (0..1000).map(|j| masks.block(j).symbols()[0]).collect();
        assert_eq!(seen, (least..32).collect());
    }
}
