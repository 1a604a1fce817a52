//! CB-cPIR, by Hollanti and Verma (arXiv:2505.03407), as matrix products over F_q.
//!
//! **One operator can read the index from a whole query**, in every variant and at any parameters.
//! Only sending its halves to two operators who do not collude hides it.
//!
//! The letters are the paper's. A secret code has length n and dimension k over F_(q^s). Of the s
//! dimensions of that field over F_q, v carry noise and the rest carry data, so a row takes
//! δ = (n − k)(s − v) symbols from each column. A *half* of a query, `D + E + selector·Δ`, is ns
//! symbols wide. Recovering is linear, so it is one ns × δ matrix P, and a half is a uniform matrix
//! subject to `half · P = selector`.

mod apart;
mod decode;
mod encode;
mod extension;
pub(crate) mod matrix;
mod params;
mod querier;
mod secrets;
mod server;
#[cfg(test)]
mod tests;
mod variant;

#[doc(hidden)]
pub use apart::{HalfSecret, Mask, MaskAnswer, MaskSecret, SplitSecret, split_query};
pub(crate) use params::with_field;
pub use params::{BaseField, Params};
#[doc(hidden)]
pub use querier::querier;
#[doc(hidden)]
pub use server::server;
pub use variant::Variant;
