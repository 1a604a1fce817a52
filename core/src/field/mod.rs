//! Finite fields and the matrix product over them.
