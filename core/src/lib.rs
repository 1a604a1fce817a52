//! The schemes, kernels, planner and wire types of cbpir. Nothing here does I/O.
//!
//! To retrieve from a cluster, use `cbpir-client`, which re-exports what it needs from here.
//!
//! What these pages show is stable. Items hidden from them, such as the schemes' traits, the
//! kernels and the messages inside a cluster, serve cbpir's own crates and may change in any release.

#[cfg(target_endian = "big")]
compile_error!("the kernels read little-endian words straight from the blocks");

mod aligned;
#[doc(hidden)]
pub mod audit;
pub mod cbcpir;
pub mod data;
#[doc(hidden)]
pub mod field;
mod hash;
mod hint;
#[doc(hidden)]
pub mod lattice;
mod layout;
pub mod msgpack;
pub mod plan;
mod ranges;
mod rng;
#[doc(hidden)]
pub mod scheme;
mod shape;
mod simd;
#[doc(hidden)]
pub mod size;
mod spec;
#[doc(hidden)]
pub mod text;
pub mod wire;

pub use hash::{Hash, ParseIdError, RandomId};
pub use layout::{Layout, LayoutError};
#[doc(inline)]
pub use scheme::SchemeError;
pub use shape::{Shape, ShapeError};
pub use spec::SchemeSpec;

#[doc(hidden)]
pub use self::{
    aligned::Aligned,
    hint::{HintPlan, HintSum},
    rng::SecretRng,
    shape::Round,
    simd::{Simd, SimdError},
};
