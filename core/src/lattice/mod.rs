//! The lattice schemes, XPIR and SimplePIR.
