//! All of cbpir that does no I/O, so that it runs on a server, in an application and in a browser.
//!
//! | Module | Holds |
//! |---|---|
//! | [`schemes`] | What a scheme is, the list of them, and a folder for each |
//! | [`format`](mod@format) | Manifests, tables, slots and indexes, as they are stored |
//! | [`keys`] | Signatures on snapshots, and sealed entries |
//! | [`plan`] | What a retrieval costs, and which way costs least |
//! | [`wire`] | The messages of the protocol |
//! | [`lookup`] | The client's logic, with every rule that keeps it private |
//! | [`audit`] | Attacks on real queries |
//! | [`math`] | The arithmetic that schemes share |
//!
//! This crate is internal, and may change in any release. Applications use `cbpir-client`.

#[cfg(target_endian = "big")]
compile_error!("the kernels read little-endian words straight from the blocks");

pub mod audit;
mod database;
pub mod format;
mod hash;
pub mod keys;
pub mod lookup;
pub mod math;
pub mod msgpack;
mod operator;
pub mod plan;
pub mod schemes;
pub mod size;
pub mod text;
pub mod wire;

pub use database::{DatabaseName, DatabaseNameError};
pub use format::{Layout, LayoutError};
pub use hash::{Hash, ParseIdError, RandomId};
pub use math::{
    aligned::Aligned,
    rng::SecretRng,
    simd::{Kernels, Simd, SimdError},
};
pub use operator::{Operator, url_of_database};
pub use plan::{Round, Shape, ShapeError};
pub use schemes::{Mode, SchemeError, SchemeSpec};
