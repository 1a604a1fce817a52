//! The async client.

use std::{fmt, sync::Arc};

use cbpir_core::{
    Hash,
    format::Manifest,
    lookup::{Error, Host, Party, Reader, Retrieval, Target},
    plan::{Plan, Planner},
};

use crate::{host::NativeHost, prepared::Prepared};

/// A connection to a cluster, for programs that run on tokio. Clones share it.
///
/// It moves to a newer snapshot by itself, and not back to an older one because a coordinator lags.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Reader<NativeHost>>);

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client")
            .field(&self.url())
            .field(&self.0.link().options)
            .finish()
    }
}

impl Client {
    /// The value of `key`, or nothing if the database has no such key.
    pub async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.retrieve(Target::Key(key.into())).await?.value)
    }

    /// The record numbered `index`, counting from 0. An index that is out of range fails only after
    /// the usual traffic.
    pub async fn get_index(&self, index: u64) -> Result<Vec<u8>, Error> {
        let value = self.retrieve(Target::Index(index)).await?.value;
        value.ok_or_else(|| Error::WrongAnswer("its slot lacks the record".into()))
    }

    /// The values of `keys`, in their order, all from one snapshot. The traffic follows from their
    /// number alone, even if two are equal or share a slot.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let targets: Vec<_> = keys
            .into_iter()
            .map(|key| Target::Key(key.into()))
            .collect();
        let outcomes = self.retrieve_many(&targets).await?;
        outcomes
            .into_iter()
            .map(|outcome| Ok(outcome?.value))
            .collect()
    }

    /// Looks `target` up, and says what that cost.
    pub async fn retrieve(&self, target: Target) -> Result<Retrieval, Error> {
        self.retrieve_many(&[target]).await?.remove(0)
    }

    /// Looks all `targets` up in one snapshot, and returns one outcome for each, in their order. It
    /// fails as a whole only before it has sent a query.
    pub async fn retrieve_many(
        &self,
        targets: &[Target],
    ) -> Result<Vec<Result<Retrieval, Error>>, Error> {
        self.0.look_up(targets).await
    }

    /// Makes the queries for `target` without sending them, so that the work can be done ahead.
    /// Here [`Mode::Auto`](crate::Mode::Auto) always picks a scheme with queries. The amortized
    /// mode refuses this call, since it works a batch at a time.
    pub async fn prepare(&self, target: &Target) -> Result<Prepared, Error> {
        self.0.prepare(target).await.map(Prepared)
    }

    /// Every key, if the operator has published the list. The list is an ordinary download.
    pub async fn keys(&self) -> Result<Option<Vec<String>>, Error> {
        self.0.keys().await
    }

    /// The sizes and contents of the snapshot that the client last heard of.
    pub async fn manifest(&self) -> Manifest {
        self.0.manifest().await
    }

    /// The name of that snapshot.
    pub async fn snapshot(&self) -> Hash {
        self.0.snapshot().await
    }

    /// The URL of the database. It has no credentials, since a URL with any is refused.
    pub fn url(&self) -> &str {
        &self.0.link().host.address(Party::Main).url
    }

    /// The facts that the client plans from.
    pub async fn planner(&self) -> Planner {
        self.0.planner().await
    }

    /// How it would query the base table for so many `keys` at once. It downloads what that needs. As in
    /// [`Client::prepare`], [`Mode::Auto`](crate::Mode::Auto) always picks a scheme with queries.
    pub async fn plan(&self, keys: u64) -> Result<Option<Plan>, Error> {
        self.0.plan(keys).await
    }

    /// Asks now whether there is a newer snapshot.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.0.refresh().await
    }

    /// Closes the connections that no call is using. It first gives the server up to a second to
    /// hear that a dropped call is cancelled. A later call connects again.
    pub async fn disconnect(&self) {
        self.0.link().host.disconnect().await;
    }
}
