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
    wire::{Evaluate, ProblemKind},
};
use cbpir_service::{ApiError, Memory, Message, compute, lock};

use crate::{Coordinator, caller::Caller};

const HOUR: Duration = Duration::from_secs(3600);

/// One client is counted for so many bytes of the coordinator's memory, and takes about a 32nd of them.
const MEMORY_FOR_A_CLIENT: u64 = 4096;

/// One customer may have a whole IPv6 /48, which is 65,536 clients. Together they get so many quotas.
const NETWORK_QUOTAS: u64 = 16;

/// So many clients of a /48 are counted by themselves as well. More would let it fill the table.
const NETWORK_CLIENTS: u32 = 256;

/// More than a reply has besides its elements.
const PROOF_AND_FRAME_BYTES: u64 = 128;

/// What each account has opened in its current hour, which starts with its first key.
pub(crate) struct Quotas {
    keys_per_hour: u64,
    most_accounts: usize,
    spent: HashMap<Account, Spent>,
    /// The same accounts, by when their hours end.
    in_order: VecDeque<Account>,
    pub(crate) opened_keys: u64,
    pub(crate) refused_keys: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Account {
    Client(IpAddr),
    /// The first 48 bits of IPv6 addresses.
    Network(u64),
}

#[derive(Clone, Copy)]
struct Spent {
    keys: u64,
    until: Instant,
    /// The accounts that clients have opened under it.
    clients: u32,
}

impl Quotas {
    pub(crate) fn new(keys_per_hour: u64, memory: Memory) -> Self {
        Self::for_clients(
            keys_per_hour,
            (memory.bytes() / MEMORY_FOR_A_CLIENT) as usize,
        )
    }

    fn for_clients(keys_per_hour: u64, most_accounts: usize) -> Self {
        Self {
            keys_per_hour,
            most_accounts,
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
        let accounts = self.accounts_of(client);
        let unspent = Spent {
            keys: 0,
            until: now + HOUR,
            clients: 0,
        };
        for account in &accounts {
            let spent = self.spent.get(account).unwrap_or(&unspent);
            let (who, quota) = match account {
                Account::Client(_) => ("a client", self.keys_per_hour),
                Account::Network(_) => (
                    "an IPv6 /48",
                    self.keys_per_hour.saturating_mul(NETWORK_QUOTAS),
                ),
            };
            let (left, minutes) = (
                quota - spent.keys,
                (spent.until - now).as_secs().div_ceil(60),
            );
            if keys > left {
                self.refused_keys += keys;
                let detail = format!(
                    "{who} may look up {quota} keys an hour in sealed databases, and this one has \
                     {left} left for the next {minutes} minutes"
                );
                return Err(ApiError::new(ProblemKind::OverQuota, detail));
            }
        }
        // To forget a client instead would give it a new quota.
        let new = accounts.iter().filter(|it| !self.spent.contains_key(it));
        if self.spent.len() + new.count() > self.most_accounts {
            let detail = "too many clients have opened sealed entries in the last hour";
            return Err(ApiError::new(ProblemKind::Busy, detail));
        }
        let own = Account::Client(client);
        let is_new_client = accounts.contains(&own) && !self.spent.contains_key(&own);
        for account in accounts {
            let spent = self.spent.entry(account).or_insert_with(|| {
                self.in_order.push_back(account);
                unspent
            });
            spent.keys += keys;
            spent.clients += u32::from(is_new_client);
        }
        self.opened_keys += keys;
        Ok(())
    }

    fn accounts_of(&self, client: IpAddr) -> Vec<Account> {
        let own = Account::Client(client);
        let IpAddr::V6(address) = client else {
            return vec![own];
        };
        let network = Account::Network((address.to_bits() >> 80) as u64);
        match self.spent.get(&network) {
            Some(spent) if spent.clients >= NETWORK_CLIENTS && !self.spent.contains_key(&own) => {
                vec![network]
            }
            _ => vec![own, network],
        }
    }
}

impl Coordinator {
    pub(crate) async fn evaluate(
        &self,
        caller: &Caller,
        Evaluate { seal, blinded }: Evaluate,
    ) -> Result<Message, ApiError> {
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
        if keys == 0 {
            return Err(ApiError::new(
                ProblemKind::Malformed,
                "the request has no keys",
            ));
        }
        if keys > Evaluate::MOST_KEYS {
            let detail = format!("one request may have {} keys", Evaluate::MOST_KEYS);
            return Err(ApiError::new(ProblemKind::TooLarge, detail));
        }
        // A client that has been charged must get its reply.
        let reply_bytes = blinded.len() as u64 + PROOF_AND_FRAME_BYTES;
        let paid = self.outbox.reserve(caller.client, reply_bytes)?;
        lock(&self.quotas).charge(caller.client, keys, now)?;
        let evaluation = compute(move || sealer.evaluate(&blinded)).await?;
        let evaluation =
            evaluation.map_err(|cause| ApiError::new(ProblemKind::Malformed, cause))?;
        Ok(Message::of(&evaluation).holding(paid))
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

    #[test]
    fn one_ipv6_network_gets_few_quotas_and_cannot_fill_the_table() {
        let (mut quotas, now) = (Quotas::for_clients(100, 300), Instant::now());
        let mut granted = |network: u16, keys| {
            let client = |subnet| [0x2001, 0xdb8, network, subnet, 0, 0, 0, 0].into();
            let is_granted = |&subnet: &u16| quotas.charge(client(subnet), keys, now).is_ok();
            (0..=u16::MAX).filter(is_granted).count()
        };
        assert_eq!(granted(1, 1), 1600);
        assert_eq!(granted(2, 101), 0);
        assert_eq!(granted(3, 100), 16);
        assert_eq!(quotas.spent.len(), (1 + 256) + (1 + 16));
    }
}
