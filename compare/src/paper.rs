//! The paper's eight comparison plots.
//!
//! "As printed" evaluates what the plot's own source says. "As corrected" evaluates the formulas
//! and parameters of the paper's text, on the sizes in the plot's caption. docs/paper.md lists
//! the differences.

#[cfg(test)]
mod tests;

use crate::{
    axis::Scale,
    formulas::{Cbcpir, Cube, simplepir, xpir},
    plot::{Curve, Look, Panel, Plot},
};

const GB: f64 = 8e9;
const KB: f64 = 8e3;
/// The queries that share SimplePIR's hint.
pub(crate) const AMORTIZED_OVER: f64 = 100.0;

const BASIC: Cube = Cube { t: 1, omega: 1 };
const SQUARE: Cube = Cube { t: 2, omega: 1 };

const FILES: &str = "Number of files";
const FILE_BITS: &str = "Size of a file (bits)";
pub(crate) const RATE: &str = "Rate (higher is better)";
const WORK: &str = "Multiplications (lower is better)";

/// What the plots against XPIR use. No plot caps the Kronecker product's cost at q.
const PRINTED_P61: Cbcpir = Cbcpir {
    q: f64::INFINITY,
    n: 100.0,
    k: 50.0,
    s: 3.0,
    v: 1.0,
    w: 2.0,
    delta: 100.0,
};

/// What the plots against SimplePIR use.
const PRINTED_P32: Cbcpir = Cbcpir {
    n: 120.0,
    k: 60.0,
    s: 6.0,
    delta: 120.0,
    ..PRINTED_P61
};

/// The eight plots, in the paper's order. Each has two panels: as printed, and as corrected.
pub fn paper_plots() -> Vec<Plot> {
    vec![
        xpir_rate_fixed_count(),
        xpir_rate_fixed_database(),
        xpir_work_fixed_file(),
        xpir_work_fixed_database(),
        simplepir_rate_fixed_file(),
        simplepir_rate_fixed_database(),
        simplepir_work_fixed_file(),
        simplepir_work_fixed_database(),
    ]
}

fn xpir_rate_fixed_count() -> Plot {
    let (xs, files) = (Samples::new(6400.0, 1e10, 10), 1e4);
    let peer = xs.curve("XPIR", Look::XPIR, |bits| xpir::rate(bits, files));
    let printed = xs.cbcpir(&[], |bits, cube| PRINTED_P61.rate(bits, 1.0, files, cube));
    let corrected = xs.cbcpir(&[], |bits, cube| rate("p61", bits, files, cube));
    side_by_side(
        "xpir-rate-fixed-count",
        "CB-cPIR against XPIR: rate with 10,000 files",
        [FILE_BITS, RATE],
        [printed, vec![peer.clone()]],
        [corrected, vec![peer]],
        "Corrected: s = 6 and δ = 200, as in the text, and the factor δ·log₂ q in the upload.",
    )
}

fn xpir_rate_fixed_database() -> Plot {
    let (xs, old) = (Samples::new(6400.0, 1.25e6, 10), PRINTED_P61);
    let peer = xs.curve("XPIR", Look::XPIR, |bits| xpir::rate(bits, GB / bits));
    let printed = xs.cbcpir(&[], |bits, cube| old.rate(bits, old.delta, GB / bits, cube));
    let corrected = xs.cbcpir(&[], |bits, cube| rate("p61", bits, GB / bits, cube));
    side_by_side(
        "xpir-rate-fixed-database",
        "CB-cPIR against XPIR: rate on a database of 1 GB",
        [FILE_BITS, RATE],
        [printed, vec![peer.clone()]],
        [corrected, vec![peer]],
        "Corrected: s = 6 and δ = 200, as in the text, and the factor log₂ q in the upload.",
    )
}

fn xpir_work_fixed_file() -> Plot {
    let (xs, old) = (Samples::new(1.0, 1e14, 10), PRINTED_P61);
    let printed = xs.cbcpir(&[], |files, cube| {
        printed_work(old, 1.25, files, cube, old.delta)
    });
    let peer = xs.curve("XPIR", Look::XPIR, |files| xpir::work(560.0, files));
    let corrected = xs.cbcpir(&[], |files, cube| work("p61", KB, files, cube));
    side_by_side(
        "xpir-computation-fixed-file",
        "CB-cPIR against XPIR: computation with files of 1 KB",
        [FILES, WORK],
        [printed, vec![peer]],
        [corrected, xs.xpir_work(|_| KB)],
        "Corrected: s = 6 and δ = 200, as in the text, and the factor δ in the server's cost and in decoding.",
    )
}

fn xpir_work_fixed_database() -> Plot {
    let xs = Samples::new(1.0, 1.25e6, 20);
    let printed = xs.cbcpir(&[], |files, cube| {
        printed_work(PRINTED_P61, 1.25e6 / files, files, cube, 1.0)
    });
    // The source leaves two brackets open, so n² multiplies the server's term alone.
    let peer = xs.curve("XPIR", Look::XPIR, |files| {
        let elements = xpir_elements(GB / files);
        files + elements + files * elements * xpir::PRODUCT
    });
    let corrected = xs.cbcpir(&[], |files, cube| work("p61", GB / files, files, cube));
    side_by_side(
        "xpir-computation-fixed-database",
        "CB-cPIR against XPIR: computation on a database of 1 GB",
        [FILES, WORK],
        [printed, vec![peer]],
        [corrected, xs.xpir_work(|files| GB / files)],
        "Corrected: s = 6 and δ = 200, as in the text, the factor δ in the server's cost, and XPIR's brackets.",
    )
}

fn simplepir_rate_fixed_file() -> Plot {
    let (xs, size, bits) = (Samples::new(1.0, 1e12, 20), 26_667.0, 4.0 * KB);
    let third = [Cube { t: 3, omega: 2 }];
    let printed = [
        xs.cbcpir(&third, |files, cube| {
            PRINTED_P32.rate(size, 1.0, files, cube)
        }),
        xs.simplepir(|files, queries| size / simplepir::traffic(size, files, queries)),
    ];
    let corrected = [
        xs.cbcpir(&third, |files, cube| rate("p32", bits, files, cube)),
        xs.simplepir(|files, queries| simplepir::rate(bits, files, queries)),
    ];
    side_by_side(
        "simplepir-rate-fixed-file",
        "CB-cPIR against SimplePIR: rate with files of 4 KB",
        [FILES, RATE],
        printed,
        corrected,
        "Corrected: files of 32,000 bits, the factor δ·log₂ q in the upload, and log₂ p in SimplePIR's rate.",
    )
}

fn simplepir_rate_fixed_database() -> Plot {
    let (xs, third) = (Samples::new(3200.0, 2.5e7, 10), [Cube { t: 2, omega: 2 }]);
    let printed = [
        xs.cbcpir(&third, |size, cube| {
            PRINTED_P32.rate(size, 1.0, GB / (size * 32.0), cube)
        }),
        xs.simplepir(|size, queries| {
            let files = GB / (size * simplepir::element_bits());
            size / simplepir::traffic(size, files, queries)
        }),
    ];
    let corrected = [
        xs.cbcpir(&third, |bits, cube| rate("p32", bits, GB / bits, cube)),
        xs.simplepir(|bits, queries| simplepir::rate(bits, GB / bits, queries)),
    ];
    side_by_side(
        "simplepir-rate-fixed-database",
        "CB-cPIR against SimplePIR: rate on a database of 1 GB",
        [FILE_BITS, RATE],
        printed,
        corrected,
        "Corrected: sizes in bits, the factor δ·log₂ q in the upload, and log₂ p in SimplePIR's rate.",
    )
}

fn simplepir_work_fixed_file() -> Plot {
    let (xs, old, size) = (Samples::new(1.0, 1e10, 10), PRINTED_P32, 32_000.0);
    let printed = [
        xs.cbcpir(&[], |files, cube| {
            printed_work(old, size / (old.delta * 32.0), files, cube, old.delta)
        }),
        xs.simplepir(|files, queries| simplepir::work(size, files, queries)),
    ];
    let corrected = [
        xs.cbcpir(&[], |files, cube| work("p32", KB, files, cube)),
        xs.simplepir(|files, queries| simplepir::work(KB, files, queries)),
    ];
    side_by_side(
        "simplepir-computation-fixed-file",
        "CB-cPIR against SimplePIR: computation with files of 1 KB",
        [FILES, WORK],
        printed,
        corrected,
        "Corrected: files of 8,000 bits, v = 4, and the factor δ in the server's cost and in decoding.",
    )
}

fn simplepir_work_fixed_database() -> Plot {
    let xs = Samples::new(1.0, 2.5e6, 20);
    let peers = xs.simplepir(|files, queries| simplepir::work(GB / files, files, queries));
    let printed = xs.cbcpir(&[], |files, cube| {
        printed_work(PRINTED_P32, GB / (3200.0 * files), files, cube, 1.0)
    });
    let corrected = xs.cbcpir(&[], |files, cube| work("p32", GB / files, files, cube));
    side_by_side(
        "simplepir-computation-fixed-database",
        "CB-cPIR against SimplePIR: computation on a database of 1 GB",
        [FILES, WORK],
        [printed, peers.clone()],
        [corrected, peers],
        "Corrected: rows of 3,840 bits, v = 4, and the factor δ in the server's cost.",
    )
}

/// CB-cPIR's rate by the text, with the named parameters.
fn rate(params: &str, bits: f64, files: f64, cube: Cube) -> f64 {
    let scheme = Cbcpir::named(params);
    scheme.rate(bits, scheme.row_bits(), files, cube)
}

/// CB-cPIR's work by the text, with the named parameters.
fn work(params: &str, bits: f64, files: f64, cube: Cube) -> f64 {
    let scheme = Cbcpir::named(params);
    let work = scheme.work(bits / scheme.row_bits(), files, cube);
    work.server + work.query + work.decode
}

/// Every plot divides the server's work by δ, and two divide the decoding's too.
fn printed_work(scheme: Cbcpir, rows: f64, files: f64, cube: Cube, decode_divisor: f64) -> f64 {
    let work = scheme.work(rows, files, cube);
    work.server / scheme.delta + work.query + work.decode / decode_divisor
}

/// The paper's L for XPIR. It takes the bits of a plaintext for the modulus p.
fn xpir_elements(bits: f64) -> f64 {
    bits / xpir::PLAINTEXT_BITS.log2()
}

fn side_by_side(
    name: &'static str,
    title: &str,
    [x_label, y_label]: [&'static str; 2],
    printed: [Vec<Curve>; 2],
    corrected: [Vec<Curve>; 2],
    note: &str,
) -> Plot {
    Plot {
        name,
        title: title.into(),
        x_label,
        y_label,
        panels: [
            Panel::new("As printed", printed.concat()),
            Panel::new("As corrected", corrected.concat()),
        ],
        note: note.into(),
        scales: [Scale::Number; 2],
    }
}

/// Where the paper evaluates a plot's curves: at even steps along a logarithmic axis.
struct Samples(Vec<f64>);

impl Samples {
    fn new(first: f64, last: f64, count: u32) -> Self {
        let at = |step| first * (last / first).powf(f64::from(step) / f64::from(count - 1));
        Self((0..count).map(at).collect())
    }

    fn curve(&self, label: impl Into<String>, look: Look, y: impl Fn(f64) -> f64) -> Curve {
        Curve::new(label, look, self.0.iter().map(|&x| (x, y(x))))
    }

    /// The basic scheme, the square database, and any `third` cube.
    fn cbcpir(&self, third: &[Cube], y: impl Fn(f64, Cube) -> f64) -> Vec<Curve> {
        let cubes = [BASIC, SQUARE].into_iter().chain(third.iter().copied());
        let looks = [Look::CBCPIR_BASIC, Look::CBCPIR, Look::CBCPIR_ROUNDS];
        let curve = |(cube, look): (Cube, Look)| {
            let label = format!("CB-cPIR (t = {}, ω = {})", cube.t, cube.omega);
            self.curve(label, look, |x| y(x, cube))
        };
        cubes.zip(looks).map(curve).collect()
    }

    /// `y` also takes the queries that share the hint.
    fn simplepir(&self, y: impl Fn(f64, f64) -> f64) -> Vec<Curve> {
        let amortized = format!("SimplePIR (hint over {AMORTIZED_OVER} queries)");
        vec![
            self.curve(amortized, Look::SIMPLEPIR, |x| y(x, AMORTIZED_OVER)),
            self.curve("SimplePIR (hint over 1 query)", Look::HINT, |x| y(x, 1.0)),
        ]
    }

    /// The text charges a product of polynomials for each element of a file, although a polynomial
    /// holds many. The second curve charges one for each plaintext, as the text does for traffic.
    fn xpir_work(&self, bits: impl Fn(f64) -> f64) -> Vec<Curve> {
        vec![
            self.curve("XPIR", Look::XPIR, |files| {
                xpir::work(xpir_elements(bits(files)), files)
            }),
            self.curve(
                "XPIR, full polynomials (our addition)",
                Look::XPIR_FULL,
                |files| xpir::work(bits(files) / xpir::PLAINTEXT_BITS, files),
            ),
        ]
    }
}
