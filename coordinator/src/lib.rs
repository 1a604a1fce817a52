//! The cbpir server that spreads queries over workers and adds their sums.
