//! How queries and answers are cut into requests.

use std::{num::NonZeroU64, ops::Range};

use serde::{Deserialize, Serialize};

use super::Plan;
use crate::{Round, wire::QueryPart};

/// A part of a query is short enough to cross a slow uplink before its session idles out.
const QUERY_BYTES: u64 = 1 << 20;

/// A part of a sum has enough rows to keep a worker's threads busy.
const SUM_BYTES: u64 = 4 << 20;

/// With more than this many shares the parts shrink, to a quarter at most, since the coordinator
/// receives one from each at once.
const FULL_SIZE_SHARES: u64 = 4;

/// The size of a session's parts. The last part of a query or an answer may be shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parts {
    /// The columns in a part of a query.
    pub columns: NonZeroU64,
    /// The rows in a part of the answer.
    pub rows: NonZeroU64,
}

impl Parts {
    /// The parts of a sum that one worker is asked for at once, so that it never waits for the
    /// next request.
    pub const IN_FLIGHT: usize = 2;

    /// How far one worker's parts may run ahead of the slowest worker's.
    pub const WINDOW: u64 = 4;

    /// Parts of at most `bytes`, or of one column or row if that is larger.
    pub(super) fn of_at_most(bytes: u64, shares: u32, plan: &Plan) -> Self {
        let sizes = plan.sizes();
        let room = bytes.saturating_sub(sizes.head as u64).min(QUERY_BYTES);
        let columns = match room / sizes.query_column as u64 {
            // Eight columns end on a byte, however many bits each has.
            columns
                if !plan
                    .scanner()
                    .wire_bits(plan.last_round().columns)
                    .is_multiple_of(8) =>
            {
                (columns - columns % 8).max(8)
            }
            columns => columns,
        };
        let sum_bytes =
            (SUM_BYTES * FULL_SIZE_SHARES / u64::from(shares)).clamp(SUM_BYTES / 4, SUM_BYTES);
        let rows = bytes.min(sum_bytes) / sizes.sum_row.max(sizes.answer_row) as u64;
        let tile = sizes.row_tile as u64;
        let rows = if rows > tile {
            rows - rows % tile
        } else {
            rows
        };
        let at_least_one = |n| NonZeroU64::new(n).unwrap_or(NonZeroU64::MIN);
        Self {
            columns: at_least_one(columns),
            rows: at_least_one(rows),
        }
    }

    /// The number of parts in the query of `round`.
    pub fn in_query(&self, round: &Round) -> u64 {
        round.columns.div_ceil(self.columns.get())
    }

    /// The number of parts in the answer of the last `round`.
    pub fn in_answer(&self, round: &Round) -> u64 {
        round.rows.div_ceil(self.rows.get())
    }

    /// The columns of a query's `part`; none if there is no such part.
    pub fn columns_of(&self, round: &Round, part: u64) -> Range<u64> {
        nth(part, self.columns.get(), round.columns)
    }

    /// Cuts the whole `query` of `round`, as the client sends it, into parts that share its bytes.
    pub fn split(
        &self,
        plan: &Plan,
        round: &Round,
        query: &QueryPart,
    ) -> impl Iterator<Item = QueryPart> + use<> {
        let size = plan.wire_bytes(round, self.columns.get());
        let mut rest = query.clone();
        std::iter::from_fn(move || {
            let columns = rest
                .columns
                .split_to(size.min(rest.columns.len() as u64) as usize);
            let head = std::mem::take(&mut rest.head);
            (!columns.is_empty()).then_some(QueryPart { head, columns })
        })
    }

    /// The rows of the answer's `part`; none if there is no such part.
    pub fn rows_of(&self, round: &Round, part: u64) -> Range<u64> {
        nth(part, self.rows.get(), round.rows)
    }
}

fn nth(part: u64, size: u64, total: u64) -> Range<u64> {
    let start = part.saturating_mul(size).min(total);
    start..start.saturating_add(size).min(total)
}
