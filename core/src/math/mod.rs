//! The arithmetic that schemes share: fields, the ring, noise, the scan over bytes, and the choice
//! of instruction set.

pub(crate) mod aligned;
pub(crate) mod byte_scan;
pub mod field;
pub(crate) mod noise;
pub(crate) mod ranges;
pub(crate) mod ring;
#[cfg(any(test, target_arch = "wasm32"))]
mod ring_floats;
pub(crate) mod ring_secret;
pub(crate) mod rng;
pub(crate) mod simd;
pub(crate) mod stream;
