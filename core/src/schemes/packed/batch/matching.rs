//! Gives each wanted slot a seat in one of its two buckets, and bounds the chance that none is left.

use std::{
    collections::{BTreeMap, VecDeque},
    f64::consts::LN_2,
};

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
    let choices = |&slot: &u64| {
        let [first, second] = deal.buckets_of(slot);
        (slot, [first, buckets + second])
    };
    let choices: BTreeMap<_, _> = slots.iter().map(choices).collect();
    let mut guests = vec![Vec::new(); PARTITIONS * buckets];
    for (&slot, &choices) in &choices {
        admit(&mut guests, passes, Guest { slot, choices });
    }
    let mut seats = BTreeMap::new();
    for (number, guests) in guests.iter().enumerate() {
        let (first_pass, bucket) = (number / buckets * passes, number % buckets);
        for (pass, guest) in (first_pass..).zip(guests) {
            seats.insert(guest.slot, Seat { pass, bucket });
        }
    }
    slots.iter().map(|slot| seats.get(slot).copied()).collect()
}

#[derive(Clone, Copy)]
struct Guest {
    slot: u64,
    /// Its buckets, counted over both partitions.
    choices: [usize; PARTITIONS],
}

/// Adds the `new` guest to a bucket, if moving others to their second choice can make room. A search
/// for such a chain finds a seat whenever there is one.
fn admit(guests: &mut [Vec<Guest>], seats: usize, new: Guest) {
    /// How a bucket was reached.
    #[derive(Clone, Copy)]
    enum From {
        Outside,
        Seat { bucket: usize, seat: usize },
    }
    let mut reached = vec![None; guests.len()];
    let mut queue = VecDeque::from(new.choices.map(|bucket| (bucket, From::Outside)));
    while let Some((mut bucket, from)) = queue.pop_front() {
        if reached[bucket].is_some() {
            continue;
        }
        reached[bucket] = Some(from);
        if guests[bucket].len() == seats {
            for (
                seat,
                Guest {
                    choices: [a, b], ..
                },
            ) in guests[bucket].iter().enumerate()
            {
                queue.push_back((a + b - bucket, From::Seat { bucket, seat }));
            }
            continue;
        }
        // The new guest goes back along the chain, and changes places with each that must move.
        let mut seat = guests[bucket].len();
        guests[bucket].push(new);
        while let Some(From::Seat { bucket: b, seat: s }) = reached[bucket] {
            guests[bucket][seat] = std::mem::replace(&mut guests[b][s], new);
            (bucket, seat) = (b, s);
        }
        return;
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
