//! Evaluates clients' blinded keys for sealed databases, as far as each client's quota goes.
//!
//! One evaluation opens one entry. So the quota is all that stands between a client and every entry
//! whose key it can guess.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use cbpir_core::{
    keys::ELEMENT_BYTES,
    wire::{Evaluate, Evaluation, ProblemKind},
};
use cbpir_service::{ApiError, Memory, compute, lock};

use crate::{Coordinator, caller::Caller};

const HOUR: Duration = Duration::from_secs(3600);

/// One client is counted for so many bytes of the coordinator's memory, and takes about a 32nd of them.
const MEMORY_FOR_A_CLIENT: u64 = 4096;

/// What each client has opened in its current hour, which starts with its first key.
pub(crate) struct Quotas {
    keys_per_hour: u64,
    most_clients: usize,
    spent: HashMap<IpAddr, Spent>,
    /// The same clients, by when their hours end.
    in_order: VecDeque<IpAddr>,
    pub(crate) opened_keys: u64,
    pub(crate) refused_keys: u64,
}

struct Spent {
    keys: u64,
    until: Instant,
}

impl Quotas {
    pub(crate) fn new(keys_per_hour: u64, memory: Memory) -> Self {
        Self::for_clients(
            keys_per_hour,
            (memory.bytes() / MEMORY_FOR_A_CLIENT) as usize,
        )
    }

    fn for_clients(keys_per_hour: u64, most_clients: usize) -> Self {
        Self {
            keys_per_hour,
            most_clients,
            spent: HashMap::new(),
            in_order: VecDeque::new(),
            opened_keys: 0,
            refused_keys: 0,
        }
    }

    fn charge(&mut self, client: IpAddr, keys: u64, now: Instant) -> Result<(), ApiError> {
        while let Some(over) = self.in_order.pop_front_if(|it| self.spent[it].until <= now) {
            self.spent.remove(&over);
        }
        // To forget a client instead would give it a new quota.
        if !self.spent.contains_key(&client) && self.spent.len() >= self.most_clients {
            let detail = "too many clients have opened sealed entries in the last hour";
            return Err(ApiError::new(ProblemKind::Busy, detail));
        }
        let spent = self.spent.entry(client).or_insert_with(|| {
            self.in_order.push_back(client);
            let until = now + HOUR;
            Spent { keys: 0, until }
        });
        let (quota, left) = (self.keys_per_hour, self.keys_per_hour - spent.keys);
        if keys > left {
            self.refused_keys += keys;
            let minutes = (spent.until - now).as_secs().div_ceil(60);
            let detail = format!(
                "a client may look up {quota} keys an hour in sealed databases, and this one has \
                 {left} left for the next {minutes} minutes"
            );
            return Err(ApiError::new(ProblemKind::OverQuota, detail));
        }
        spent.keys += keys;
        self.opened_keys += keys;
        Ok(())
    }
}

impl Coordinator {
    pub(crate) async fn evaluate(
        &self,
        caller: &Caller,
        Evaluate { seal, blinded }: Evaluate,
    ) -> Result<Evaluation, ApiError> {
        self.check_not_draining()?;
        let (view, now) = (self.cluster.view(), self.clock.now());
        let served = view.databases.get(&caller.database).into_iter();
        let offered = served
            .flat_map(|it| &it.snapshots)
            .filter(|it| it.is_offered(now));
        let mut sealers = offered.filter_map(|placed| placed.candidate.sealer.clone());
        let sealer = sealers.find(|sealer| sealer.id() == seal).ok_or_else(|| {
            let detail = "no snapshot of this database has that seal; read /v1/info again";
            ApiError::new(ProblemKind::UnknownSnapshot, detail)
        })?;
        let keys = blinded.len().div_ceil(ELEMENT_BYTES) as u64;
        if keys > Evaluate::MOST_KEYS {
            let detail = format!("one request may have {} keys", Evaluate::MOST_KEYS);
            return Err(ApiError::new(ProblemKind::TooLarge, detail));
        }
        lock(&self.quotas).charge(caller.client, keys, now)?;
        let evaluation = compute(move || sealer.evaluate(&blinded)).await?;
        evaluation.map_err(|cause| ApiError::new(ProblemKind::Malformed, cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_lasts_an_hour_and_no_crowd_of_other_clients_renews_it() {
        let (mut quotas, start) = (Quotas::for_clients(10, 2), Instant::now());
        let mut charge = |client: u8, keys, minutes: u32| {
            let outcome =
                quotas.charge([10, 0, 0, client].into(), keys, start + HOUR / 60 * minutes);
            outcome.err().map(|error| error.0.kind)
        };
        assert_eq!(charge(1, 7, 0), None);
        assert_eq!(charge(1, 4, 1), Some(ProblemKind::OverQuota));
        assert_eq!(charge(1, 3, 2), None);
        assert_eq!(charge(2, 10, 30), None);
        assert_eq!(charge(3, 1, 31), Some(ProblemKind::Busy));
        assert_eq!(charge(1, 1, 59), Some(ProblemKind::OverQuota));
        assert_eq!(charge(1, 10, 60), None);
        assert_eq!(charge(2, 1, 60), Some(ProblemKind::OverQuota));
    }
}
