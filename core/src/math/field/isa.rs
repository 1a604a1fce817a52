//! Picks the kernels of an instruction set.
//!
//! Everything between a [`Task`] and the kernels is plain Rust that is always inlined, so that the
//! compiler vectorises it once for each instruction set.

#![allow(unsafe_code)]

use super::{binary, prime};
use crate::Simd;
#[cfg(target_arch = "x86_64")]
use crate::math::simd::Level;

/// The kernels of one instruction set. A value is the proof that the processor runs them.
pub trait Isa: prime::Kernel + binary::Kernel {}

impl<I: prime::Kernel + binary::Kernel> Isa for I {}

#[derive(Clone, Copy)]
pub(super) struct Portable;

#[cfg(target_arch = "x86_64")]
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

#[cfg(target_arch = "x86_64")]
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

/// Work to be compiled for every instruction set.
pub(super) trait Task {
    fn run(self, isa: impl Isa);
}

pub(super) fn run(simd: Simd, task: impl Task) {
    match simd.level() {
        // SAFETY: a `Simd` has this level only if the processor has these features.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { run_avx2(task) },
        // SAFETY: the same.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { run_avx512(task) },
        _ => task.run(Portable),
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi2")]
fn run_avx2(task: impl Task) {
    task.run(Avx2(()));
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512ifma,gfni,bmi2")]
fn run_avx512(task: impl Task) {
    task.run(Avx512(()));
}
