//! Makes one retrieval's queries, and turns their answers back into a slot.
//!
//! A query is one lookup's, and goes whole to one operator. But a batch has one for many lookups, and in two
//! modes of the CB-cPIR paper its halves travel apart. All that the client does differently for those is here.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use super::error::Error;
use crate::{
    Mode, SecretRng,
    plan::{Plan, PlanError, ShapeChoice},
    schemes::{
        Querier, SchemeError, Secret,
        cbcpir::{
            HalfSecret, Mask, MaskAnswer, MaskSecret, Params, SplitSecret, Variant, split_query,
        },
        packed::{BatchQuerier, Ticket},
    },
    wire::QueryPart,
};

/// It counts as a wrong answer, since the same holds for both: to ask again could show what was wanted.
const OVERFLOW: &str = "the batch had no room for this key, which by chance happens less than once in \
                        2^40 batches, so the server may have arranged it";

/// How a table's queries are made.
pub(super) enum Asker {
    /// One query for each round, all to the main operator.
    Whole(Box<dyn Querier>),
    /// One query for all lookups of a wave.
    Together(BatchQuerier),
    /// Q₂ to the main operator, and Q₁ to the second.
    TwoOperators(Params),
    /// Q₂ alone. Its Q₁ was sent and answered once for the whole batch.
    Amortized(Mask, Arc<MaskAnswer>),
}

/// What one retrieval sends.
pub(super) struct Queries {
    /// For the main operator, one for each round.
    pub(super) main: Vec<QueryPart>,
    /// For the second operator, if there is one.
    pub(super) second: Option<QueryPart>,
}

/// What comes back for [`Queries`].
#[derive(Clone)]
pub(super) struct Answers {
    pub(super) main: Bytes,
    /// Empty unless there is a second operator.
    pub(super) second: Bytes,
}

/// The keys to one retrieval's answers.
pub(super) enum Secrets {
    /// One for each round.
    Rounds(Vec<Box<dyn Secret>>),
    /// To one slot of an answer that many lookups share.
    Together(Ticket),
    TwoOperators(SplitSecret),
    Amortized(HalfSecret, Arc<MaskAnswer>),
}

/// How much of an answer to decrypt.
#[derive(Clone, Copy)]
pub(super) enum Effort {
    /// Only the rows that hold the slot. Their number may differ by one with the slot's place, so
    /// no request may wait for this.
    Least,
    /// The whole group of slots, which takes the same work whichever is wanted.
    Constant,
}

/// Fails if `mode` cannot run in such a `shape`.
pub(super) fn check_mode(mode: &Mode, shape: &ShapeChoice) -> Result<(), Error> {
    let several_rounds = match shape {
        ShapeChoice::Best => false,
        ShapeChoice::Rounds(rounds) => *rounds > 1,
        ShapeChoice::Dims(dims) => dims.len() > 1,
    };
    let reason = match mode {
        Mode::Download if *shape != ShapeChoice::Best => {
            "downloading has no rounds and no dimensions"
        }
        Mode::CbcpirTwoOperators { .. } if several_rounds => {
            "two operators can run one round only: folding the halves apart leaves cross terms"
        }
        Mode::CbcpirAmortizedLeakingIndex { .. } if several_rounds => {
            "amortizing takes one round only: a later round's mask answer differs for each index"
        }
        Mode::CbcpirAmortizedLeakingIndex {
            variant: Variant::Hhw,
            ..
        } => "hhw has no mask to amortize; use the variant beta or scrambled",
        _ => return Ok(()),
    };
    Err(Error::Refused(reason.into()))
}

/// The first half of every query of an amortized batch, before its answer has come.
pub(super) struct SharedHalf {
    mask: Mask,
    secret: MaskSecret,
}

impl SharedHalf {
    /// Draws a mask for so many `columns`, and makes its Q₁.
    pub(super) fn draw(
        params: Params,
        variant: Variant,
        columns: u64,
    ) -> Result<(Self, QueryPart), PlanError> {
        let (mask, query, secret) = Mask::new(params, variant, columns, &mut SecretRng::from_os())?;
        Ok((Self { mask, secret }, query.into()))
    }

    pub(super) fn answered(self, answer: &[u8]) -> Result<Asker, Error> {
        let decoded = self.secret.decode(answer).map_err(Error::wrong_answer)?;
        Ok(Asker::Amortized(self.mask, Arc::new(decoded)))
    }
}

impl Asker {
    /// Makes the queries for `slot`, unless it is asked for together with others.
    pub(super) fn ask(&self, plan: &Plan, slot: u64) -> Option<(Queries, Secrets)> {
        // Drawn from the system each time, so that a forked process never repeats its parent.
        let (rng, last) = (&mut SecretRng::from_os(), plan.last_round());
        let (main, second, secrets) = match self {
            Self::Whole(querier) => {
                let each = plan
                    .rounds()
                    .iter()
                    .map(|round| querier.query(round.columns, round.digit(slot), rng));
                let (queries, secrets): (Vec<_>, _) = each.unzip();
                (queries, None, Secrets::Rounds(secrets))
            }
            Self::Together(_) => return None,
            &Self::TwoOperators(params) => {
                let (first, second, secret) =
                    split_query(params, last.columns, last.digit(slot), rng);
                (vec![second], Some(first), Secrets::TwoOperators(secret))
            }
            Self::Amortized(mask, answer) => {
                let (query, secret) = mask.query(last.digit(slot), rng);
                (
                    vec![query],
                    None,
                    Secrets::Amortized(secret, answer.clone()),
                )
            }
        };
        let queries = Queries {
            main: main.into_iter().map(QueryPart::from).collect(),
            second: second.map(QueryPart::from),
        };
        Some((queries, secrets))
    }
}

impl Secrets {
    /// Recovers `slot` from its `answers`.
    pub(super) fn decrypt(
        self,
        plan: &Plan,
        slot: u64,
        answers: &Answers,
        effort: Effort,
    ) -> Result<Vec<u8>, Error> {
        let slot_size = plan.layout().slot_size();
        let start = slot % plan.shape().group * slot_size;
        let slot = match (self, effort) {
            (Self::Together(ticket), _) => ticket
                .decode(&answers.main)
                .transpose()
                .ok_or_else(|| Error::wrong_answer(OVERFLOW))?,
            (secrets, Effort::Least) => secrets.peel(plan, start..start + slot_size, answers),
            (secrets, Effort::Constant) => {
                let group = secrets.peel(plan, 0..plan.rounds()[0].column_bytes, answers);
                group.map(|group| group[start as usize..][..slot_size as usize].to_vec())
            }
        };
        slot.map_err(Error::wrong_answer)
    }

    /// Recovers `bytes` of the first round's column. Each round's answer is a column of the next,
    /// so this finds the rows that it needs of each, and then decodes from the last round back.
    pub(super) fn peel(
        self,
        plan: &Plan,
        mut bytes: Range<u64>,
        answers: &Answers,
    ) -> Result<Vec<u8>, SchemeError> {
        let sizes = plan.sizes();
        let mut wanted = Vec::new();
        for _ in plan.rounds() {
            let (rows, row) = (sizes.rows_of(&bytes), sizes.answer_row as u64);
            wanted.push(bytes);
            bytes = rows.start * row..rows.end * row;
        }
        let in_answer = bytes.start as usize..bytes.end as usize;
        let rows = &answers.main[in_answer.clone()];
        match self {
            Self::Rounds(secrets) => (secrets.into_iter().zip(wanted))
                .try_rfold(rows.to_vec(), |rows, (secret, bytes)| {
                    secret.decode(&rows, bytes)
                }),
            Self::Together(_) => unreachable!("a ticket is for a whole slot"),
            Self::TwoOperators(secret) => {
                secret.decode(&answers.second[in_answer], rows, wanted.remove(0))
            }
            Self::Amortized(secret, mask) => secret.decode(rows, wanted.remove(0), &mask),
        }
    }
}
