//! What the client's logic needs from the place where it runs.

use std::time::Duration;

use bytes::Bytes;

use super::{error::Error, progress::Progress};
use crate::{Hash, RandomId, format::Blob, keys::PublicKey};

/// A network, a clock, threads and a cache. A host decides nothing: it never retries, follows no
/// redirect, and is never shown a key.
#[allow(
    async_fn_in_trait,
    reason = "a browser's futures are not `Send`, and a native host's are"
)]
pub trait Host: 'static {
    /// A download that is under way.
    type Draft: Draft;

    /// Where `party` is.
    fn address(&self, party: Party) -> &Address;

    /// Sends `request` once, with the token of its party.
    async fn send(&self, request: &Request) -> Result<Reply, Fault>;

    /// Sends `request` once in the background, for a caller that cannot wait.
    fn send_unawaited(&self, request: Request);

    /// Closes the connections that no caller is using. Requests in the background get a moment to
    /// end, and are then given up.
    async fn disconnect(&self);

    /// The time since any fixed moment.
    fn now(&self) -> Duration;

    /// The seconds since 1970, against which signatures expire.
    fn unix_time(&self) -> u64;

    /// Waits.
    async fn sleep(&self, time: Duration);

    /// Runs `work` where it does not hold up the application.
    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error>;

    /// Tells the application how far a stage has come.
    fn report(&self, progress: Progress);

    /// Whether the cache has something under the name of `blob`, for this `store`.
    fn has_blob(&self, store: RandomId, blob: &Blob) -> bool;

    /// What the cache has under the name of `blob`. The caller checks it.
    async fn read_blob(&self, store: RandomId, blob: &Blob) -> Result<Option<Bytes>, Error>;

    /// Starts or resumes the download of `blob`, once nobody else is at it.
    async fn draft_blob(&self, store: RandomId, blob: &Blob) -> Result<Self::Draft, Error>;

    /// Drops from the cache all of this `store`'s blobs but the `served` ones.
    fn keep_only(&self, store: RandomId, served: &[Hash]);

    /// The texts that it remembers for a trusted `key`. They must outlast the cache, and be the same
    /// whichever server is asked. Each has only digits, letters and `-`.
    async fn marks(&self, key: &PublicKey) -> Result<Vec<String>, Error>;

    /// Remembers the `new` mark, and only then forgets the `old` ones.
    async fn replace_marks(&self, key: &PublicKey, new: &str, old: &[String]) -> Result<(), Error>;
}

/// The start of a blob. A host may keep a dropped one, so that its download resumes.
pub trait Draft {
    /// The bytes that it holds.
    fn length(&self) -> Result<u64, Error>;

    /// Adds `bytes` at its end.
    fn append(&mut self, bytes: &[u8]) -> Result<(), Error>;

    /// All that it holds. The caller drops them before it changes the draft.
    fn contents(&self) -> Result<Bytes, Error>;

    /// Empties it.
    fn clear(&mut self) -> Result<(), Error>;

    /// Puts it into the cache as the whole blob.
    fn keep(self) -> Result<(), Error>;
}

/// Which operator a request goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    /// The one at the client's URL.
    Main,
    /// The second one, in the mode that has two.
    Second,
}

/// An operator's URL, as its host has parsed it.
#[derive(Clone, Debug)]
pub struct Address {
    /// The whole URL, for messages.
    pub url: String,
    /// The name or the number of the machine.
    pub host: String,
    /// The port.
    pub port: u16,
    /// Whether it is `https`.
    pub is_encrypted: bool,
    /// Whether it is this machine.
    pub is_loopback: bool,
}

/// An HTTP method.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "HTTP defines them")]
pub enum Method {
    Get,
    Post,
    Put,
    Delete,
}

/// One HTTP request. It is all that an operator sees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Who gets it.
    pub to: Party,
    /// The method.
    pub method: Method,
    /// The path below the operator's URL.
    pub path: String,
    /// The headers, but for the token.
    pub headers: Vec<(&'static str, String)>,
    /// The body.
    pub body: Option<Bytes>,
    /// The host stops reading a reply that is longer than this.
    pub most_bytes: u64,
}

/// An HTTP reply of any status.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The status.
    pub status: u16,
    /// The body.
    pub body: Bytes,
}

/// Why a request got no [`Reply`].
#[derive(Clone, Debug)]
pub enum Fault {
    /// The connection failed, for this cause.
    Network(String),
    /// The connection or the reply took longer than the user allows.
    Timeout,
    /// The reply was longer than [`Request::most_bytes`].
    TooLong,
}
