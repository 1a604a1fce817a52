//! A retrieval that a server makes of its own table, to check its workers.

use std::ops::Range;

use super::secrets::{Answers, Asker, Secrets};
use crate::{
    RandomId,
    plan::Plan,
    schemes::{SchemeError, Setup},
    wire::QueryPart,
};

/// The key to an answer that holds a random group of slots. Every row of the answer goes into that
/// group, so a sum that would spoil any client's slot spoils it too.
pub struct OwnRetrieval {
    plan: Plan,
    slot: u64,
    secrets: Secrets,
}

impl OwnRetrieval {
    /// Makes each round's query, as a client would.
    pub fn new(plan: Plan, setup: Option<Setup>) -> Result<(Self, Vec<QueryPart>), SchemeError> {
        let group = plan.shape().group;
        let whole_groups = (plan.layout().slots() / group).max(1);
        let random = u128::from_le_bytes(*RandomId::generate().as_bytes()) as u64;
        let slot = random % whole_groups * group;
        let asker = Asker::Whole(plan.scheme().scheme().querier(setup)?);
        let (queries, secrets) = asker.ask(&plan, slot).expect("it asks by itself");
        Ok((
            Self {
                plan,
                slot,
                secrets,
            },
            queries.main,
        ))
    }

    /// The block that has the group, and the group's bytes in it.
    pub fn place(&self) -> (u32, Range<u64>) {
        let layout = self.plan.layout();
        let block = (self.slot / layout.block_slots()) as u32;
        let start = self.slot % layout.block_slots() * layout.slot_size();
        let end = start + self.plan.rounds()[0].column_bytes;
        (block, start..end.min(layout.block_bytes(block)))
    }

    /// The bytes that `answer`, which has the plan's size, says are in that place.
    pub fn decode(self, answer: &bytes::Bytes) -> Result<Vec<u8>, SchemeError> {
        let (_, bytes) = self.place();
        let answers = Answers {
            main: answer.clone(),
            second: Default::default(),
        };
        self.secrets
            .peel(&self.plan, 0..bytes.end - bytes.start, &answers)
    }
}
