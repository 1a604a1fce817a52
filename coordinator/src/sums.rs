//! Adds the workers' partial sums, and counts each block exactly once.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use cbpir_core::{
    plan::Plan,
    wire::{AnswerPart, cluster::Partial},
};
use cbpir_service::{ApiError, Message, compute, lock};

use crate::{link::unusable, session::Session};

/// The parts of a session's answer that some block is still missing from.
#[derive(Default)]
pub(crate) struct Sums(Mutex<HashMap<u64, Arc<Mutex<Sum>>>>);

struct Sum {
    rows: Vec<u8>,
    covered: Vec<bool>,
}

impl Sums {
    /// Adds `partial` to `part`, and publishes the part if that completes it. An error leaves the
    /// sum as it was, so the same blocks can be summed again elsewhere.
    pub(crate) async fn add(
        &self,
        session: &Session,
        part: u64,
        partial: Partial,
    ) -> Result<(), ApiError> {
        let (plan, is_large) = (session.terms.plan.clone(), session.terms.is_large());
        let rows = session.terms.parts.rows_of(plan.last_round(), part);
        let rows = (rows.end - rows.start) as usize;
        let head = session.query_part(plan.rounds().len() - 1, 0).await.head;
        let new = || Arc::new(Mutex::new(Sum::new(&plan, rows)));
        let sum = lock(&self.0).entry(part).or_insert_with(new).clone();
        let add = move || {
            let mut sum = lock(&sum);
            if !sum.add(&plan, &partial)? {
                return Ok(None);
            }
            let mut answer = vec![0; rows * plan.sizes().answer_row];
            plan.scanner().finish(&head, &sum.rows, &mut answer);
            let finished = Message::of(&AnswerPart {
                rows: answer.into(),
            });
            Ok::<_, ApiError>(Some(if is_large {
                finished.in_own_pages()
            } else {
                finished
            }))
        };
        if let Some(finished) = compute(add).await?? {
            lock(&self.0).remove(&part);
            session.publish(finished);
        }
        Ok(())
    }
}

impl Sum {
    fn new(plan: &Plan, rows: usize) -> Self {
        let covered = vec![false; plan.blocks() as usize];
        Self {
            rows: vec![0; rows * plan.sizes().sum_row],
            covered,
        }
    }

    /// Returns whether the sum now covers every block.
    fn add(&mut self, plan: &Plan, partial: &Partial) -> Result<bool, ApiError> {
        let mut covered = self.covered.clone();
        for &block in &partial.blocks {
            match covered.get_mut(block as usize) {
                Some(counted @ false) => *counted = true,
                _ => {
                    return Err(unusable(format!(
                        "block {block} is unknown or counted twice"
                    )));
                }
            }
        }
        plan.scanner()
            .merge(&mut self.rows, &partial.sum)
            .map_err(unusable)?;
        self.covered = covered;
        Ok(!self.covered.contains(&false))
    }
}

#[cfg(test)]
mod tests {
    use cbpir_core::{
        Layout,
        plan::{Capacity, Planner, ShapeChoice},
    };

    use super::*;

    #[test]
    fn a_sum_is_complete_only_with_every_block_exactly_once() {
        let layout = Layout::new(3, 4096, 1).unwrap();
        let planner = Planner::new(layout, Capacity::unlimited(1, 3));
        let chosen = planner.private(&ShapeChoice::Rounds(1)).unwrap();
        let plan = chosen.strategy.plan().unwrap().clone();
        let partial = |blocks: &[u32], rows: usize| Partial {
            blocks: blocks.to_vec(),
            sum: vec![0; rows * plan.sizes().sum_row].into(),
        };
        let mut sum = Sum::new(&plan, 1);
        assert!(!sum.add(&plan, &partial(&[0, 2], 1)).unwrap());
        for (blocks, rows) in [(&[1, 2][..], 1), (&[1, 1], 1), (&[1, 3], 1), (&[1], 2)] {
            assert!(
                sum.add(&plan, &partial(blocks, rows)).is_err(),
                "{blocks:?} in {rows} rows"
            );
        }
        assert!(sum.add(&plan, &partial(&[1], 1)).unwrap());
    }
}
