//! The CB-cPIR scheme.
