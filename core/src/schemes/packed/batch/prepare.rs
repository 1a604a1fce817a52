//! Chooses the number of buckets, and prepares each as `packed` prepares a table.

use bytesize::ByteSize;

use super::{Batch, MOST_BUCKETS, PARTITIONS, deal::Deal, load};
use crate::{
    Hash, Layout, Round, Shape,
    math::ring::N,
    schemes::{
        PrepareError, Preparer, Products, SchemeError, Workbench,
        packed::{
            MASK_BYTES,
            noise::Norms,
            prepare::{ALWAYS_ALLOWED, GROWTH, Origin, Rows, only_round},
        },
    },
};

/// Twice the buckets nearly halve a batch's traffic, and double the packing. It may take this many times
/// the table's size.
const TIMES_THE_TABLE: u64 = 16;

/// Beyond this it may take only as much as the table.
const USUAL_LIMIT: u64 = 2 << 30;

pub(super) struct Buckets;

impl Preparer for Buckets {
    fn noun(&self) -> &'static str {
        Batch::NOUN
    }

    fn flag_help(&self) -> &'static str {
        "Also prepare for lookups of many keys at once: far less traffic, for up to 2 GiB more on the \
         workers, or the table's size if that is more"
    }

    fn is_default(&self) -> bool {
        false
    }

    fn shape(&self, layout: &Layout) -> Result<Shape, SchemeError> {
        let table = layout.bytes();
        let packing = |buckets: u64| PARTITIONS as u64 * buckets * layout.slot_size() * GROWTH;
        let limit = USUAL_LIMIT.max(table);
        // The fewest buckets need only keep the limit, since the user has asked for them.
        let generous = (TIMES_THE_TABLE * table).clamp(ALWAYS_ALLOWED, limit);
        let allowed = generous.max(packing(2).min(limit));
        let is_possible = |shape: &Shape| {
            let sized = Batch::each_size(layout, shape).all(|batch| batch.check().is_ok());
            let is_reliable = |round| load(&round).is_reliable(&Norms::roomy());
            sized
                && packing(shape.group) <= allowed
                && only_round(layout, shape).is_ok_and(is_reliable)
        };
        let shapes = (2..=MOST_BUCKETS).map(|buckets| Shape::covering(layout, buckets, &[]));
        shapes.rev().find(is_possible).ok_or_else(|| {
            let (slot, slots) = (ByteSize(layout.slot_size()), layout.block_slots());
            SchemeError::Shape(match packing(2) > limit || slots.is_multiple_of(2) {
                true => format!(
                    "--batch is for small values, and slots of {slot} would need {} of packing",
                    ByteSize(packing(2))
                ),
                false => format!(
                    "--batch cannot divide blocks of {slots} slots into buckets; a table this small \
                     is cheaper to download, and a larger one needs an even --block-slots"
                ),
            })
        })
    }

    fn download_bytes(&self, round: &Round) -> u64 {
        round.rows.saturating_mul((PARTITIONS * MASK_BYTES) as u64)
    }

    fn prepare(
        &self,
        id: Hash,
        layout: &Layout,
        shape: &Shape,
        bench: &mut dyn Workbench,
    ) -> Result<Products, PrepareError> {
        crate::schemes::leave_out_of_wasm();
        let (round, deal) = (only_round(layout, shape)?, Deal::new(shape.group));
        let slot_rows = layout.slot_size() as usize / N;
        // Each row of the answer is prepared for both partitions in turn, which make one block.
        let origin = |number: usize| {
            let (row, partition) = (number / PARTITIONS, number % PARTITIONS);
            (row / slot_rows, row % slot_rows, partition)
        };
        let rows = Rows {
            count: PARTITIONS * round.rows as usize,
            in_a_block: PARTITIONS,
            column_bytes: round.column_bytes as usize,
            load: load(&round),
            origin: Origin {
                bucket: &|number| origin(number).0,
                rows: &|line, numbers| {
                    let hands = deal.of_line(line);
                    let row = |(bucket, row, partition): (usize, usize, usize)| {
                        usize::from(hands[partition][bucket]) * slot_rows + row
                    };
                    numbers.map(origin).map(row).collect()
                },
            },
        };
        rows.prepare("cbpir batch seed v1", id, bench)
    }
}
