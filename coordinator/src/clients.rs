//! Counts each client's sessions, so that one cannot open them all.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
};

use cbpir_core::wire::ProblemKind;
use cbpir_service::{ApiError, lock};

type Counts = Arc<Mutex<HashMap<IpAddr, usize>>>;

pub(crate) struct Clients {
    most_claims: usize,
    claims: Counts,
}

/// A session, or a body on its way in. It counts against its client until it is dropped.
pub(crate) struct Claim {
    client: IpAddr,
    claims: Counts,
}

impl Clients {
    pub(crate) fn new(most_claims: usize) -> Self {
        Self {
            most_claims,
            claims: Arc::default(),
        }
    }

    pub(crate) fn claim(&self, client: IpAddr) -> Result<Claim, ApiError> {
        let mut claims = lock(&self.claims);
        let held = claims.get(&client).copied().unwrap_or(0);
        if held >= self.most_claims {
            let detail = format!("one client may have {} open sessions", self.most_claims);
            return Err(ApiError::new(ProblemKind::Busy, detail));
        }
        claims.insert(client, held + 1);
        Ok(Claim {
            client,
            claims: self.claims.clone(),
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = lock(&self.claims);
        if let Some(held @ 2..) = claims.remove(&self.client) {
            claims.insert(self.client, held - 1);
        }
    }
}
