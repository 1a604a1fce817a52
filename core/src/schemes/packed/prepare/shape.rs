//! Which shape to prepare a table for, if any.

use bytesize::ByteSize;

use crate::{
    Layout, Round, Shape,
    math::{byte_scan::WORD, ring::N},
    schemes::{
        SchemeError,
        packed::{
            MASK_BYTES, SIZES,
            noise::{Load, Norms, query_bits},
        },
        prepare::one_round_shapes,
    },
};

/// A table of up to this size costs little more to download than to query.
const DOWNLOADED: u64 = 256 << 10;
/// Packing of this size is allowed however small the table is.
pub(in crate::schemes::packed) const ALWAYS_ALLOWED: u64 = 128 << 20;
/// The bytes of M for each byte of a column.
pub(in crate::schemes::packed) const GROWTH: u64 = (N * WORD) as u64;
/// The lookups that the mask's download is spread over. Longer columns shorten the query, but
/// lengthen the mask and add to the cluster's work, so a small saving does not pay for them.
const LOOKUPS_FOR_A_MASK: u64 = 4;

/// The longest column whose packing is worth keeping, for a table of so many `bytes`.
pub(crate) fn longest_column(bytes: u64) -> u64 {
    bytes.max(ALWAYS_ALLOWED) / GROWTH
}

/// The allowed shape with the least traffic, and of those the one with the smallest mask.
pub(super) fn best(layout: &Layout) -> Result<Shape, SchemeError> {
    let [table, slot] = [layout.bytes(), layout.slot_size()].map(ByteSize);
    if layout.bytes() <= DOWNLOADED {
        return Err(SchemeError::Shape(format!(
            "a table of {table} needs no packing, since it is as cheap to download"
        )));
    }
    let longest = longest_column(layout.bytes());
    if layout.slot_size() > longest {
        let [packing, allowed] = [layout.slot_size() * GROWTH, ALWAYS_ALLOWED].map(ByteSize);
        return Err(SchemeError::Shape(format!(
            "packing for slots of {slot} would take {packing}, more than both the table ({table}) \
             and {allowed}; use smaller slots, or xpir, which needs no packing"
        )));
    }
    let priced = |shape| {
        let round = only_round(layout, &shape).ok()?;
        (round.column_bytes <= longest && Load::of(&round).is_reliable(&Norms::roomy()))
            .then(|| (traffic(&round), shape))
    };
    let shapes = one_round_shapes(layout).filter_map(priced);
    let best = shapes.min_by_key(|(bytes, shape)| (*bytes, shape.group));
    let crowded = "no packing is possible with so many columns; use larger blocks or slots";
    best.map(|(_, shape)| shape)
        .ok_or_else(|| SchemeError::Shape(crowded.into()))
}

/// The bytes of a lookup that depend on the shape.
fn traffic(round: &Round) -> u64 {
    let query = round.columns * query_bits(round.columns) as u64 / 8;
    query + round.answer_bytes + round.rows * MASK_BYTES as u64 / LOOKUPS_FOR_A_MASK
}

/// Fails unless `shape` is one round that the table allows.
pub(in crate::schemes::packed) fn only_round(
    layout: &Layout,
    shape: &Shape,
) -> Result<Round, SchemeError> {
    match shape.rounds(layout, &SIZES).as_deref() {
        Ok(&[round]) => Ok(round),
        Ok(_) => Err(SchemeError::Shape(format!(
            "packed takes one round, not the shape {shape}"
        ))),
        Err(error) => Err(SchemeError::Shape(error.to_string())),
    }
}
