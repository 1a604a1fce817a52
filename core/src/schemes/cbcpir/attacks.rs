//! The two attacks on CB-cPIR. Each is one Gaussian elimination of the transposed query.
//!
//! A *block* here is the δ rows of one `Q_j`.

use std::{marker::PhantomData, ops::Range};

use crate::audit::{Attack, Finding, Verdict, View};
use crate::{
    math::field::{Field, unpack_wire, wire_bytes},
    schemes::cbcpir::{
        Params,
        matrix::{Matrix, is_zero},
        with_field,
    },
};

/// A row looks independent of the others by chance with a probability of about 2 to the minus this.
const CERTAINTY_BITS: usize = 64;

/// The least columns at which the attacks on a matrix of so many `halves` tell anything: it must
/// have a few more rows than it is wide, or every block is independent of the others.
pub(super) fn columns_needed(params: Params, halves: u8) -> u64 {
    let spare = CERTAINTY_BITS.div_ceil(params.field().order().ilog2() as usize);
    (usize::from(halves) * params.half_width() + spare).div_ceil(params.delta()) as u64
}

/// Runs both attacks on a well-formed query, and on each half alone if it has two.
pub(super) fn attack(params: Params, halves: u8, query: &[u8]) -> Vec<Finding> {
    crate::schemes::leave_out_of_wasm();
    with_field!(params.field(), F => Seen::<F>::new(params, halves, query).attack())
}

/// All that the attacks get.
pub(super) struct Seen<'a, F> {
    params: Params,
    halves: u8,
    query: &'a [u8],
    field: PhantomData<F>,
}

impl<'a, F: Field> Seen<'a, F> {
    pub(super) fn new(params: Params, halves: u8, query: &'a [u8]) -> Self {
        let field = PhantomData;
        Self {
            params,
            halves,
            query,
            field,
        }
    }

    fn attack(&self) -> Vec<Finding> {
        let subquery =
            |view, halves| Finding::timed(Attack::Subquery, view, || self.subquery(halves));
        let linear = |view, halves| Finding::timed(Attack::Linear, view, || self.linear(halves));
        if self.halves == 1 {
            return vec![subquery(View::Whole, 0..1), linear(View::Whole, 0..1)];
        }
        let first = subquery(View::FirstHalf, 0..1);
        let second = subquery(View::SecondHalf, 1..2);
        // As published, the subquery attack takes the halves of a whole query one at a time.
        let telling = match second.verdict {
            Verdict::NothingFound => &first,
            _ => &second,
        };
        let in_turn = Finding {
            view: View::Whole,
            seconds: first.seconds + second.seconds,
            ..telling.clone()
        };
        vec![
            in_turn,
            linear(View::Whole, 0..2),
            first,
            linear(View::FirstHalf, 0..1),
            second,
            linear(View::SecondHalf, 1..2),
        ]
    }

    /// Bordage and Lavauzelle: without the wanted block, the rank falls short of the width by δ.
    pub(super) fn subquery(&self, halves: Range<u8>) -> Verdict {
        let low = halves.len() * self.params.half_width() - self.params.delta();
        self.judge(&halves, || {
            let ranks = self.subquery_ranks(&halves);
            (0..ranks.len()).filter(|&j| ranks[j] <= low).collect()
        })
    }

    /// The rank of the matrix without block j, for every j.
    ///
    /// The pivots are a basis of the rows. Leaving out a block loses those in it, and wins back
    /// as much of their span as the other blocks' rows reach.
    pub(super) fn subquery_ranks(&self, halves: &Range<u8>) -> Vec<usize> {
        let delta = self.params.delta();
        let rows: Vec<_> = (0..self.columns() * delta).collect();
        let echelon = self.transposed(&rows, halves).echelon();
        let mut pivots_of = vec![Vec::new(); self.columns()];
        for (r, pivot) in echelon.pivots.iter().enumerate() {
            pivots_of[pivot / delta].push(r);
        }
        let rank_without = |(j, lost): (usize, &Vec<usize>)| {
            let reached =
                Matrix::<F>::from_fn(lost.len(), echelon.free.len(), |r, c| {
                    match echelon.free[c] / delta == j {
                        true => F::Symbol::default(),
                        false => echelon.rest.row(lost[r])[c],
                    }
                });
            let won = if lost.is_empty() { 0 } else { reached.rank() };
            echelon.pivots.len() - lost.len() + won
        };
        pivots_of.iter().enumerate().map(rank_without).collect()
    }

    /// `Q·P = e_i ⊗ I` puts the wanted block's unit vectors in the column span of Q. That stays so
    /// when rows are left out, so a few whole blocks and the first row of every other will do.
    fn linear(&self, halves: Range<u8>) -> Verdict {
        let delta = self.params.delta();
        let whole = columns_needed(self.params, halves.len() as u8) as usize;
        self.judge(&halves, || {
            let firsts = (whole..self.columns()).map(|j| j * delta);
            let rows: Vec<_> = (0..whole * delta).chain(firsts).collect();
            let echelon = self.transposed(&rows, &halves).echelon();
            let is_unit = |&r: &usize| echelon.rest.row(r).iter().all(is_zero::<F>);
            let units = (0..echelon.pivots.len()).filter(is_unit);
            let units = units.map(|r| rows[echelon.pivots[r]]);
            units
                .filter(|row| row % delta == 0)
                .map(|row| row / delta)
                .collect()
        })
    }

    /// Looks for `suspects` if there are enough columns to tell them from the others.
    fn judge(&self, halves: &Range<u8>, suspects: impl FnOnce() -> Vec<usize>) -> Verdict {
        let needed = columns_needed(self.params, halves.len() as u8);
        if (self.columns() as u64) < needed {
            return Verdict::too_few_columns(needed);
        }
        match suspects()[..] {
            [] => Verdict::NothingFound,
            [column] => Verdict::Found {
                column: column as u64,
            },
            ref many => Verdict::Inconclusive {
                reason: format!("{} columns stand out", many.len()),
            },
        }
    }

    fn width(&self) -> usize {
        usize::from(self.halves) * self.params.half_width()
    }

    fn columns(&self) -> usize {
        self.query.len() / wire_bytes::<F>(self.width()) / self.params.delta()
    }

    /// The matrix whose columns are these `rows` of these `halves`.
    fn transposed(&self, rows: &[usize], halves: &Range<u8>) -> Matrix<F> {
        /// Rows are moved this many at a time, so that every write fills a cache line.
        const BATCH: usize = 64;
        let (row_bytes, half_width) = (wire_bytes::<F>(self.width()), self.params.half_width());
        let first = usize::from(halves.start) * half_width;
        let mut matrix = Matrix::zero(halves.len() * half_width, rows.len());
        let mut batch = Matrix::<F>::zero(BATCH, self.width());
        for (b, rows) in rows.chunks(BATCH).enumerate() {
            for (r, row) in rows.iter().enumerate() {
                let bytes = &self.query[row * row_bytes..][..row_bytes];
                unpack_wire::<F>(bytes, batch.row_mut(r)).expect("the query was checked");
            }
            for c in 0..matrix.height() {
                let out = &mut matrix.row_mut(c)[b * BATCH..][..rows.len()];
                for (r, symbol) in out.iter_mut().enumerate() {
                    *symbol = batch.row(r)[first + c];
                }
            }
        }
        matrix
    }
}
