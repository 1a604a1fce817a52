//! What each client holds, so that a few cannot take everything.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
};

use cbpir_core::wire::ProblemKind;
use cbpir_service::{ApiError, lock};

/// Bytes of memory: on the coordinator, and on the fullest worker.
pub(crate) type Footprint = [u64; 2];

pub(crate) struct Clients {
    most_claims: usize,
    ledger: Arc<Mutex<Ledger>>,
}

#[derive(Default)]
struct Ledger {
    clients: HashMap<IpAddr, Usage>,
    total: Usage,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    claims: usize,
    bytes: Footprint,
}

/// A session, or a body on its way in. It counts against its client until it is dropped.
pub(crate) struct Claim {
    pub(crate) client: IpAddr,
    bytes: Footprint,
    ledger: Arc<Mutex<Ledger>>,
}

impl Clients {
    pub(crate) fn new(most_claims: usize) -> Self {
        Self {
            most_claims,
            ledger: Arc::default(),
        }
    }

    /// A client that has a claim gets another only if it would then hold no more of `budgets` than
    /// stays free. So each client that hoards halves what is left, and none takes the rest.
    pub(crate) fn claim(
        &self,
        client: IpAddr,
        bytes: Footprint,
        budgets: Footprint,
    ) -> Result<Claim, ApiError> {
        let mut ledger = lock(&self.ledger);
        let own = ledger.clients.get(&client).copied().unwrap_or_default();
        let hoards = |place: usize| {
            let free = budgets[place]
                .saturating_sub(ledger.total.bytes[place].saturating_add(bytes[place]));
            own.claims > 0
                && bytes[place] > 0
                && own.bytes[place].saturating_add(bytes[place]) > free
        };
        let refusal = if own.claims >= self.most_claims {
            format!("one client may have {} open sessions", self.most_claims)
        } else if hoards(0) || hoards(1) {
            "this client's sessions would hold more memory than is left".into()
        } else {
            ledger.book(client, |usage| {
                usage.claims += 1;
                usage.bytes = [0, 1].map(|place| usage.bytes[place].wrapping_add(bytes[place]));
            });
            return Ok(Claim {
                client,
                bytes,
                ledger: self.ledger.clone(),
            });
        };
        Err(ApiError::new(ProblemKind::Busy, refusal))
    }
}

impl Ledger {
    fn book(&mut self, client: IpAddr, change: impl Fn(&mut Usage)) {
        change(&mut self.total);
        let own = self.clients.entry(client).or_default();
        change(own);
        if own.claims == 0 {
            self.clients.remove(&client);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.ledger).book(self.client, |usage| {
            usage.claims -= 1;
            usage.bytes = [0, 1].map(|place| usage.bytes[place].wrapping_sub(self.bytes[place]));
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hoarder_gets_half_of_what_is_left_on_either_side() {
        for bytes in [[1, 0], [0, 1]] {
            let clients = Clients::new(1000);
            let hoard = |host: u8| {
                let claim = |_| {
                    clients
                        .claim([192, 0, 2, host].into(), bytes, [64, 64])
                        .ok()
                };
                (0..100).map_while(claim).collect::<Vec<_>>()
            };
            let hoards = [1, 2, 3].map(hoard);
            assert_eq!(hoards.each_ref().map(Vec::len), [32, 16, 8]);
            drop(hoards);
            assert!(lock(&clients.ledger).clients.is_empty());
            assert_eq!(hoard(4).len(), 32);
        }
    }
}
