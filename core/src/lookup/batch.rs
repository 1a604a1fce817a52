//! Runs lookups in one snapshot so that no result changes when or whether a request goes.
//!
//! The simple way is to make every query, send them all, and only then decode. A large batch would
//! not fit in memory so. It goes in *waves*, and between two waves the answers are decrypted down
//! to their slots, which takes the same work whatever they hold. No slot is looked into until the
//! last wave is over.

use std::sync::Arc;

use futures_util::{StreamExt, stream::FuturesUnordered};
use rayon::prelude::*;

use super::{
    error::Error,
    host::Host,
    link::Link,
    progress::Stage,
    route::Routes,
    secrets::Effort,
    stats::Stats,
    steps::{Answered, Asked, Decrypted, Retrieval, Wanted, together},
};
use crate::{Hash, plan::PlanError};

/// The queries and answers of one wave take about this much memory.
const WAVE_BYTES: u64 = 64 << 20;

/// The lookups that are searched between two reports of progress.
const SEARCHED_AT_ONCE: usize = 4096;

/// Lookups that are all answered from one snapshot. Each is known by its number in the batch.
pub(super) struct Batch {
    lookups: usize,
    snapshot: Option<Hash>,
    /// Whether any table is queried. If none is, all the work is in searching.
    has_queries: bool,
    answered: Vec<(usize, Answered)>,
    decrypted: Vec<(usize, Decrypted)>,
    /// The costs of the setup, and of lookups that came to nothing. The first that succeeds reports them.
    pub(super) shared: Stats,
}

impl Batch {
    pub(super) fn new(lookups: usize) -> Self {
        Self {
            lookups,
            snapshot: None,
            has_queries: false,
            answered: Vec::new(),
            decrypted: Vec::new(),
            shared: Stats::no_cost(),
        }
    }

    /// Whether any query may have gone out.
    pub(super) fn has_begun(&self) -> bool {
        self.snapshot.is_some()
    }

    /// The lookups that have their answers.
    pub(super) fn answers(&self) -> usize {
        self.answered.len() + self.decrypted.len()
    }

    /// Fetches the answers that are still missing. Those from another snapshot do not count.
    pub(super) async fn fetch<H: Host>(
        &mut self,
        link: &Link<H>,
        routes: Arc<Routes>,
        wanted: Vec<Wanted>,
    ) -> Result<(), Error> {
        let wave = wave_length(link, &routes, self.lookups)?;
        if self.snapshot != Some(routes.snapshot.id) {
            self.snapshot = Some(routes.snapshot.id);
            let answered = self.answered.drain(..).map(|(_, one)| one.stats);
            let wasted = answered.chain(self.decrypted.drain(..).map(|(_, one)| one.stats));
            wasted.for_each(|stats| self.shared.add(&Stats { keys: 0, ..stats }));
        }
        self.has_queries = routes.plans().next().is_some();
        link.report(Stage::Batch, self.answers() as u64, self.lookups as u64);
        let mut missing: Vec<_> = wanted.into_iter().map(Some).collect();
        let answered = self.answered.iter().map(|(number, _)| *number);
        for number in answered.chain(self.decrypted.iter().map(|(number, _)| *number)) {
            missing[number] = None;
        }
        let missing: Vec<_> = (0..)
            .zip(missing)
            .filter_map(|(number, wanted)| Some((number, wanted?)))
            .collect();
        for wave in missing.chunks(wave) {
            self.decrypt(link, Effort::Constant).await?;
            let asked = ask(link, routes.clone(), wave.to_vec()).await?;
            self.send(link, asked, routes.together().is_some()).await?;
        }
        Ok(())
    }

    /// Sends a wave, a few lookups at a time. The first failure ends it.
    async fn send<H: Host>(
        &mut self,
        link: &Link<H>,
        wave: Vec<(usize, Asked)>,
        is_together: bool,
    ) -> Result<(), Error> {
        let (mut waiting, mut running) = (wave.into_iter(), FuturesUnordered::new());
        let (mut last_answer, mut shared) = (link.host.now(), None);
        loop {
            // Where the first lookup carries the query of all, the others wait for its answer.
            let at_once = match is_together && shared.is_none() {
                true => 1,
                false => link.options.concurrency.get(),
            };
            for (number, asked) in waiting.by_ref().take(at_once - running.len()) {
                let shared = shared.clone();
                running.push(async move { (number, asked.send(link, shared).await) });
            }
            let Some((number, answered)) = running.next().await else {
                return Ok(());
            };
            // The waits overlap, so each lookup is charged the time since the one before ended.
            let (mut answered, waited) = (answered?, link.seconds_since(last_answer));
            last_answer = link.host.now();
            shared = answered.shared_answer();
            let stats = &mut answered.stats;
            stats.server_seconds += stats.spend(waited - stats.server_seconds);
            self.answered.push((number, answered));
            if self.has_queries {
                link.report(Stage::Batch, self.answers() as u64, self.lookups as u64);
            }
        }
    }

    async fn decrypt<H: Host>(&mut self, link: &Link<H>, effort: Effort) -> Result<(), Error> {
        let answered = std::mem::take(&mut self.answered);
        let (decrypted, seconds) =
            compute_each(link, answered, move |one| one.decrypt(effort)).await?;
        for (number, mut one) in decrypted {
            one.stats.decode_seconds += one.stats.spend(seconds);
            self.decrypted.push((number, one));
        }
        Ok(())
    }

    /// Looks into the slots, once all traffic is over. Lookups with no answer share the `failure`.
    pub(super) async fn finish<H: Host>(
        mut self,
        link: &Link<H>,
        failure: Option<Error>,
    ) -> Result<Vec<Result<Retrieval, Error>>, Error> {
        self.decrypt(link, Effort::Least).await?;
        let unanswered = failure.unwrap_or_else(|| Error::Runtime("a lookup was left out".into()));
        let mut outcomes = vec![Err(unanswered); self.lookups];
        while !self.decrypted.is_empty() {
            let some = self
                .decrypted
                .split_off(self.decrypted.len().saturating_sub(SEARCHED_AT_ONCE));
            let search = |one: Decrypted| (one.stats.clone(), one.search());
            let (searched, seconds) = compute_each(link, some, search).await?;
            for (number, (mut stats, outcome)) in searched {
                stats.decode_seconds += stats.spend(seconds);
                if outcome.is_err() {
                    self.shared.add(&stats);
                }
                outcomes[number] = outcome.map(|found| Retrieval { stats, ..found });
            }
            if !self.has_queries {
                link.report(
                    Stage::Batch,
                    (self.lookups - self.decrypted.len()) as u64,
                    self.lookups as u64,
                );
            }
        }
        if let Some(first) = outcomes.iter_mut().flatten().next() {
            first.stats.add(&self.shared);
        }
        Ok(outcomes)
    }
}

/// The lookups of one wave. Fails if the slots that wait for the last wave would take too much.
fn wave_length<H>(link: &Link<H>, routes: &Routes, lookups: usize) -> Result<usize, PlanError> {
    let traffic: u64 = routes
        .plans()
        .map(|plan| plan.upload_bytes() + plan.download_bytes())
        .sum();
    let slot_bytes: u64 = routes.plans().map(|plan| plan.layout().slot_size()).sum();
    let held = slot_bytes.saturating_mul(lookups as u64);
    PlanError::check_bytes(
        "memory for the slots of this batch",
        held,
        link.options.max_bytes,
    )?;
    let Some((_, base)) = routes.together() else {
        let fitting = (WAVE_BYTES / traffic.max(1)) as usize;
        return Ok(fitting.max(link.options.concurrency.get()));
    };
    // One query of the base sets the wave, and each of its lookups has its own of the other tables.
    let (wave, shared) = (
        base.most_slots(),
        base.upload_bytes() + base.download_bytes(),
    );
    let others = (traffic - shared).saturating_mul(wave.min(lookups as u64));
    let what = "memory for the queries of this batch";
    PlanError::check_bytes(what, others.saturating_add(shared), link.options.max_bytes)?;
    Ok(wave as usize)
}

/// Makes all the queries of these lookups.
pub(super) async fn ask<H: Host>(
    link: &Link<H>,
    routes: Arc<Routes>,
    wanted: Vec<(usize, Wanted)>,
) -> Result<Vec<(usize, Asked)>, Error> {
    let is_private = link.options.mode.is_private();
    let (start, count) = (link.host.now(), wanted.len());
    let ask = move || {
        let each = wanted.into_par_iter();
        let each = each.map(|(number, one)| (number, one.ask(routes.clone(), is_private)));
        let mut asked: Vec<_> = each.collect();
        together(&routes, &mut asked);
        asked
    };
    let mut asked = link.host.compute(ask).await?;
    let seconds = link.seconds_since(start) / count as f64;
    for (_, one) in &mut asked {
        one.stats.query_seconds += one.stats.spend(seconds);
    }
    Ok(asked)
}

/// Takes each of the numbered `lookups` one `step` on. Returns the seconds for each too.
async fn compute_each<H: Host, A: Send + 'static, B: Send + 'static>(
    link: &Link<H>,
    lookups: Vec<(usize, A)>,
    step: impl Fn(A) -> B + Send + Sync + 'static,
) -> Result<(Vec<(usize, B)>, f64), Error> {
    if lookups.is_empty() {
        return Ok((Vec::new(), 0.0));
    }
    let (start, count) = (link.host.now(), lookups.len());
    let each = move || {
        lookups
            .into_par_iter()
            .map(|(number, one)| (number, step(one)))
            .collect()
    };
    let stepped = link.host.compute(each).await?;
    Ok((stepped, link.seconds_since(start) / count as f64))
}
