//! Gives each wanted slot a seat in one of its two buckets, and bounds the chance that none is left.

use std::{collections::BTreeMap, f64::consts::LN_2};

use super::{PARTITIONS, deal::Deal};
use crate::math::noise::MAX_FAILURE_LOG2;

/// The pass that asks for a slot, and the bucket that it asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seat {
    /// Counted over both partitions.
    pub(super) pass: usize,
    pub(super) bucket: usize,
}

/// A seat for as many of `slots` as can have one. Equal slots share theirs.
pub(super) fn seat(buckets: u64, passes: u64, slots: &[u64]) -> Vec<Option<Seat>> {
    let (deal, buckets, passes) = (Deal::new(buckets), buckets as usize, passes as usize);
    let choices = |&slot: &u64| (slot, deal.buckets_of(slot));
    let choices: BTreeMap<_, _> = slots.iter().map(choices).collect();
    let mut buckets = [(); PARTITIONS].map(|()| vec![Bucket::default(); buckets]);
    for (&slot, &choices) in &choices {
        admit(&mut buckets, passes, Guest { slot, choices });
    }
    let mut seats = BTreeMap::new();
    for (partition, buckets) in buckets.iter().enumerate() {
        for (bucket, Bucket { guests, .. }) in buckets.iter().enumerate() {
            for (pass, guest) in (partition * passes..).zip(guests) {
                seats.insert(guest.slot, Seat { pass, bucket });
            }
        }
    }
    slots.iter().map(|slot| seats.get(slot).copied()).collect()
}

#[derive(Clone, Copy)]
struct Guest {
    slot: u64,
    /// Its bucket in each partition.
    choices: [usize; PARTITIONS],
}

#[derive(Clone, Default)]
struct Bucket {
    guests: Vec<Guest>,
    /// A bit for each bucket of the other partition that some guest could move to.
    exits: u128,
}

/// Adds the `new` guest to a bucket, if moving others to their second choice can make room. A search for
/// such a chain finds a seat whenever there is one. It looks at each bucket once at most, and at no guest, so
/// that no choice of keys makes it slow enough to time.
fn admit(buckets: &mut [Vec<Bucket>; PARTITIONS], seats: usize, new: Guest) {
    // Each is a partition, a bucket of it, and the place in this list that it was reached from.
    let mut reached = Vec::from([0, 1].map(|side| (side, new.choices[side], None)));
    let mut is_reached = new.choices.map(|bucket| 1u128 << bucket);
    let mut at = 0;
    while let Some(&(side, bucket, _)) = reached.get(at) {
        let Bucket { guests, exits } = &buckets[side][bucket];
        if guests.len() < seats {
            break;
        }
        let mut fresh = exits & !is_reached[1 - side];
        is_reached[1 - side] |= fresh;
        while fresh != 0 {
            reached.push((1 - side, fresh.trailing_zeros() as usize, Some(at)));
            fresh &= fresh - 1;
        }
        at += 1;
    }
    // From the free seat back, each bucket of the chain takes a guest from the one before.
    let mut next = reached.get(at);
    while let Some(&(side, bucket, from)) = next {
        next = from.map(|from| &reached[from]);
        let guest = next.map_or(new, |&(other, before, _)| {
            let guests = &mut buckets[other][before].guests;
            let moving = guests.iter().position(|it| it.choices[side] == bucket);
            guests.swap_remove(moving.expect("the bucket has that exit"))
        });
        let Bucket { guests, exits } = &mut buckets[side][bucket];
        guests.push(guest);
        *exits = guests
            .iter()
            .fold(0, |exits, it| exits | 1 << it.choices[1 - side]);
    }
}

/// The most slots whose [`overflow_log2`] is within the limit.
pub(super) fn most_slots(buckets: u64, passes: u64) -> u64 {
    let counts: Vec<_> = (1..=PARTITIONS as u64 * buckets * passes).collect();
    counts.partition_point(|&slots| overflow_log2(buckets, passes, slots) < MAX_FAILURE_LOG2) as u64
}

/// Bounds log₂ of the probability that some of so many distinct `slots` get no seat. They must be at most
/// as many as there are seats.
///
/// By Hall's theorem, that needs s buckets of one partition and t of the other that are the only choices of more
/// than L·(s + t) slots. Each slot has such choices with probability s·t/B². Slots of different lines are
/// independent, and those of one line keep each other out, so Chernoff's bound holds.
pub(super) fn overflow_log2(buckets: u64, passes: u64, slots: u64) -> f64 {
    let (all, slots) = (buckets as f64, slots as f64);
    let ln_ways = (1..=buckets).scan(0.0, |ln_ways, chosen| {
        *ln_ways += ((all + 1.0 - chosen as f64) / chosen as f64).ln();
        Some((chosen as f64, *ln_ways))
    });
    let ln_ways: Vec<_> = ln_ways.collect();
    let mut sum = 0.0;
    for &(s, ln_ways_of_s) in &ln_ways {
        for &(t, ln_ways_of_t) in &ln_ways {
            let (too_many, p) = (passes as f64 * (s + t) + 1.0, s * t / (all * all));
            if too_many > slots {
                break;
            }
            let term = |count: f64, chance: f64| match count > 0.0 {
                true => count * (chance * slots / count).ln(),
                false => 0.0,
            };
            let ln_tail = match too_many > p * slots {
                true => term(too_many, p) + term(slots - too_many, 1.0 - p),
                false => 0.0,
            };
            sum += (ln_ways_of_s + ln_ways_of_t + ln_tail).exp();
        }
    }
    (sum.ln() / LN_2).min(0.0)
}
