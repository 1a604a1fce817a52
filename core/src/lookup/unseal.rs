//! Gets what opens the wanted entries of a sealed database, without showing which they are.
//!
//! The coordinator sees one random element for each key, whether that is present, absent or repeated.

use std::sync::Arc;

use super::{
    error::Error,
    host::{Host, Method, Party, Request},
    link::{Link, RETRIES},
    snapshot::Snapshot,
    stats::Stats,
    steps::Target,
};
use crate::{
    format::Contents,
    keys::{Blinded, ELEMENT_BYTES, EntryKey, SealId},
    wire::{ENVELOPE_BYTES, Evaluate, Evaluation},
};

/// The keys of one call. It keeps them if it starts again, since each costs some of the client's quota.
#[derive(Clone, Default)]
pub(super) struct Unsealed {
    seal: Option<SealId>,
    /// One for each [`Target::Key`], in order, if the database is sealed.
    pub(super) keys: Arc<Vec<EntryKey>>,
}

impl Unsealed {
    /// Makes these the keys of `targets` in `snapshot`, and adds what that took to `cost`.
    pub(super) async fn renew<H: Host>(
        &mut self,
        link: &Link<H>,
        snapshot: &Snapshot,
        targets: &[Target],
        cost: &mut Stats,
    ) -> Result<(), Error> {
        let manifest = &snapshot.manifest;
        let (Some(seal), &Contents::Keyed { key_rule, .. }) =
            (manifest.options().seal, manifest.contents())
        else {
            *self = Self::default();
            return Ok(());
        };
        if self.seal == Some(seal) {
            return Ok(());
        }
        let keys = targets
            .iter()
            .filter(|it| matches!(it, Target::Key(_)))
            .count() as u64;
        // The first requests would spend the quota, and the call would still return nothing.
        if let Some(quota) = snapshot.sealed_keys_per_hour.filter(|&quota| keys > quota) {
            return Err(Error::Refused(format!(
                "a client may look up {quota} keys an hour in sealed databases, and this call has {keys}"
            )));
        }
        let room = snapshot.capacity.body_bytes.saturating_sub(ENVELOPE_BYTES);
        let at_once = (room / ELEMENT_BYTES as u64).clamp(1, Evaluate::MOST_KEYS) as usize;
        let (start, targets) = (link.host.now(), targets.to_vec());
        let blind = move || {
            let hashes = targets.iter().filter_map(|target| match target {
                Target::Key(key) => Some(key_rule.hash(key)),
                _ => None,
            });
            let hashes: Vec<_> = hashes.collect();
            hashes.chunks(at_once).map(Blinded::new).collect::<Vec<_>>()
        };
        let mut answered = Vec::new();
        for blinded in link.host.compute(blind).await? {
            let evaluation = evaluate(link, seal, &blinded, cost).await?;
            answered.push((blinded, evaluation));
        }
        let finish = move || {
            let each = answered.into_iter();
            let each = each.map(|(blinded, evaluation)| blinded.finish(seal, &evaluation));
            each.collect::<Result<Vec<_>, _>>()
        };
        let keys = link.host.compute(finish).await?.map_err(Error::protocol)?;
        (self.seal, self.keys) = (Some(seal), Arc::new(keys.concat()));
        cost.query_seconds += cost.spend(link.seconds_since(start));
        Ok(())
    }
}

async fn evaluate<H: Host>(
    link: &Link<H>,
    seal: SealId,
    blinded: &Blinded,
    cost: &mut Stats,
) -> Result<Evaluation, Error> {
    let bytes = blinded.message.len() as u64;
    let request = Request::new(Party::Main, Method::Post, "v1/evaluate", bytes);
    let blinded = blinded.message.clone().into();
    let request = request.with_body(&Evaluate { seal, blinded });
    let (_, reply) = link.send_when_admitted(request, RETRIES).await?;
    let evaluation: Evaluation = reply.message()?;
    cost.upload_bytes += bytes;
    cost.download_bytes += (evaluation.evaluated.len() + evaluation.proof.len()) as u64;
    Ok(evaluation)
}
