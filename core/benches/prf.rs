//! Times the `voprf` crate's bare PRF on all cores, and prints the seconds. Sealing is held against it.
//!
//!     cargo bench -p cbpir-core --bench prf -- [KEYS]

use std::{env, hint::black_box, time::Instant};

use rayon::prelude::*;
use voprf::{Ristretto255, VoprfServer};

fn main() {
    let keys = env::args().skip(1).find_map(|word| word.parse().ok());
    let server = VoprfServer::<Ristretto255>::new_from_seed(&[1; 32], b"bench");
    let (server, start) = (server.expect("the name is short"), Instant::now());
    (0..keys.unwrap_or(100_000u64))
        .into_par_iter()
        .for_each(|key| {
            let output = server.evaluate(&u128::from(key).to_be_bytes());
            black_box(output.expect("no input hashes to the identity"));
        });
    println!("{}", start.elapsed().as_secs_f64());
}
