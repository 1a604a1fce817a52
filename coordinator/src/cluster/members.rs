//! Finds workers, renews their leases, and notices when one is lost.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use cbpir_core::{
    RandomId,
    wire::{
        Health,
        cluster::{Lease, LeasedBlock, Report},
    },
};
use cbpir_service::lock;
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use reqwest::Method;
use tokio::{
    net::lookup_host,
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Cluster, trust::Trust};
use crate::{
    WorkerUrl,
    link::{Address, Link},
};

/// A frozen worker is noticed within `RENEW + REPLY`.
const RENEW: Duration = Duration::from_secs(1);
const REPLY: Duration = Duration::from_secs(3);

/// The pause between leases while a worker is loading or unreachable.
const RENEW_SOON: Duration = Duration::from_millis(100);

/// A worker that has died, and that its name has lost, is shown as down for this long. Then it is
/// taken to be gone on purpose.
const REMEMBERED: Duration = Duration::from_secs(300);

const RESOLVE: Duration = Duration::from_secs(2);
const REPORT_BYTES: u64 = 64 << 20;

/// A worker's address and what is known of it.
pub(crate) struct Member {
    pub(crate) link: Arc<Link>,
    /// The last report, even if the worker is down now.
    pub(crate) report: Option<Report>,
    /// How the last lease went, once one has been sent.
    pub(crate) outcome: Option<Result<(), String>>,
    /// Cancelled when the process that sent `report` stops answering.
    pub(super) lost: CancellationToken,
    /// In the order of their hashes.
    pub(super) lease: Option<Vec<LeasedBlock>>,
    pub(crate) trust: Trust,
    /// Whether a setting or a name has this address now.
    listed: bool,
    /// When it last answered, or else was first listed.
    seen: Instant,
}

impl Member {
    /// A listed worker that has not been tried yet.
    pub(super) fn new(link: Arc<Link>, now: Instant) -> Self {
        Self {
            link,
            report: None,
            outcome: None,
            lost: CancellationToken::new(),
            lease: None,
            trust: Trust::default(),
            listed: true,
            seen: now,
        }
    }

    pub(crate) fn live_report(&self) -> Option<&Report> {
        self.report
            .as_ref()
            .filter(|_| matches!(self.outcome, Some(Ok(()))))
    }

    /// Its report, if it is live and may be given clients' queries.
    pub(crate) fn trusted_report(&self) -> Option<&Report> {
        self.live_report().filter(|_| !self.trust.is_lost())
    }

    pub(crate) fn health(&self) -> Health {
        match self.live_report() {
            None => Health::Down,
            Some(_) if self.trust.is_lost() => Health::Distrusted,
            Some(report) if report.draining => Health::Draining,
            Some(_) if self.is_loading() => Health::Loading,
            Some(_) => Health::Ready,
        }
    }

    /// Whether the worker has yet to load or decline a leased block.
    pub(crate) fn is_loading(&self) -> bool {
        let is_tried = |hash| {
            self.live_report()
                .is_some_and(|report| report.has_warm(hash) || report.has_declined(hash))
        };
        self.lease
            .iter()
            .flatten()
            .any(|leased| !is_tried(leased.blob.hash))
    }

    /// Returns whether anything changed that placement depends on.
    pub(super) fn record(&mut self, outcome: Result<Report, String>) -> bool {
        let (before, now) = (self.live_report(), outcome.as_ref().ok());
        let facts = |report: &Report| {
            (
                report.process,
                report.draining,
                report.warm.clone(),
                report.declined.clone(),
            )
        };
        let changed = self.outcome.is_none() || before.map(facts) != now.map(facts);
        if self.outcome.is_none() || before.map(|r| r.process) != now.map(|r| r.process) {
            std::mem::take(&mut self.lost).cancel();
            let address = self.link.address.to_string();
            match &outcome {
                Ok(report) => tracing::info!(address, id = report.id, "worker is up"),
                Err(cause) => tracing::warn!(address, cause, "worker is down"),
            }
        }
        self.outcome = Some(outcome.map(|report| self.report = Some(report)));
        changed
    }
}

impl Cluster {
    /// Keeps one lease loop running for each address, for ever.
    pub(super) async fn follow_workers(&self) {
        let (found, mut links) = mpsc::unbounded_channel();
        let discover = async {
            loop {
                for link in self.list(self.addresses().await) {
                    let _ = found.send(link);
                }
                lock(&self.state).has_listed_workers = true;
                sleep(RESOLVE).await;
            }
        };
        let renew = async {
            let mut loops = FuturesUnordered::new();
            loop {
                tokio::select! {
                    Some(link) = links.recv() => loops.push(self.renew_leases(link)),
                    Some(()) = loops.next() => {}
                }
            }
        };
        tokio::join!(discover, renew);
    }

    /// The listed workers and those that each name resolves to now. An address that a name has
    /// lost is still a member until it stops answering, so a failing resolver drops no worker.
    async fn addresses(&self) -> BTreeSet<Address> {
        let listed = self.settings.workers.iter().map(|url| (url, vec![None]));
        let lookups = self.settings.discover.iter().map(async |url| {
            let found = resolve(url).await;
            self.note_fault(
                &format!("the name {}", url.authority()),
                found.clone().err(),
            );
            (url, found.into_iter().flatten().map(Some).collect())
        });
        listed
            .chain(join_all(lookups).await)
            .flat_map(|(url, all)| {
                all.into_iter().map(|resolved| Address {
                    url: url.clone(),
                    resolved,
                })
            })
            .collect()
    }

    /// Makes `addresses` the listed members, and returns links to the new ones.
    fn list(&self, addresses: BTreeSet<Address>) -> Vec<Arc<Link>> {
        let mut new = addresses;
        for (address, member) in &mut lock(&self.state).members {
            member.listed = new.remove(address);
        }
        let dial = |address: Address| {
            let link = self.dialer.dial(address.clone()).map(Arc::new);
            self.note_fault(
                &format!("certificates for {address}"),
                link.as_ref().err().cloned(),
            );
            link.ok()
        };
        let links: Vec<_> = new.into_iter().filter_map(dial).collect();
        let member = |link: &Arc<Link>| {
            (
                link.address.clone(),
                Member::new(link.clone(), self.clock.now()),
            )
        };
        lock(&self.state).members.extend(links.iter().map(member));
        links
    }

    /// Ends when the address is forgotten.
    async fn renew_leases(&self, link: Arc<Link>) {
        loop {
            let lease = self.inspect(|state| {
                let member = &state.members[&link.address];
                Lease {
                    blocks: member.lease.clone(),
                    shares: lock(&link.shares).iter().copied().collect(),
                    reload: member.trust.wanted_reload(),
                }
            });
            let call = link
                .request(Method::PUT, format_args!("leases/{}", self.id))
                .body(&lease);
            let outcome = match timeout(REPLY, call.receive(REPORT_BYTES)).await {
                Ok(reply) => reply.map_err(|error| error.to_string()),
                Err(_) => Err(format!("it did not answer within {REPLY:?}")),
            };
            let Some(pause) = self.record(&link.address, lease.reload, outcome) else {
                return;
            };
            let _ = timeout(pause, link.probe.notified()).await;
        }
    }

    /// Returns the pause until the next lease, or nothing if the member is dropped.
    fn record(
        &self,
        address: &Address,
        reload: Option<RandomId>,
        outcome: Result<Report, String>,
    ) -> Option<Duration> {
        let members = &mut lock(&self.state).members;
        let id = members.get(address)?.report.as_ref().map(|last| &last.id);
        let others = members.iter().filter(|&(other, _)| other != address);
        let has_moved =
            (others.filter_map(|(_, other)| other.live_report())).any(|it| Some(&it.id) == id);
        let member = members.get_mut(address)?;
        if outcome.is_ok() {
            (member.trust.reloaded, member.seen) = (reload, self.clock.now());
        }
        if member.record(outcome) {
            self.changed.notify_one();
        }
        match member.live_report() {
            Some(_) if !member.is_loading() => Some(RENEW),
            None if !member.listed => {
                let has_died = member.report.as_ref().is_some_and(|last| !last.draining);
                match has_died && !has_moved && self.clock.since(member.seen) < REMEMBERED {
                    true => Some(RENEW),
                    false => members.remove(address).and(None),
                }
            }
            _ => Some(RENEW_SOON),
        }
    }
}

async fn resolve(url: &WorkerUrl) -> Result<Vec<SocketAddr>, String> {
    let found = timeout(REPLY, lookup_host(url.authority())).await;
    let found = found.map_err(|_| "the resolver did not answer")?;
    Ok(found.map_err(|error| error.to_string())?.collect())
}
