//! A table that is prepared and answered in memory, with no store and no cluster.

use std::collections::HashMap;

use bytes::Bytes;

use super::{PrepareError, Querier, Query, SchemeError, Setup, Stopped, Workbench};
use crate::{Aligned, Hash, format::Blob, plan::Plan};

/// Runs any scheme from end to end, for tests and benchmarks.
pub struct InMemory<'a> {
    plan: Plan,
    table: &'a [u8],
    setup: Option<Setup>,
    blocks: Vec<Bytes>,
}

impl<'a> InMemory<'a> {
    /// Prepares `table`, which has the layout of `plan`, if the scheme needs that.
    pub fn new(plan: Plan, table: &'a [u8]) -> Result<Self, PrepareError> {
        let (mut setup, mut blocks) = (None, Vec::new());
        if let Some(preparer) = plan.scheme().scheme().preparer() {
            let mut bench = MemoryBench::new(table);
            let id = Hash::of(table);
            let products = preparer.prepare(id, plan.layout(), plan.shape(), &mut bench)?;
            setup = Some(Setup {
                seed: products.seed,
                download: bench.get(&products.download),
            });
            blocks.extend(products.blocks.iter().map(|blob| bench.get(blob)));
        }
        Ok(Self {
            plan,
            table,
            setup,
            blocks,
        })
    }

    /// The scheme and the shape.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// What a client would have of the preparation.
    pub fn setup(&self) -> Option<&Setup> {
        self.setup.as_ref()
    }

    /// The prepared block of each row of the answer, or none.
    pub fn prepared_blocks(&self) -> &[Bytes] {
        &self.blocks
    }

    /// The client's part.
    pub fn querier(&self) -> Result<Box<dyn Querier>, SchemeError> {
        self.plan.scheme().scheme().querier(self.setup.clone())
    }

    /// The partial sum of a worker that has these `blocks`, and only their `Q_j`. The plan must
    /// have one round.
    pub fn partial_sum(&self, query: &Query, blocks: &[u32]) -> Result<Vec<u8>, SchemeError> {
        let layout = self.plan.layout();
        let bytes = |number: u32| match self.plan.prepared_row(number) {
            Some(row) => &self.blocks[row as usize][..],
            None => {
                let start = layout.slots_of(number).start * layout.slot_size();
                &self.table[start as usize..][..layout.block_bytes(number) as usize]
            }
        };
        let blocks: Vec<_> = blocks
            .iter()
            .map(|&number| (number, bytes(number)))
            .collect();
        self.plan.sum_of_blocks(&[query.clone().into()], &blocks)
    }

    /// The answer of a cluster whose workers have these `shares` of the blocks.
    pub fn answer(&self, query: &Query, shares: &[Vec<u32>]) -> Result<Vec<u8>, SchemeError> {
        let (scanner, round) = (self.plan.scanner(), self.plan.last_round());
        let mut total = vec![0; round.rows as usize * self.plan.sizes().sum_row];
        for blocks in shares.iter().filter(|blocks| !blocks.is_empty()) {
            scanner.merge(&mut total, &self.partial_sum(query, blocks)?)?;
        }
        let mut answer = vec![0; round.answer_bytes as usize];
        scanner.finish(&query.head, &total, &mut answer);
        Ok(answer)
    }
}

/// A [`Workbench`] that keeps what it is given.
pub(super) struct MemoryBench<'a> {
    table: &'a [u8],
    stored: HashMap<Hash, Bytes>,
}

impl<'a> MemoryBench<'a> {
    pub(super) fn new(table: &'a [u8]) -> Self {
        let stored = HashMap::new();
        Self { table, stored }
    }

    /// The bytes of a `blob` that was stored here.
    pub(super) fn get(&self, blob: &Blob) -> Bytes {
        self.stored[&blob.hash].clone()
    }
}

impl Workbench for MemoryBench<'_> {
    fn read_table(&mut self, unit: u64, visit: &mut dyn FnMut(&[u8])) -> Result<(), Stopped> {
        self.table.chunks(unit as usize).for_each(visit);
        Ok(())
    }

    fn store(&mut self, bytes: &[u8]) -> Result<Blob, Stopped> {
        let (blob, mut copy) = (Blob::of(bytes), Aligned::zeroed(bytes.len()));
        copy.copy_from_slice(bytes);
        self.stored.insert(blob.hash, Bytes::from_owner(copy));
        Ok(blob)
    }
}
