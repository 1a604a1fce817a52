//! The query for many slots, and a ticket for each that decodes it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use rayon::prelude::*;

use super::{
    Batch, PARTITIONS,
    deal::Deal,
    matching::{self, Seat},
    query_bits,
};
use crate::{
    SecretRng,
    math::{
        ring::N,
        ring_secret::{RingSecret, add_noise},
    },
    schemes::{
        Querier, Query, Scheme, SchemeError, Secret, Setup,
        checks::check_size,
        packed::{
            MASK_BYTES, Public, SIZES,
            querier::{decrypt, encrypt_keys, encrypt_words},
            write_columns,
        },
    },
};

/// No line has this number, so a strand that asks for it asks for nothing.
const NO_LINE: u64 = u64::MAX;

/// Makes the queries of batches.
pub struct BatchQuerier {
    batch: Batch,
    setup: Setup,
}

/// The keys to one answer: a secret for each pass.
struct Keys {
    batch: Batch,
    secrets: Vec<RingSecret>,
    masks: Bytes,
}

/// The key to one slot of an answer. The secrets are wiped when the last ticket is used.
pub struct Ticket {
    keys: Arc<Keys>,
    seat: Option<Seat>,
}

impl BatchQuerier {
    /// Fails without the table's `setup`.
    pub fn new(batch: Batch, setup: Option<Setup>) -> Result<Self, SchemeError> {
        Ok(Self {
            batch: batch.check()?,
            setup: Setup::required(setup, batch.name())?,
        })
    }

    /// Asks a table of so many `lines` for `slots`, which may repeat. The query has the same size whatever
    /// they are, also if some find no seat.
    pub fn ask(&self, lines: u64, slots: &[u64], rng: &mut SecretRng) -> (Query, Vec<Ticket>) {
        let seats = matching::seat(self.batch.buckets, self.batch.passes, slots);
        let seated = seats.iter().zip(slots);
        let seated = seated.filter_map(|(seat, slot)| Some(((*seat)?, slot / self.batch.buckets)));
        let (query, keys) = self.encrypt(lines, seated, rng);
        let keys = Arc::new(keys);
        let ticket = |seat| Ticket {
            keys: keys.clone(),
            seat,
        };
        (query, seats.into_iter().map(ticket).collect())
    }

    /// Asks at each seat for its line.
    fn encrypt(
        &self,
        lines: u64,
        seated: impl Iterator<Item = (Seat, u64)>,
        rng: &mut SecretRng,
    ) -> (Query, Keys) {
        let (batch, seed) = (self.batch, &self.setup.seed);
        let buckets = batch.buckets as usize;
        let mut wanted = vec![NO_LINE; batch.strands()];
        for (Seat { pass, bucket }, line) in seated {
            wanted[pass * buckets + bucket] = line;
        }
        let secrets = Vec::from_iter((0..batch.all_passes()).map(|_| RingSecret::draw(rng)));
        let (public, bits) = (Public::new(seed), query_bits(lines));
        let keys = |secret| encrypt_keys(&public, secret, |key| add_noise(key, rng));
        let head = secrets.iter().flat_map(keys).collect();
        // Borrowed by the tasks, since a generator that is moved leaves its key behind unwiped.
        let mut rngs: Vec<_> = wanted.iter().map(|_| rng.fork()).collect();
        let strands = rngs.par_iter_mut().enumerate().map(|(strand, rng)| {
            let public = Public::of_bucket(seed, strand % buckets);
            let secret = &secrets[strand / buckets];
            encrypt_words(&public, secret, bits, lines, wanted[strand], rng)
        });
        let columns = interleave(bits, &strands.collect::<Vec<_>>());
        let keys = Keys {
            batch,
            secrets,
            masks: self.setup.download.clone(),
        };
        (Query { head, columns }, keys)
    }
}

/// Writes the first word of every strand, then the second, and so on. A worker's lines are then one run.
pub(super) fn interleave(bits: usize, strands: &[Vec<u32>]) -> Vec<u8> {
    let of_line = |line| strands.iter().map(move |strand| strand[line]);
    write_columns(bits, (0..strands[0].len()).flat_map(of_line))
}

impl Keys {
    /// The slot at `seat`, from the whole `answer`.
    fn decode(&self, answer: &[u8], Seat { pass, bucket }: Seat) -> Result<Vec<u8>, SchemeError> {
        let (batch, slot_rows) = (self.batch, self.batch.rows_of_a_slot());
        let rows = batch.buckets * slot_rows as u64;
        check_size("the answer", answer, rows * batch.sizes().answer_row as u64)?;
        check_size(
            "the mask",
            &self.masks,
            rows * (PARTITIONS * MASK_BYTES) as u64,
        )?;
        let answer: &[[u8; SIZES.answer_row]] = answer.as_chunks().0;
        let masks: &[[u8; MASK_BYTES]] = self.masks.as_chunks().0;
        let mut slot = vec![0; slot_rows * N];
        for (row, plain) in (bucket * slot_rows..).zip(slot.chunks_mut(N)) {
            let mask = &masks[row * PARTITIONS + pass / batch.passes as usize];
            let encrypted = &answer[row * batch.all_passes() + pass];
            decrypt(&self.secrets[pass], encrypted, mask, plain);
        }
        Ok(slot)
    }
}

impl Ticket {
    /// Recovers its slot from the whole `answer`. It gives nothing if the batch had no seat for the slot,
    /// after the same work.
    pub fn decode(self, answer: &[u8]) -> Result<Option<Vec<u8>>, SchemeError> {
        let any = Seat { pass: 0, bucket: 0 };
        let slot = self.keys.decode(answer, self.seat.unwrap_or(any))?;
        Ok(self.seat.map(|_| slot))
    }
}

/// The key to a query for one whole line, in both partitions. Every row of both goes into that, so servers
/// check their workers with it.
struct WholeLine {
    keys: Keys,
    line: u64,
}

/// Where a query for a whole line asks this `bucket`. Neighbours take different passes, as in a real batch.
fn seat_in_line(batch: Batch, partition: usize, bucket: usize) -> Seat {
    let passes = batch.passes as usize;
    let pass = partition * passes + bucket % passes;
    Seat { pass, bucket }
}

impl Querier for BatchQuerier {
    fn query(&self, lines: u64, line: u64, rng: &mut SecretRng) -> (Query, Box<dyn Secret>) {
        let (batch, buckets) = (self.batch, self.batch.buckets as usize);
        let seat = |number| {
            (
                seat_in_line(batch, number / buckets, number % buckets),
                line,
            )
        };
        let (query, keys) = self.encrypt(lines, (0..PARTITIONS * buckets).map(seat), rng);
        (query, Box::new(WholeLine { keys, line }))
    }
}

impl Secret for WholeLine {
    fn decode(self: Box<Self>, rows: &[u8], bytes: Range<u64>) -> Result<Vec<u8>, SchemeError> {
        let (batch, slot_size) = (self.keys.batch, self.keys.batch.slot_size as usize);
        let mut lines = Vec::new();
        for (partition, hand) in Deal::new(batch.buckets)
            .of_line(self.line)
            .iter()
            .enumerate()
        {
            let mut line = vec![0; batch.buckets as usize * slot_size];
            for (bucket, &place) in hand[..batch.buckets as usize].iter().enumerate() {
                let slot = self
                    .keys
                    .decode(rows, seat_in_line(batch, partition, bucket))?;
                line[usize::from(place) * slot_size..][..slot_size].copy_from_slice(&slot);
            }
            lines.push(line);
        }
        let agreed = lines[0].get(bytes.start as usize..bytes.end as usize);
        let agreed = agreed.filter(|_| lines[0] == lines[1]).map(Vec::from);
        agreed
            .ok_or_else(|| SchemeError::Malformed("the two partitions give different lines".into()))
    }
}
