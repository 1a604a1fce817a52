//! The rates and costs that the paper's text derives, in its letters.
//!
//! Sizes are real numbers, as in the paper: nothing is rounded up to whole rows or polynomials.

use cbpir_core::schemes::cbcpir::Params;

/// The files as a hypercube of `t` dimensions, of which `omega` are queried.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cube {
    pub(crate) t: i32,
    pub(crate) omega: i32,
}

impl Cube {
    /// The length of a side, x.
    fn side(self, files: f64) -> f64 {
        files.powf(1.0 / f64::from(self.t))
    }

    /// The files that come back together.
    fn group(self, files: f64) -> f64 {
        self.side(files).powi(self.t - self.omega)
    }
}

/// CB-cPIR's parameters. They are independent here, because some plots set them so.
#[derive(Clone, Copy)]
pub(crate) struct Cbcpir {
    pub(crate) q: f64,
    pub(crate) n: f64,
    pub(crate) k: f64,
    pub(crate) s: f64,
    pub(crate) v: f64,
    pub(crate) w: f64,
    pub(crate) delta: f64,
}

/// The multiplications in F_q of one CB-cPIR retrieval.
pub(crate) struct Work {
    pub(crate) server: f64,
    pub(crate) query: f64,
    pub(crate) decode: f64,
}

impl Cbcpir {
    /// The row of the paper's Table 1 that `--params` calls `name`.
    pub(crate) fn named(name: &str) -> Self {
        let params: Params = name.parse().expect("the plots name rows of the table");
        Self {
            q: params.field().order() as f64,
            n: params.n() as f64,
            k: params.k() as f64,
            s: params.s() as f64,
            v: params.v() as f64,
            w: (params.s() - params.v()) as f64,
            delta: params.delta() as f64,
        }
    }

    /// δ·log₂ q: the bits in a row of a file.
    pub(crate) fn row_bits(self) -> f64 {
        self.delta * self.q.log2()
    }

    /// The rate for files of `size`, in units of which a row has `row_size`.
    pub(crate) fn rate(self, size: f64, row_size: f64, files: f64, cube: Cube) -> f64 {
        let width = 2.0 * self.n * self.s;
        let upload = f64::from(cube.omega) * cube.side(files) * width * row_size;
        let download = size * (width / self.delta).powi(cube.omega) * cube.group(files);
        size / (upload + download)
    }

    /// The work on files of `rows` rows. The paper plots it for one round only.
    pub(crate) fn work(self, rows: f64, files: f64, cube: Cube) -> Work {
        assert_eq!(cube.omega, 1);
        let Self { n, k, s, delta, .. } = self;
        let x = cube.side(files);
        Work {
            server: 2.0 * rows * files * delta * n * s,
            query: 2.0 * delta * k * s * (x * n + x * self.v + self.w + x.min(self.q)),
            decode: 2.0 * rows * cube.group(files) * k * (n * s + s * s + self.w + delta * s),
        }
    }
}

/// XPIR with n = 1024 and a modulus of 60 bits.
pub(crate) mod xpir {
    /// s_p: the bits in a plaintext polynomial.
    pub(crate) const PLAINTEXT_BITS: f64 = 20_000.0;
    /// s_c: the bits in a ciphertext.
    const CIPHERTEXT_BITS: f64 = 128_000.0;
    /// n²: the multiplications in a schoolbook product of polynomials.
    pub(crate) const PRODUCT: f64 = 1024.0 * 1024.0;

    pub(crate) fn rate(bits: f64, files: f64) -> f64 {
        bits / ((files + bits / PLAINTEXT_BITS) * CIPHERTEXT_BITS)
    }

    /// The work of server and client, when a file takes `products` products of polynomials.
    pub(crate) fn work(products: f64, files: f64) -> f64 {
        (files * products + files + products) * PRODUCT
    }
}

/// SimplePIR with n = 1024, q = 2³² and p = 495, its hint spread over some number of `queries`.
pub(crate) mod simplepir {
    const N: f64 = 1024.0;
    const WORD_BITS: f64 = 32.0;

    /// log₂ p: the bits in an element of a file.
    pub(crate) fn element_bits() -> f64 {
        495f64.log2()
    }

    /// The bits that one retrieval of a file of `elements` moves.
    pub(crate) fn traffic(elements: f64, files: f64, queries: f64) -> f64 {
        (N * elements / queries + elements + 1.0) * files.sqrt() * WORD_BITS
    }

    pub(crate) fn rate(bits: f64, files: f64, queries: f64) -> f64 {
        bits / traffic(bits / element_bits(), files, queries)
    }

    /// The work of hint, server and client.
    pub(crate) fn work(bits: f64, files: f64, queries: f64) -> f64 {
        2.0 * bits / element_bits() * (files * N / queries + files + files.sqrt() * N)
    }
}
