//! The cbpir server that holds blocks and computes partial sums.
