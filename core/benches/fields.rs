//! Times the matrix product over each field on one core, and prints a line of JSON for each case.
//!
//!     cargo bench -p cbpir-core --bench fields -- [WORD …]
//!
//! A case runs if its name, such as `p32/server/120x4800x1440`, contains every word. `CBPIR_SIMD`
//! picks the kernels.

use std::{env, hint::black_box};

use cbpir_core::{
    SecretRng, Simd, SimdError,
    math::field::{
        Factor, Field, Gf2x16, Gf2x32, Gf32, P32, P61, fill_uniform, pack_wire, wire_bytes,
        write_data,
    },
    schemes::Column,
};
use cpu_time::ThreadTime;

/// A case repeats until it has had this many runs and this many seconds, and the best run counts.
const RUNS: usize = 3;
const SECONDS: f64 = 0.3;

#[derive(Clone, Copy)]
enum Kind {
    /// A whole product of two matrices of symbols, as the peers compute it.
    Product,
    /// Raw columns times a prepared query.
    Server,
    /// A matrix of symbols times a prepared one, as in making a query or decoding an answer.
    Client,
    /// Preparing a query from the wire, which counts as one row.
    Prepare,
}

fn main() -> Result<(), SimdError> {
    let simd = Simd::from_env()?;
    let words: Vec<_> = env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    field::<P32>(simd, &words, "p32", 120, 1440);
    field::<P61>(simd, &words, "p61", 200, 1200);
    field::<Gf32>(simd, &words, "gf32", 100, 6400);
    field::<Gf2x16>(simd, &words, "gf2-16", 100, 2400);
    field::<Gf2x32>(simd, &words, "gf2-32", 100, 1000);
    Ok(())
}

/// Runs the cases of a field whose queries have columns of `delta × query_width` symbols.
fn field<F: Field>(simd: Simd, words: &[String], field: &str, delta: usize, query_width: usize) {
    let cases = [
        ("product", Kind::Product, [2048, 4800, 1440]),
        ("server", Kind::Server, [70, 4800, query_width]),
        ("server", Kind::Server, [240, 4800, query_width]),
        ("server", Kind::Server, [750, 4800, query_width]),
        ("client", Kind::Client, [delta, query_width / 2, delta]),
        ("prepare", Kind::Prepare, [1, 4800, query_width]),
    ];
    for (case, kind, shape @ [rows, depth, width]) in cases {
        let name = format!("{field}/{case}/{rows}x{depth}x{width}");
        if words.iter().all(|word| name.contains(word)) {
            let seconds = time::<F>(simd, kind, delta, shape);
            let rate = (rows * depth * width) as f64 / seconds / 1e9;
            println!(
                r#"{{"name": "{name}", "simd": "{simd}", "seconds": {seconds:.6}, "giga_products_per_second": {rate:.2}}}"#
            );
        }
    }
}

fn time<F: Field>(simd: Simd, kind: Kind, delta: usize, [rows, depth, width]: [usize; 3]) -> f64 {
    let mut rng = SecretRng::insecure_from_seed(1);
    let [left, right, mut sum] = [rows * depth, depth * width, rows * width].map(|count| {
        let mut symbols = vec![F::Symbol::default(); count];
        fill_uniform::<F>(&mut rng, &mut symbols);
        symbols
    });
    let factor = || Factor::<F>::new(simd, &right, depth, width);
    match kind {
        Kind::Product => best(|| factor().multiply_add(&left, black_box(&mut sum))),
        Kind::Client => {
            let factor = factor();
            best(|| factor.multiply_add(&left, black_box(&mut sum)))
        }
        Kind::Server => {
            let data: Vec<_> = left.chunks(rows * delta).map(write_data::<F>).collect();
            let columns: Vec<_> = data
                .iter()
                .map(|raw| Column { raw, derived: None })
                .collect();
            let (factor, sum) = (factor(), bytemuck::cast_slice_mut(&mut sum));
            best(|| factor.accumulate(&columns, delta, 0..rows as u64, black_box(sum)))
        }
        Kind::Prepare => {
            let row_bytes = wire_bytes::<F>(width);
            let mut wire = vec![0; depth * row_bytes];
            for (row, out) in right.chunks(width).zip(wire.chunks_mut(row_bytes)) {
                pack_wire::<F>(row, out);
            }
            best(|| {
                drop(black_box(Factor::<F>::from_wire(
                    simd,
                    wire.chunks(row_bytes),
                    width,
                )))
            })
        }
    }
}

fn best(mut run: impl FnMut()) -> f64 {
    let mut times = Vec::new();
    while times.len() < RUNS || times.iter().sum::<f64>() < SECONDS {
        let start = ThreadTime::now();
        run();
        times.push(start.elapsed().as_secs_f64());
    }
    times.into_iter().fold(f64::INFINITY, f64::min)
}
