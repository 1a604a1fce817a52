//! The one source of secret randomness.

use std::convert::Infallible;

use chacha20::ChaCha20Rng;
use rand::{SeedableRng, TryCryptoRng, TryRng, rngs::SysRng};

/// ChaCha20 under a key from the operating system. It is wiped on drop and cannot be cloned or
/// printed.
pub struct SecretRng(ChaCha20Rng);

impl SecretRng {
    /// Draws a fresh key.
    ///
    /// # Panics
    ///
    /// If the operating system has no random generator, since no secret is safe then.
    pub fn from_os() -> Self {
        let rng = ChaCha20Rng::try_from_rng(&mut SysRng);
        Self(rng.expect("the operating system's random generator failed"))
    }

    /// A predictable stream for tests and benchmarks. A query made from it hides nothing.
    pub fn insecure_from_seed(seed: u64) -> Self {
        Self(ChaCha20Rng::seed_from_u64(seed))
    }

    /// An independent generator, for use on another thread.
    pub fn fork(&mut self) -> Self {
        Self(ChaCha20Rng::from_rng(&mut self.0))
    }
}

impl TryRng for SecretRng {
    type Error = Infallible;

    #[inline]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.0.try_next_u32()
    }

    #[inline]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0.try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.try_fill_bytes(bytes)
    }
}

impl TryCryptoRng for SecretRng {}
