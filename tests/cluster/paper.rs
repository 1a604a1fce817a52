//! The paper's parameter sets and sizes, through real processes.

use cbpir_core::{format::random_record, schemes::cbcpir::Params};
use serde_json::Value;

use crate::{get::SMALL_CBCPIR, harness::Site};

fn bytes(stats: &Value, field: &str) -> f64 {
    stats[field].as_f64().unwrap()
}

fn wire_bits(params: &Params) -> f64 {
    (params.field().order() as f64).log2().ceil()
}

#[test]
fn every_real_parameter_set_retrieves_with_the_papers_sizes() {
    let site =
        Site::with_records("--random 48000 --record-size 4000 --slot-size 4096 --block-slots 4");
    let (_workers, coordinator) = site.cluster(3, "", &[]);
    for ((name, params), variant) in Params::TABLE
        .into_iter()
        .zip(["scrambled", "beta", "hhw"].iter().cycle())
    {
        let flags =
            format!("--scheme cbcpir --allow-index-leak --params {name} --variant {variant}");
        site.check_record(
            &coordinator,
            11,
            4000,
            &format!("{flags} --dims 6 --stats stats"),
        );
        let (stats, delta) = (site.json("stats"), params.delta() as f64);
        let row_symbols = params.half_width() as f64 * if *variant == "hhw" { 1.0 } else { 2.0 };
        let row = row_symbols * wire_bits(&params) / 8.0;
        let data_bits = params.field().order().ilog2() as f64;
        assert_eq!(bytes(&stats, "upload_bytes"), 6.0 * delta * row, "{name}");
        assert_eq!(
            bytes(&stats, "download_bytes"),
            (8192.0 * 8.0 / data_bits / delta).ceil() * row,
            "{name}"
        );
    }
}

#[test]
fn traffic_over_several_rounds_agrees_with_the_papers_formulas() {
    let site =
        Site::with_records("--random 116000 --record-size 4000 --slot-size 4096 --block-slots 12");
    let server = site.serve("--workers 3", &[]);
    let (delta, ns) = (12.0, 36.0);
    for (variant, width) in [("scrambled", 2.0 * ns), ("beta", 2.0 * ns), ("hhw", ns)] {
        for (dims, rounds, columns) in [("15", 1, 15.0), ("3,5", 2, 8.0), ("2,3,3", 3, 8.0)] {
            let flags = format!("{SMALL_CBCPIR} --variant {variant} --dims {dims} --stats stats");
            site.check_record(&server, 28, 4000, &flags);
            let stats = site.json("stats");
            assert_eq!(bytes(&stats, "upload_bytes") / 4.0, columns * delta * width);
            let group_symbols = bytes(&stats, "group") * 4096.0 * 8.0 / 31.0;
            let excess = bytes(&stats, "download_bytes")
                / 4.0
                / (group_symbols * f64::powi(width / delta, rounds));
            assert!(
                (1.0..1.04f64.powi(rounds)).contains(&excess),
                "{flags}: {excess}"
            );
        }
    }
    let refused = site.run(&format!(
        "get --url {} --index 0 {SMALL_CBCPIR} --dims 5,7",
        server.url
    ));
    refused.fails(2, "the nearest that they allow are 6,7");
}

#[test]
fn amortizing_approaches_the_papers_rate_on_large_files() {
    let site = Site::with_records("--random 1500000 --record-size 500000");
    let server = site.serve("", &[]);
    for (variant, indices) in [("scrambled", "2,0,1,2"), ("beta", "1,1")] {
        let flags = format!(
            "{SMALL_CBCPIR} --variant {variant} --amortize --stats stats --output-dir {variant}"
        );
        site.run(&format!(
            "get --url {} --index {indices} {flags}",
            server.url
        ))
        .ok();
        for index in indices.split(',') {
            let value = std::fs::read(site.path(&format!("{variant}/{index}"))).unwrap();
            assert!(value == random_record(1, index.parse().unwrap(), 500_000));
        }
        let (stats, files) = (site.json("stats"), indices.split(',').count() as f64);
        let rate =
            files * 500_000.0 / (bytes(&stats, "upload_bytes") + bytes(&stats, "download_bytes"));
        let papers = files * 12.0 / ((files + 1.0) * 36.0);
        assert!(
            (0.95..1.0).contains(&(rate / papers)),
            "{rate} against {papers}"
        );
    }
    let get = |flags: &str| {
        site.run(&format!(
            "get --url {} --index 0,1 {SMALL_CBCPIR} --amortize {flags}",
            server.url
        ))
    };
    get("--rounds 2").fails(2, "one round only");
    get("--variant hhw").fails(2, "no mask");
}

#[test]
fn two_operators_need_no_flag_and_use_the_newest_snapshot_that_both_serve() {
    let records = "--random 64KiB --record-size 512";
    let (first, second) = (Site::with_records(records), Site::with_records(records));
    let env = [("CBPIR_COORDINATOR__RETIRE_AFTER", "1h")];
    let (main, mask) = (first.serve("", &env), second.serve("", &env));
    first
        .run(&format!("build --store store --seed 2 {records}"))
        .ok();
    crate::updates::wait_serving(&first, &main, 2);

    let get = format!(
        "get --url {} --mask-url {} --scheme cbcpir --index 127 --stats stats",
        main.url, mask.url
    );
    let ran = first.run(&get);
    assert_eq!(ran.stderr(), "");
    assert!(ran.ok() == random_record(1, 127, 512) && first.json("stats")["private"] == true);
    second
        .run(&format!("build --store store --seed 2 {records}"))
        .ok();
    crate::updates::wait_serving(&second, &mask, 2);
    assert!(first.run(&get).ok() == random_record(2, 127, 512));
}

#[test]
fn two_operators_are_refused_where_they_would_not_be_private() {
    let (first, second) = ["64KiB", "32KiB"]
        .map(|size| Site::with_records(&format!("--random {size} --record-size 512")))
        .into();
    let (main, twin, other) = (
        first.serve("", &[]),
        first.serve("", &[]),
        second.serve("", &[]),
    );
    let by_name = main.url.replace("127.0.0.1", "localhost");
    let cases = [
        (&other.url, "", "no common snapshot"),
        (&main.url, "", "the same address"),
        (&by_name, "", "the same address"),
        (&twin.url, "", "the same store"),
        // Refused before any connection, and the name could not be resolved.
        (&"http://operator.invalid".to_owned(), "", "plain HTTP"),
        (&other.url, "--rounds 2", "one round only"),
        (&other.url, "--amortize", "cannot amortize"),
        (&other.url, "--variant beta", "need --variant scrambled"),
        (&other.url, "--variant hhw", "need --variant scrambled"),
    ];
    for (mask, flags, reason) in cases {
        let get = format!(
            "get --url {} --mask-url {mask} --scheme cbcpir --index 1 {flags}",
            main.url
        );
        first.run(&get).fails(2, reason);
    }
}
