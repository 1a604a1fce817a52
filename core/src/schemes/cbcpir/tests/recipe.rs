//! The paper's literal recipe, in scalar arithmetic over F_(q^s), as the oracle.

use super::{Database, small_codes};
use crate::{
    SecretRng,
    math::field::{Field, P32, pack_wire, wire_bytes, write_data},
    schemes::{
        Query,
        cbcpir::{
            BaseField, Params, Variant, encode::Masks, matrix::Matrix, querier, secrets::Secrets,
            with_field,
        },
    },
};

type Vector<F> = Vec<<F as Field>::Symbol>;

fn uniform<F: Field>(length: usize, rng: &mut SecretRng) -> Vector<F> {
    Matrix::<F>::uniform(1, length, rng).symbols().to_vec()
}

fn zip_with<S: Copy>(a: &[S], b: &[S], op: fn(S, S) -> S) -> Vec<S> {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(&a, &b)| op(a, b)).collect()
}

/// `Σ weights[r] · matrix[first + r]` over F_q.
fn combine<F: Field>(weights: &[F::Symbol], matrix: &Matrix<F>, first: usize) -> Vector<F> {
    let mut sum = vec![F::Symbol::default(); matrix.width()];
    for (r, &weight) in weights.iter().enumerate() {
        for (sum, &entry) in sum.iter_mut().zip(matrix.row(first + r)) {
            *sum = F::add(*sum, F::mul(weight, entry));
        }
    }
    sum
}

/// One half, by the paper. Words are `n` elements of `s` coefficients.
struct Literal<F: Field> {
    secrets: Secrets<F>,
    gamma_inverse: Matrix<F>,
    delta_inverse: Matrix<F>,
}

impl<F: Field> Literal<F> {
    fn new(secrets: Secrets<F>) -> Self {
        Self {
            gamma_inverse: secrets.gamma.inverse(),
            delta_inverse: secrets.delta.inverse(),
            secrets,
        }
    }

    /// The codeword that has the elements of `word` on the information set.
    fn codeword(&self, word: &[F::Symbol]) -> Vector<F> {
        let Secrets {
            params,
            modulus,
            positions,
            redundancy,
            ..
        } = &self.secrets;
        let (s, (information_set, others)) = (params.s(), positions.split_at(params.k()));
        let mut codeword = vec![vec![F::Symbol::default(); s]; params.n()];
        for (r, &position) in information_set.iter().enumerate() {
            let message = &word[position * s..][..s];
            codeword[position] = message.to_vec();
            for (&other, entry) in others.iter().zip(redundancy.row(r).chunks(s)) {
                codeword[other] = zip_with(&codeword[other], &modulus.mul(message, entry), F::add);
            }
        }
        codeword.concat()
    }

    /// φ: the word off the information set with these coordinates in `span` of Γ from `first` on.
    fn embed(&self, coordinates: &[F::Symbol], first: usize, span: usize) -> Vector<F> {
        let Secrets {
            params,
            positions,
            gamma,
            ..
        } = &self.secrets;
        let mut word = vec![vec![F::Symbol::default(); params.s()]; params.n()];
        for (&position, element) in positions[params.k()..].iter().zip(coordinates.chunks(span)) {
            word[position] = combine(element, gamma, first);
        }
        word.concat()
    }

    /// A row of `D + E + selector·Δ`.
    fn query_row(&self, selector: &[F::Symbol], rng: &mut SecretRng) -> Vector<F> {
        let params = self.secrets.params;
        let (s, v) = (params.s(), params.v());
        let d = self.codeword(&uniform::<F>(params.half_width(), rng));
        let e = self.embed(&uniform::<F>((params.n() - params.k()) * v, rng), 0, v);
        let signal = self.embed(&combine(selector, &self.secrets.delta, 0), v, s - v);
        zip_with(&zip_with(&d, &e, F::add), &signal, F::add)
    }

    /// Erasure decoding, the projection on W, and the inverse of Δ.
    fn recover(&self, word: &[F::Symbol]) -> Vector<F> {
        let params = self.secrets.params;
        let error = zip_with(word, &self.codeword(word), F::sub);
        let mut in_w = Vec::new();
        for &position in &self.secrets.positions[params.k()..] {
            let element = &error[position * params.s()..][..params.s()];
            in_w.extend(&combine(element, &self.gamma_inverse, 0)[params.v()..]);
        }
        combine(&in_w, &self.delta_inverse, 0)
    }
}

/// The paper's client, with the secrets that the real one draws from the same generator.
struct Paper<F: Field> {
    halves: Vec<Literal<F>>,
    masks: Masks<F>,
    wanted: usize,
}

impl<F: Field> Paper<F> {
    fn replay(params: Params, variant: Variant, columns: u64, wanted: u64, seed: u64) -> Self {
        let rng = &mut SecretRng::insecure_from_seed(seed);
        let draw = |_| Literal::new(Secrets::draw(params, &mut rng.fork()));
        Self {
            halves: (0..variant.halves()).map(draw).collect(),
            masks: Masks::draw(params, variant, columns, rng),
            wanted: wanted as usize,
        }
    }

    /// Row `r` of the selector of `half` for column `j`.
    fn selector(&self, half: usize, j: usize, r: usize) -> Vector<F> {
        let mut row = self.masks.block(j).row(r).to_vec();
        if half + 1 == self.halves.len() && j == self.wanted {
            row[r] = F::add(row[r], F::ONE);
        }
        row
    }

    fn query(&self, columns: usize, rng: &mut SecretRng) -> Query {
        let delta = self.masks.params.delta();
        let mut query = Query::default();
        for at in 0..columns * delta {
            let mut row = Vec::new();
            for (h, half) in self.halves.iter().enumerate() {
                row.extend(half.query_row(&self.selector(h, at / delta, at % delta), rng));
            }
            let mut packed = vec![0; wire_bytes::<F>(row.len())];
            pack_wire::<F>(&row, &mut packed);
            query.columns.extend(packed);
        }
        query
    }

    /// R₁ and R₂ for each row of an answer or a query.
    fn recover(&self, bytes: &[u8]) -> Vec<Vec<Vector<F>>> {
        let half_width = self.masks.params.half_width();
        let matrix = Matrix::<F>::from_wire(bytes, self.halves.len() * half_width).unwrap();
        let recover = |r| {
            let words = self.halves.iter().zip(matrix.row(r).chunks(half_width));
            words.map(|(half, word)| half.recover(word)).collect()
        };
        (0..matrix.height()).map(recover).collect()
    }
}

fn agrees_in_both_directions<F: Field>(params: Params, variant: Variant, columns: u64, seed: u64) {
    let (wanted, halves, delta) = (seed % columns, variant.halves(), params.delta());
    let context = format!("{params} {variant}");
    let rng = &mut SecretRng::insecure_from_seed(!seed);
    let data = Database::random(columns as usize, 1001, rng);
    let expected = &data.0[wanted as usize];
    let paper = Paper::<F>::replay(params, variant, columns, wanted, seed);
    let same_seed = &mut SecretRng::insecure_from_seed(seed);
    let (query, secret) = querier(params, variant).query(columns, wanted, same_seed);

    for (at, row) in paper.recover(&query.columns).iter().enumerate() {
        for (h, selector) in row.iter().enumerate() {
            assert_eq!(
                *selector,
                paper.selector(h, at / delta, at % delta),
                "{context}"
            );
        }
    }
    let rows = paper.recover(&data.answer(params, halves, &query));
    let symbols = rows.iter().flat_map(|row| match &row[..] {
        [r1, r2] => zip_with(r2, r1, F::sub),
        hhw => hhw.concat(),
    });
    let recovered = write_data::<F>(&symbols.collect::<Vec<_>>());
    assert_eq!(recovered[..1001], expected[..], "{context}");

    let answer = data.answer(params, halves, &paper.query(columns as usize, rng));
    assert_eq!(
        secret.decode(&answer, 0..1001).unwrap(),
        *expected,
        "{context}"
    );
}

#[test]
fn every_field_and_variant_agrees_with_the_papers_recipe_in_both_directions() {
    for field in BaseField::ALL {
        for variant in Variant::ALL {
            for (seed, params) in (0..).zip(small_codes(field)) {
                with_field!(field, F => agrees_in_both_directions::<F>(params, variant, 3, seed));
            }
        }
    }
}

#[test]
fn the_default_set_agrees_with_the_papers_recipe_in_both_directions() {
    agrees_in_both_directions::<P32>(Params::default(), Variant::Scrambled, 2, 1);
}

/// Recovering ignores D and E, so only this shows that a query has them in full.
#[test]
fn a_half_has_all_the_rank_that_codewords_and_noise_give_it() {
    for params in BaseField::ALL.map(|field| small_codes(field)[2]) {
        let rng = &mut SecretRng::insecure_from_seed(5);
        let (query, _) = querier(params, Variant::Hhw).query(5, 0, rng);
        let others = &query.columns[query.columns.len() / 5..];
        let ranks = with_field!(params.field(), F => [&query.columns[..], others].map(|bytes| {
            Matrix::<F>::from_wire(bytes, params.half_width()).unwrap().rank()
        }));
        assert_eq!(
            ranks,
            [params.half_width(), params.half_width() - params.delta()]
        );
    }
}
