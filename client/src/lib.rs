//! Fetches entries from a cbpir cluster without revealing which.
//!
//! ```no_run
//! # async fn example() -> Result<(), cbpir_client::Error> {
//! let client = cbpir_client::Client::connect("http://127.0.0.1:7700").await?;
//! match client.get("alice").await? {
//!     Some(value) => println!("{}", String::from_utf8_lossy(&value)),
//!     None => println!("there is no such key"),
//! }
//! # Ok(()) }
//! ```
//!
//! [`Client`] runs on tokio. [`blocking::Client`] needs no runtime, so this crate can be a
//! program's only dependency. Connect once and share the client: it keeps its downloads
//! between lookups. [`Client::builder`] sets tokens, certificates, timeouts and the scheme.
//!
//! | To | Call |
//! |---|---|
//! | look a key up | [`Client::get`] |
//! | read a numbered record | [`Client::get_index`] |
//! | look many keys up | [`Client::get_many`] |
//! | learn the bytes and the time too | [`Client::retrieve`], [`Client::retrieve_many`] |
//! | make a query ahead of its use | [`Client::prepare`] |
//! | list the keys, if they are published | [`Client::keys`] |
//! | learn what the database holds | [`Client::manifest`], and [`facts`] |
//!
//! # What is hidden
//!
//! By default the client picks among the schemes that hide the wanted entry from the operator.
//! Its requests depend on public facts alone, so an absent key causes the same traffic as a present
//! one. Who asks, when and how often is not hidden, and neither is what your program does next:
//! if it asks again only when a key is absent, the operator can see that. Connections close before
//! an answer is decoded, so your program's exit shows nothing. A program that runs on can
//! [keep them](Builder::keep_alive).
//!
//! A server can serve false data, unless the database is signed and you name its publisher's key with
//! [`Builder::trust`]. The cryptography has had no outside audit.
//!
//! | [`Mode`] | Private | Needs |
//! |---|---|---|
//! | [`Auto`](Mode::Auto), the default | yes | nothing; it picks the fastest private way |
//! | [`Packed`](Mode::Packed) | yes | a small mask, downloaded once for each table |
//! | [`Xpir`](Mode::Xpir) | yes | nothing |
//! | [`Simplepir`](Mode::Simplepir) | yes | a hint, downloaded once for each table |
//! | [`Download`](Mode::Download) | yes | the whole database, downloaded once |
//! | [`CbcpirTwoOperators`](Mode::CbcpirTwoOperators) | unless they collude | a second [`Operator`] |
//! | those with `LeakingIndex` in their names | **no** | |
//!
//! # Many lookups
//!
//! Every query makes the cluster scan the whole database. A large download, be it a hint or the
//! database itself, makes later lookups cheaper, so the client fetches one only if it will pay. Tell
//! it what to expect with [`Builder::expected_queries`] and [`Builder::bandwidth`].
//!
//! An update is seen within [`Builder::max_age`]. Downloads are kept on disk, in [`Builder::cache_dir`]. They are the same for every client, and
//! say nothing about what was looked up.
//!
//! # Errors
//!
//! The client already repeats a request after a network fault, waits for a busy server, and starts
//! again when the database is updated. What it returns is left for the caller:
//!
//! ```no_run
//! use cbpir_client::{Error, ProblemKind, blocking::Client};
//!
//! let client = Client::connect("https://pir.example.org")?;
//! match client.get("alice") {
//!     Ok(value) => println!("{value:?}"),
//!     Err(error) if error.problem() == Some(ProblemKind::Unauthorized) => println!("log in"),
//!     Err(error) if error.is_usage() => println!("this cannot work: {error}"),
//!     Err(Error::WrongAnswer(cause)) => println!("the server is faulty: {cause}"),
//!     Err(error) => println!("try later: {error}"),
//! }
//! # Ok::<(), Error>(())
//! ```
//!
//! Do not ask again because of [`Error::WrongAnswer`]. An operator who has damaged one entry would
//! learn that it was the one you wanted.
//!
//! Dropping a call's future cancels its retrieval. Queries and decoding run on tokio's blocking
//! threads and rayon's global pool, so they do not hold up other tasks.

#![warn(missing_debug_implementations)]

mod address;
pub mod blocking;
mod builder;
mod cache;
mod client;
pub mod facts;
mod host;
mod http;
mod marks;
mod prepared;

pub use builder::Builder;
pub use cbpir_core::{
    Mode, Operator, SchemeError, ShapeError,
    format::LocateError,
    lookup::{Error, Progress, Retrieval, Stage, Stats, Target},
    plan::{PlanError, ShapeChoice},
    schemes::cbcpir::{BaseField, Params, Variant},
    wire::{Problem, ProblemKind},
};
pub use client::Client;
pub use prepared::{Answered, Prepared};
