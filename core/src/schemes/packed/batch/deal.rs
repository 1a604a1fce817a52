//! Which slot of each line goes to which bucket.
//!
//! People ask for neighbouring records, or for every hundredth. So each line is shuffled afresh for each
//! partition, from a public stream. The matching then sees any set of slots as a random one.

use std::array;

use super::{MOST_BUCKETS, PARTITIONS};
use crate::math::stream::{STEP, Stream};

/// For each bucket, the place in the line of its slot.
pub(super) type Hand = [u8; MOST_BUCKETS as usize];

pub(super) struct Deal {
    stream: Stream,
    buckets: usize,
}

impl Deal {
    pub(super) fn new(buckets: u64) -> Self {
        Self {
            stream: Stream::new("cbpir v1 batch buckets", &[0; 32]),
            buckets: buckets as usize,
        }
    }

    /// Each partition's shuffle of one `line`, by the method of Fisher and Yates.
    pub(super) fn of_line(&self, line: u64) -> [Hand; PARTITIONS] {
        let mut draws = [[0u32; PARTITIONS]; MOST_BUCKETS as usize];
        let bytes = (self.buckets * size_of_val(&draws[0])).next_multiple_of(STEP);
        self.stream
            .fill(line, 0, &mut bytemuck::cast_slice_mut(&mut draws)[..bytes]);
        array::from_fn(|partition| {
            let mut hand: Hand = array::from_fn(|place| place as u8);
            for (i, draws) in draws[..self.buckets].iter().enumerate() {
                hand.swap(i, draws[partition] as usize % (i + 1));
            }
            hand
        })
    }

    /// The bucket of `slot` in each partition.
    pub(super) fn buckets_of(&self, slot: u64) -> [usize; PARTITIONS] {
        let (line, place) = (slot / self.buckets as u64, slot % self.buckets as u64);
        self.of_line(line).map(|hand| {
            let each = hand[..self.buckets].iter().enumerate();
            each.map(|(bucket, &own)| bucket * usize::from(u64::from(own) == place))
                .sum()
        })
    }
}
