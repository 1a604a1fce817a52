//! The schemes, kernels, planner and wire types of cbpir. Nothing here does I/O.

#[cfg(target_endian = "big")]
compile_error!("the kernels read little-endian words straight from the blocks");

mod aligned;
pub mod audit;
pub mod cbcpir;
pub mod data;
#[doc(hidden)]
pub mod field;
mod hash;
mod hint;
pub mod lattice;
mod layout;
pub mod msgpack;
pub mod plan;
mod rng;
pub mod scheme;
mod shape;
mod simd;
mod spec;
pub mod wire;

#[doc(hidden)]
pub use aligned::Aligned;
pub use hash::{Hash, ParseIdError, RandomId};
pub use hint::{HintPlan, HintSum};
pub use layout::{Layout, LayoutError};
pub use rng::SecretRng;
pub use shape::{Round, Shape, ShapeError};
pub use simd::{Simd, SimdError};
pub use spec::SchemeSpec;
