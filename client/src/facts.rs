//! What a cluster publishes about its database and itself. A lookup needs none of this.
//!
//! [`Client::manifest`](crate::Client::manifest) gives a [`Manifest`],
//! [`Client::planner`](crate::Client::planner) a [`Planner`], and
//! [`Builder::status`](crate::Builder::status) a [`Status`]. The other types are their parts.

pub use cbpir_core::{
    Hash, Layout, RandomId, SchemeSpec, Shape,
    data::{Blob, Contents, KeyRule, Manifest},
    plan::{Candidate, Capacity, HintOffer, Plan, Planner},
    wire::{Health, Phase, SnapshotStatus, Status, WorkerStatus},
};
