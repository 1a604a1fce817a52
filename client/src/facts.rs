//! What a cluster publishes about its database and itself. A lookup needs none of this.
//!
//! [`Client::manifest`](crate::Client::manifest) gives a [`Manifest`],
//! [`Client::planner`](crate::Client::planner) a [`Planner`], and
//! [`Builder::status`](crate::Builder::status) a [`Status`]. The other types are their parts.

pub use cbpir_core::{
    DatabaseName, Hash, Kernels, Layout, RandomId, SchemeSpec, Shape,
    format::{Blob, Contents, KeyRule, Manifest, Table},
    keys::{PublicKey, SealId},
    plan::{Candidate, Capacity, Offer, Plan, Planner, Strategy},
    wire::{Health, Phase, SnapshotStatus, Status, WorkerStatus},
};
