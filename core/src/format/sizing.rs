//! The builder's choice of slot and block sizes.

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
        let usual = aligned(largest.min(Layout::MAX_SLOT_SIZE)).max(usual_slot_size(bytes));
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
        None => least_wasteful(bytes, needed, slots)?,
    };
    let block_slots = block_slots.unwrap_or_else(|| usual_block_slots(slots, slot_size));
    Ok(Layout::new(slots, slot_size, block_slots).map_err(SizingError::from)?)
}

/// The side of a square database, where query and answer balance, up to 32 KiB.
fn usual_slot_size(bytes: u64) -> u64 {
    aligned(bytes.isqrt()).min(USUAL_SLOT_SIZE)
}

fn aligned(bytes: u64) -> u64 {
    bytes.next_multiple_of(Layout::SLOT_ALIGN)
}

/// The slot size, and its count of slots, nearest the usual among those within 2% of the least waste.
fn least_wasteful<E: Send>(
    bytes: u64,
    needed: u64,
    slots: impl Fn(u64) -> Result<u64, E> + Sync,
) -> Result<(u64, u64), E> {
    let target = usual_slot_size(bytes);
    // A slot that wastes a little less is not worth a table without packing.
    let largest = aligned(target * 3 / 2).min(packed::longest_column(bytes));
    let sizes = aligned(target * 3 / 4).max(needed)..=largest.max(needed);
    let sizes: Vec<_> = sizes.step_by(Layout::SLOT_ALIGN as usize).collect();
    let counted = sizes.into_par_iter().map(|size| Ok((size, slots(size)?)));
    let mut choices = counted.collect::<Result<Vec<_>, E>>()?;
    let total = |&(size, slots): &(u64, u64)| size.saturating_mul(slots);
    let least = choices.iter().map(total).fold(u64::MAX, u64::min);
    choices.sort_by_key(|choice| {
        (
            total(choice) - least > least / 50,
            choice.0.abs_diff(target),
        )
    });
    Ok(choices[0])
}

fn usual_block_slots(slots: u64, slot_size: u64) -> u64 {
    let fewest = SMALL_BLOCK.div_ceil(slot_size).next_power_of_two();
    let most = 1 << (LARGE_BLOCK / slot_size).ilog2();
    let even = slots.div_ceil(USUAL_BLOCKS).next_power_of_two();
    let whole = slots.checked_next_power_of_two().unwrap_or(most);
    even.clamp(fewest, most).min(whole)
}
