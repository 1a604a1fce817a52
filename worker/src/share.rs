//! One worker's part of a session: its queries, and the state that its blocks fold into.

use std::{
    mem,
    ops::Range,
    sync::{Arc, Mutex},
};

use cbpir_core::{
    Aligned, Simd,
    plan::{Parts, Plan},
    schemes::{QueryRun, SchemeError},
    wire::{
        ProblemKind,
        cluster::{Fold, OpenShare, Partial, ShareQuery},
    },
};
use cbpir_service::{ApiError, Budget, Reservation, lock};
use futures_util::future::try_join_all;
use tokio::task::spawn_blocking;

use crate::{
    blocks::{Block, Blocks},
    pool::Pool,
    scan::{RoundQuery, Scan, Source},
};

pub(crate) struct Share {
    pub(crate) plan: Arc<Plan>,
    /// Its blocks of the table itself.
    pub(crate) blocks: Vec<Arc<Block>>,
    /// Its prepared blocks, each with the row of the answer that it adds to.
    prepared: Vec<(u64, Arc<Block>)>,
    /// The numbers of both kinds.
    numbers: Vec<u32>,
    parts: Parts,
    state: Mutex<State>,
    _memory: Reservation,
}

struct State {
    queries: Vec<Upload>,
    /// One for each block.
    inputs: Vec<NextInput>,
}

/// How far a block is folded.
struct NextInput {
    /// The round that reads it next.
    round: usize,
    /// What that round reads.
    source: Source,
}

enum Upload {
    Arriving {
        head: Vec<u8>,
        columns: Aligned,
        received: usize,
    },
    /// A query that arrives during a long last round could not share its scan. So that round is
    /// cut into *legs* of blocks, each with a query of its own. Every other round has one query.
    Ready(Vec<Arc<RoundQuery>>),
    /// Being loaded.
    Taken,
}

impl Share {
    pub(crate) fn open(open: OpenShare, warm: &Blocks, budget: &Budget) -> Result<Self, ApiError> {
        let OpenShare {
            layout,
            scheme,
            shape,
            parts,
            blocks: named,
            client,
            replay,
        } = open;
        let numbers: Vec<_> = named.iter().map(|block| block.number).collect();
        if numbers.is_empty() || !numbers.is_sorted_by(|a, b| a < b) {
            return Err(ApiError::malformed(
                "a share needs one or more blocks, in ascending order",
            ));
        }
        let plan = Plan::new(layout, scheme, shape)?.on(Simd::current().kernels());
        let (mut blocks, mut prepared) = (Vec::new(), Vec::new());
        for named in named {
            let block = warm.get(named)?;
            check_size(&plan, named.number, &block)?;
            match plan.prepared_row(named.number) {
                Some(row) => prepared.push((row, block)),
                None => blocks.push(block),
            }
        }
        let bytes = plan.worker_bytes(blocks.len() as u32, parts);
        let memory = if replay {
            budget.overdraw(client, bytes)
        } else {
            budget.reserve(client, bytes)
        }?;
        let arriving = |round| {
            let columns = plan.query_columns(round, &numbers).into_iter();
            let columns: u64 = columns.map(|run| run.end - run.start).sum();
            Upload::Arriving {
                head: Vec::new(),
                columns: Aligned::zeroed(columns as usize * plan.sizes().query_column),
                received: 0,
            }
        };
        let state = Mutex::new(State {
            queries: (0..plan.rounds().len()).map(arriving).collect(),
            inputs: blocks
                .iter()
                .map(|block| NextInput {
                    round: 0,
                    source: Source::Block(block.clone()),
                })
                .collect(),
        });
        Ok(Self {
            plan: Arc::new(plan),
            blocks,
            prepared,
            numbers,
            parts,
            state,
            _memory: memory,
        })
    }

    /// The most matrix bytes that one [`ShareQuery`] may have.
    pub(crate) fn query_part_bytes(&self) -> u64 {
        self.plan.query_part_bytes(self.parts)
    }

    /// Takes the next columns of a round's query, and loads the query once it is whole.
    pub(crate) async fn add_query(&self, query: ShareQuery, pool: &Pool) -> Result<(), ApiError> {
        let round = query.round;
        let Some((head, received)) = self.append(query)? else {
            return Ok(());
        };
        let plan = self.plan.clone();
        let (columns, leg) = (plan.query_columns(round, &self.numbers), self.leg_blocks());
        let load = move || {
            // An inner round has one run of columns, and the last has one for each block.
            let runs = runs(columns, &received, plan.sizes().query_column);
            // With prepared blocks alone there is no run, and the head must be loaded all the same.
            let legs = runs
                .chunks(leg)
                .chain(runs.is_empty().then_some(&[][..]))
                .map(|runs| {
                    let (head, loaded) = (head.clone(), plan.scanner().load_query(&head, runs)?);
                    Ok(Arc::new(RoundQuery { head, loaded }))
                });
            legs.collect::<Result<_, SchemeError>>()
        };
        let legs = pool.step(self.plan.scheme(), load).await??;
        lock(&self.state).queries[round] = Upload::Ready(legs);
        Ok(())
    }

    /// The blocks of every leg but the last.
    fn leg_blocks(&self) -> usize {
        let blocks = self.blocks.len().max(1);
        blocks.div_ceil(self.plan.legs(blocks))
    }

    /// Returns the head and all the columns if these were the last.
    fn append(&self, query: ShareQuery) -> Result<Option<(Vec<u8>, Aligned)>, ApiError> {
        let ShareQuery { round, part } = query;
        let sizes = self.plan.sizes();
        let mut state = lock(&self.state);
        let Some(Upload::Arriving {
            head,
            columns,
            received,
        }) = state.queries.get_mut(round)
        else {
            return Err(out_of_turn(format!("round {round} awaits no query")));
        };
        let missing = columns.len() - *received;
        let head_bytes = if *received == 0 { sizes.head } else { 0 };
        let bytes = part.columns.len();
        if part.head.len() != head_bytes
            || !(missing.min(1)..=missing).contains(&bytes)
            || !bytes.is_multiple_of(sizes.query_column)
        {
            return Err(ApiError::malformed(format!(
                "expected a head of {head_bytes} bytes and up to {missing} bytes in columns of {}, \
                 not {} and {bytes}",
                sizes.query_column,
                part.head.len()
            )));
        }
        head.extend_from_slice(&part.head);
        columns[*received..][..bytes].copy_from_slice(&part.columns);
        *received += bytes;
        if bytes < missing {
            return Ok(None);
        }
        let whole = (mem::take(head), mem::replace(columns, Aligned::zeroed(0)));
        state.queries[round] = Upload::Taken;
        Ok(Some(whole))
    }

    /// Runs an inner round on some of the blocks, and keeps the results as their state.
    pub(crate) async fn fold(&self, fold: Fold, pool: &Pool) -> Result<(), ApiError> {
        let Fold { round, positions } = fold;
        if round >= self.plan.rounds().len() - 1 {
            return Err(ApiError::malformed(format!(
                "round {round} is not an inner round"
            )));
        }
        let (query, sources) = self.inputs(round, positions.clone())?;
        let folds: Vec<_> = (sources.into_iter())
            .map(|source| {
                pool.scan(
                    &Scan::fold(self.plan.clone(), round, source),
                    &query[0],
                    pool.threads(),
                )
            })
            .collect();
        for (position, fold) in positions.zip(folds) {
            let source = Source::Folded(Arc::new(fold.await?));
            lock(&self.state).inputs[position] = NextInput {
                round: round + 1,
                source,
            };
        }
        Ok(())
    }

    /// One `part` of the last round's sum over all the share's blocks.
    pub(crate) async fn sum(&self, part: u64, pool: &Pool) -> Result<Partial, ApiError> {
        let rows = self.parts.rows_of(self.plan.last_round(), part);
        if rows.is_empty() {
            return Err(ApiError::new(
                ProblemKind::NotFound,
                format!("there is no part {part}"),
            ));
        }
        let (legs, sources) = self.inputs(self.plan.rounds().len() - 1, 0..self.blocks.len())?;
        let threads = pool.threads().div_ceil(legs.len());
        // Each term is its first row within the part, and its rows to come.
        let mut terms = Vec::new();
        for (sources, query) in sources.chunks(self.leg_blocks()).zip(&legs) {
            let scan = Scan::sum(self.plan.clone(), sources.into(), rows.clone());
            terms.push((0, pool.scan(&scan, query, threads)));
        }
        for (row, block) in self.prepared.iter().filter(|(row, _)| rows.contains(row)) {
            let scan = Scan::prepared(self.plan.clone(), block.clone(), *row);
            terms.push((row - rows.start, pool.scan(&scan, &legs[0], 1)));
        }
        let (first_rows, terms): (Vec<_>, Vec<_>) = terms.into_iter().unzip();
        let mut terms = try_join_all(terms).await?;
        let row_bytes = self.plan.sizes().sum_row;
        let sum_bytes = (rows.end - rows.start) as usize * row_bytes;
        let sum = if terms.len() == 1 && terms[0].len() == sum_bytes {
            terms.remove(0)
        } else {
            let scanner = self.plan.scanner().clone();
            let add = move || {
                let mut sum = vec![0; sum_bytes];
                for (first_row, term) in first_rows.into_iter().zip(terms) {
                    scanner.merge(
                        &mut sum[first_row as usize * row_bytes..][..term.len()],
                        &term,
                    )?;
                }
                Ok::<_, SchemeError>(sum)
            };
            // On the pool, this short step could wait out a whole tile of another scheme.
            spawn_blocking(add).await.map_err(ApiError::internal)??
        };
        Ok(Partial {
            blocks: self.numbers.clone(),
            sum: sum.into(),
        })
    }

    fn inputs(
        &self,
        round: usize,
        positions: Range<usize>,
    ) -> Result<(Vec<Arc<RoundQuery>>, Vec<Source>), ApiError> {
        let state = lock(&self.state);
        let Upload::Ready(query) = &state.queries[round] else {
            return Err(out_of_turn(format!(
                "the query of round {round} is not complete"
            )));
        };
        let inputs = state.inputs.get(positions);
        let inputs = inputs.ok_or_else(|| ApiError::malformed("the share has no such blocks"))?;
        if inputs.iter().any(|input| input.round != round) {
            return Err(out_of_turn(format!("a block is not at round {round}")));
        }
        Ok((
            query.clone(),
            inputs.iter().map(|input| input.source.clone()).collect(),
        ))
    }
}

/// Fails unless `block` can be the one with this `number` in a retrieval.
fn check_size(plan: &Plan, number: u32, block: &Block) -> Result<(), ApiError> {
    let expected = match plan.prepared_row(number) {
        Some(_) => plan.sizes().prepared_block as u64,
        None => plan.layout().block_bytes(number),
    };
    if number < plan.blocks() && block.bytes.len() as u64 == expected {
        return Ok(());
    }
    Err(ApiError::malformed(format!(
        "block {number} does not fit the retrieval"
    )))
}

/// Gives the `Q_j` in `bytes` their numbers, which `columns` lists in the same order.
fn runs(columns: Vec<Range<u64>>, mut bytes: &[u8], column_bytes: usize) -> Vec<QueryRun<'_>> {
    let run = |run: Range<u64>| {
        let own;
        (own, bytes) = bytes.split_at((run.end - run.start) as usize * column_bytes);
        QueryRun {
            first_column: run.start,
            bytes: own,
        }
    };
    columns.into_iter().map(run).collect()
}

fn out_of_turn(detail: String) -> ApiError {
    ApiError::new(ProblemKind::Conflict, detail)
}
