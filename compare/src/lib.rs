//! Redraws the comparisons of the CB-cPIR paper, and measures cbpir's schemes beside them.
//!
//! [`paper_plots`] evaluates the paper's formulas, as printed and as corrected. [`measure()`] runs
//! each scheme through a cluster on this machine. Both lead to [`Plot`]s, which draw themselves.
//!
//! ```
//! let plots = cbpir_compare::paper_plots();
//! assert!(plots[0].svg().starts_with("<svg"));
//! ```

mod axis;
mod error;
mod formulas;
mod measure;
mod measured_plots;
mod meter;
mod paper;
mod plot;
mod svg;

pub use error::Error;
pub use measure::{Database, Measurements, PreparationCost, SchemeCost, Sizes, measure};
pub use paper::paper_plots;
pub use plot::Plot;

/// What goes with every figure of CB-cPIR, whether drawn or printed.
pub const WARNING: &str =
    "CB-cPIR is not private on one server: its operator can read the index from the query.";
