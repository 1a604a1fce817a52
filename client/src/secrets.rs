//! What turns an answer back into bytes.

use std::{ops::Range, sync::Arc};

use cbpir_core::{
    cbcpir::{HalfSecret, MaskAnswer, SplitSecret},
    plan::Plan,
    scheme::{SchemeError, Secret},
};

pub(crate) enum Secrets {
    /// One secret for each round.
    Rounds(Vec<Box<dyn Secret>>),
    TwoOperators(SplitSecret),
    Amortized(HalfSecret, Arc<MaskAnswer>),
}

impl Secrets {
    /// Peels the rounds from the last to the first, and of each only the rows that hold `slot`.
    pub(crate) fn decode(
        self,
        plan: &Plan,
        slot: u64,
        answer: &[u8],
        mask: &[u8],
    ) -> Result<Vec<u8>, SchemeError> {
        let (sizes, slot_size) = (plan.sizes(), plan.layout().slot_size());
        let start = slot % plan.shape().group * slot_size;
        let mut bytes = start..start + slot_size;
        let mut wanted: Vec<Range<u64>> = Vec::new();
        for _ in plan.rounds() {
            let (rows, row) = (sizes.rows_of(&bytes), sizes.answer_row as u64);
            wanted.push(std::mem::replace(
                &mut bytes,
                rows.start * row..rows.end * row,
            ));
        }
        let rows = bytes.start as usize..bytes.end as usize;
        match self {
            Self::Rounds(secrets) => (secrets.into_iter().zip(wanted))
                .try_rfold(answer[rows].to_vec(), |rows, (secret, bytes)| {
                    secret.decode(&rows, bytes)
                }),
            Self::TwoOperators(secret) => {
                secret.decode(&mask[rows.clone()], &answer[rows], wanted.remove(0))
            }
            Self::Amortized(secret, mask) => secret.decode(&answer[rows], wanted.remove(0), &mask),
        }
    }
}
