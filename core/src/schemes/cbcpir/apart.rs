//! Halves that travel apart, each to `scanner(params, 1)`: Q₁ once for many Q₂, or Q₁ and Q₂ to two
//! operators.

use std::{any::Any, ops::Range};

use rand::Rng;

use super::{
    Params, Variant, decode::Decoder, encode::Masks, matrix::Matrix, querier::draw_halves,
    with_field,
};
use crate::{
    SecretRng,
    math::field::Field,
    schemes::{Query, SchemeError},
};

/// The S or β of the paper's amortised mode, which sends Q₁ once and reuses its answer.
///
/// **This hides nothing from one operator.** Q₁ beside any Q₂ shows its index, and two Q₂ of one
/// mask show both of theirs even without Q₁. For two operators there is [`split_query`].
pub struct Mask {
    masks: Box<dyn AnyMasks>,
    tag: u64,
}

/// The key to the answer to a mask's Q₁.
pub struct MaskSecret {
    decoder: Box<dyn AnyDecoder>,
    tag: u64,
}

/// R₁: the decoded answer to a mask's Q₁. It holds for one snapshot and shape.
pub struct MaskAnswer {
    minus_r1: Box<dyn Any + Send + Sync>,
    first_row: u64,
    /// Ties the answer to its mask.
    tag: u64,
}

/// The key to the answer to one Q₂.
pub struct HalfSecret(MaskSecret);

/// The key to the two answers to a [`split_query`].
pub struct SplitSecret {
    first: MaskSecret,
    second: HalfSecret,
}

impl Mask {
    /// Draws a mask for so many `columns`, and makes its Q₁.
    pub fn new(
        params: Params,
        variant: Variant,
        columns: u64,
        rng: &mut SecretRng,
    ) -> Result<(Self, Query, MaskSecret), SchemeError> {
        if variant == Variant::Hhw {
            return Err(SchemeError::Parameters(
                "an hhw query has one half, so there is no mask to reuse; use scrambled or beta"
                    .to_owned(),
            ));
        }
        Ok(Self::draw(params, variant, columns, rng))
    }

    fn draw(
        params: Params,
        variant: Variant,
        columns: u64,
        rng: &mut SecretRng,
    ) -> (Self, Query, MaskSecret) {
        crate::schemes::leave_out_of_wasm();
        let masks: Box<dyn AnyMasks> = with_field!(params.field(), F => {
            Box::new(Masks::<F>::draw(params, variant, columns, rng))
        });
        let tag = rng.next_u64();
        let (query, decoder) = masks.half(None, rng);
        (Self { masks, tag }, query, MaskSecret { decoder, tag })
    }

    /// Makes a Q₂ for column `wanted`, with fresh secrets but the same mask, **which leaks it**.
    ///
    /// # Panics
    ///
    /// Unless `wanted` is below the mask's columns.
    pub fn query(&self, wanted: u64, rng: &mut SecretRng) -> (Query, HalfSecret) {
        let (query, decoder) = self.masks.half(Some(wanted), rng);
        let tag = self.tag;
        (query, HalfSecret(MaskSecret { decoder, tag }))
    }
}

impl MaskSecret {
    /// Decodes the whole answer to Q₁.
    pub fn decode(self, answer: &[u8]) -> Result<MaskAnswer, SchemeError> {
        self.decode_from(answer, 0)
    }

    /// Decodes rows of the answer to Q₁, of which the first holds this `byte` of a column.
    fn decode_from(self, rows: &[u8], byte: u64) -> Result<MaskAnswer, SchemeError> {
        self.decoder.mask_answer(rows, byte, self.tag)
    }
}

impl HalfSecret {
    /// Recovers `bytes` of the wanted column from the rows of the answer to Q₂ that
    /// [`Sizes::rows_of`](crate::schemes::Sizes::rows_of) names for them.
    pub fn decode(
        self,
        rows: &[u8],
        bytes: Range<u64>,
        mask: &MaskAnswer,
    ) -> Result<Vec<u8>, SchemeError> {
        self.0.decoder.unmask(rows, bytes, mask, self.0.tag)
    }
}

/// Makes Q₁ and Q₂ of the `scrambled` variant for two operators. Each alone is a uniform matrix,
/// whatever is `wanted`; whoever sees both can read it. The mask is wiped here and never reused.
///
/// # Panics
///
/// Unless `wanted` is below `columns`.
pub fn split_query(
    params: Params,
    columns: u64,
    wanted: u64,
    rng: &mut SecretRng,
) -> (Query, Query, SplitSecret) {
    let (mask, q1, first) = Mask::draw(params, Variant::Scrambled, columns, rng);
    let (q2, second) = mask.query(wanted, rng);
    (q1, q2, SplitSecret { first, second })
}

impl SplitSecret {
    /// Recovers `bytes` of the wanted column from the rows that
    /// [`Sizes::rows_of`](crate::schemes::Sizes::rows_of) names for them, of the answers to Q₁
    /// (`mask_rows`) and to Q₂ (`rows`).
    pub fn decode(
        self,
        mask_rows: &[u8],
        rows: &[u8],
        bytes: Range<u64>,
    ) -> Result<Vec<u8>, SchemeError> {
        if mask_rows.len() != rows.len() {
            return Err(SchemeError::Malformed(format!(
                "the two operators' answers have {} and {} bytes",
                mask_rows.len(),
                rows.len()
            )));
        }
        let mask = self.first.decode_from(mask_rows, bytes.start)?;
        self.second.decode(rows, bytes, &mask)
    }
}

/// [`Masks`] over any field.
trait AnyMasks: Send + Sync {
    fn half(&self, wanted: Option<u64>, rng: &mut SecretRng) -> (Query, Box<dyn AnyDecoder>);
}

impl<F: Field> AnyMasks for Masks<F> {
    fn half(&self, wanted: Option<u64>, rng: &mut SecretRng) -> (Query, Box<dyn AnyDecoder>) {
        let (halves, decoder) = draw_halves::<F>(self.params, &[wanted], rng);
        (self.query(&halves, rng), Box::new(decoder))
    }
}

/// A [`Decoder`] over any field.
trait AnyDecoder: Send + Sync {
    fn mask_answer(&self, rows: &[u8], byte: u64, tag: u64) -> Result<MaskAnswer, SchemeError>;

    fn unmask(
        &self,
        rows: &[u8],
        bytes: Range<u64>,
        mask: &MaskAnswer,
        tag: u64,
    ) -> Result<Vec<u8>, SchemeError>;
}

impl<F: Field> AnyDecoder for Decoder<F> {
    fn mask_answer(&self, rows: &[u8], byte: u64, tag: u64) -> Result<MaskAnswer, SchemeError> {
        Ok(MaskAnswer {
            minus_r1: Box::new(self.symbols(rows)?),
            first_row: self.rows_of(&(byte..byte)).start as u64,
            tag,
        })
    }

    fn unmask(
        &self,
        rows: &[u8],
        bytes: Range<u64>,
        mask: &MaskAnswer,
        tag: u64,
    ) -> Result<Vec<u8>, SchemeError> {
        match mask.minus_r1.downcast_ref::<Matrix<F>>() {
            Some(minus_r1) if mask.tag == tag => {
                self.bytes(rows, bytes, Some((minus_r1, mask.first_row)))
            }
            _ => Err(SchemeError::Malformed(
                "this query was made from another mask than the one that was answered".to_owned(),
            )),
        }
    }
}
