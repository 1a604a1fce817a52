//! The builder's choice of slot and block sizes.

use std::ops::RangeInclusive;

use rayon::prelude::*;

use super::{BuiltWith, slot::slot_overhead};
use crate::{Layout, LayoutError, schemes::packed};

const USUAL_SLOT_SIZE: u64 = 32 << 10;
const USUAL_BLOCKS: u64 = 64;
const SMALL_BLOCK: u64 = 1 << 20;
const LARGE_BLOCK: u64 = 1 << 30;

/// Data that cannot be laid out as asked.
#[derive(Debug, thiserror::Error)]
pub enum SizingError {
    /// There are no records, or they have no bytes.
    #[error("a database needs at least one record, of at least one byte")]
    Empty,
    /// The slots asked for cannot hold the largest entry.
    #[error(
        "a slot of {given} bytes cannot hold the largest entry; use at least {needed} as --slot-size"
    )]
    SlotTooSmall {
        /// The size asked for.
        given: u64,
        /// The least size that would do.
        needed: u64,
    },
    /// No slot can hold the largest entry.
    #[error(
        "an entry of {0} bytes does not fit the largest slot, which is 1 GiB with its checksum"
    )]
    EntryTooLarge(u64),
    /// The sizes are past a limit of every table.
    #[error(transparent)]
    Layout(#[from] LayoutError),
}

/// The layout that the builder gives to `count` records of `record_size` bytes.
pub fn record_layout(
    count: u64,
    record_size: u64,
    options: &BuiltWith,
) -> Result<Layout, SizingError> {
    let slots = |room: u64| Ok(count.div_ceil(room / record_size));
    choose_layout(
        count.saturating_mul(record_size),
        record_size,
        slots,
        options,
    )
}

/// Lays out `bytes` of entries, the `largest` of which must fit one slot. `slots` counts the slots
/// that they fill if each has so much room. The sizes that `options` leave open are chosen.
pub fn choose_layout<E: From<SizingError> + Send>(
    bytes: u64,
    largest: u64,
    slots: impl Fn(u64) -> Result<u64, E> + Sync,
    options: &BuiltWith,
) -> Result<Layout, E> {
    if bytes == 0 {
        return Err(SizingError::Empty.into());
    }
    if let Some(given) = options.slot_size {
        Layout::new(1, given, 1).map_err(SizingError::from)?;
    }
    // A proof's length depends on the slots of a block, so those are then chosen first, from an estimate.
    let early_block_slots = || {
        let usual = aligned(largest.min(Layout::MAX_SLOT_SIZE)).max(Aim::of(bytes, options).size);
        let slot_size = options.slot_size.unwrap_or(usual);
        usual_block_slots(bytes.div_ceil(slot_size), slot_size)
    };
    let block_slots = (options.block_slots).or_else(|| options.has_proofs.then(early_block_slots));
    let overhead = slot_overhead(block_slots.unwrap_or(1), options.has_proofs);
    if largest > Layout::MAX_SLOT_SIZE - overhead {
        return Err(SizingError::EntryTooLarge(largest).into());
    }
    let (needed, slots) = (aligned(largest + overhead), |size| slots(size - overhead));
    let (slot_size, slots) = match options.slot_size {
        Some(given) if given < needed => {
            return Err(SizingError::SlotTooSmall { given, needed }.into());
        }
        Some(given) => (given, slots(given)?),
        None => Aim::of(bytes, options).nearest(needed, slots)?,
    };
    let block_slots = block_slots.unwrap_or_else(|| usual_block_slots(slots, slot_size));
    Ok(Layout::new(slots, slot_size, block_slots).map_err(SizingError::from)?)
}

fn aligned(bytes: u64) -> u64 {
    bytes.next_multiple_of(Layout::SLOT_ALIGN)
}

/// The slot size that a table should have, if that wastes little.
struct Aim {
    size: u64,
    /// The sizes to try.
    range: RangeInclusive<u64>,
    /// A table may be larger than the smallest by one part in so many.
    tolerance: u64,
}

impl Aim {
    fn of(bytes: u64, options: &BuiltWith) -> Self {
        // The side of a square database, where query and answer balance.
        let size = aligned(bytes.isqrt()).min(USUAL_SLOT_SIZE);
        // A slot that wastes a little less is not worth a table without packing.
        let largest = aligned(size * 3 / 2).min(packed::longest_column(bytes));
        match options.prepare.get(packed::Batch::NOUN) {
            // A batch returns a slot from every bucket in every pass.
            Some(true) => Self {
                size: Layout::SLOT_ALIGN,
                range: Layout::SLOT_ALIGN..=size.min(largest),
                tolerance: 8,
            },
            _ => Self {
                size,
                range: aligned(size * 3 / 4)..=largest,
                tolerance: 50,
            },
        }
    }

    /// The nearest size of at least `needed` bytes that is within the tolerance, and its count of slots.
    fn nearest<E: Send>(
        &self,
        needed: u64,
        slots: impl Fn(u64) -> Result<u64, E> + Sync,
    ) -> Result<(u64, u64), E> {
        let sizes = needed.max(*self.range.start())..=needed.max(*self.range.end());
        let sizes: Vec<_> = sizes.step_by(Layout::SLOT_ALIGN as usize).collect();
        let counted = sizes.into_par_iter().map(|size| Ok((size, slots(size)?)));
        let mut choices = counted.collect::<Result<Vec<_>, E>>()?;
        let total = |&(size, slots): &(u64, u64)| size.saturating_mul(slots);
        let least = choices.iter().map(total).fold(u64::MAX, u64::min);
        let is_wasteful = |choice| total(&choice) - least > least / self.tolerance;
        choices.sort_by_key(|&choice| (is_wasteful(choice), choice.0.abs_diff(self.size)));
        Ok(choices[0])
    }
}

fn usual_block_slots(slots: u64, slot_size: u64) -> u64 {
    let fewest = SMALL_BLOCK.div_ceil(slot_size).next_power_of_two();
    let most = 1 << (LARGE_BLOCK / slot_size).ilog2();
    let even = slots.div_ceil(USUAL_BLOCKS).next_power_of_two();
    let whole = slots.checked_next_power_of_two().unwrap_or(most);
    even.clamp(fewest, most).min(whole)
}
