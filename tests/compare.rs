//! `cbpir compare`, through the real binary.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
};

use cbpir_core::Simd;
use serde_json::{Value, json};
use tempfile::TempDir;

/// Runs in `folder`, and checks that nothing is left in the temporary folder or the user's cache.
fn compare(folder: &Path, args: &[&str]) -> Output {
    let scratch = TempDir::new().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_cbpir"))
        .arg("compare")
        .args(args)
        .current_dir(folder)
        .envs(["TMPDIR", "CBPIR_CACHE_DIR"].map(|name| (name, scratch.path())))
        .output()
        .unwrap();
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    output
}

fn drawings(folder: &Path) -> Vec<String> {
    let files = fs::read_dir(folder).unwrap();
    files
        .map(|file| fs::read_to_string(file.unwrap().path()).unwrap())
        .collect()
}

#[test]
fn every_scheme_is_measured_and_every_plot_warns_of_the_leak() {
    let folder = TempDir::new().unwrap();
    let args = ["--max-size", "1MiB", "--output-dir", "new/folder", "--json"];
    let output = compare(folder.path(), &args);
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();

    let drawings = drawings(&folder.path().join("new/folder"));
    let saying = |text: &str| drawings.iter().filter(|svg| svg.contains(text)).count();
    assert_eq!(drawings.len(), 11);
    assert_eq!(saying("CB-cPIR is not private on one server"), 11);
    assert_eq!(saying(&format!("with {} kernels", Simd::current())), 3);
    assert!(drawings.iter().all(|svg| svg.len() < 40_000));

    let database = &report["measured"]["databases"][0];
    let best = |place: usize| &database["schemes"][place]["best"];
    let schemes = [0, 1, 2, 3].map(|place| json!([best(place)["scheme"], best(place)["private"]]));
    let expected = json!([
        ["packed", true],
        ["simplepir", true],
        ["cbcpir", false],
        ["xpir", true]
    ]);
    assert_eq!(json!(schemes), expected);

    // 256 columns of 4,096 bytes: a word for each column and each row, and 1,088 a row of the hint.
    let (traffic, hint) = (4.0 * (256.0 + 4096.0), 4.0 * 1088.0 * 4096.0);
    let drawn = |plot: usize, panel: usize, curve: usize, expected: f64| {
        let point = &report["plots"][plot]["panels"][panel]["curves"][curve]["points"][0];
        assert_eq!(point[0], f64::from(1 << 20));
        let ratio = point[1].as_f64().unwrap() / expected;
        assert!((ratio - 1.0).abs() < 1e-9, "{point} for {expected}");
    };
    drawn(8, 0, 2, traffic);
    drawn(8, 1, 0, hint);
    drawn(9, 0, 3, 4000.0 / traffic);
    drawn(9, 1, 3, 4000.0 / (traffic + hint / 100.0));
    drawn(9, 1, 4, 4000.0 / (traffic + hint));
    drawn(10, 0, 0, best(2)["server_seconds"].as_f64().unwrap());
    drawn(
        10,
        1,
        0,
        database["schemes"][1]["preparation"]["seconds"]
            .as_f64()
            .unwrap(),
    );
    drawn(8, 1, 1, 2.0 * 4352.0);
}

#[test]
fn formulas_only_draws_the_papers_eight_plots() {
    let folder = TempDir::new().unwrap();
    let output = compare(folder.path(), &["--formulas-only"]);
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.contains("not private on one server"), "{printed}");
    assert!(printed.ends_with("Wrote 8 plots to plots.\n"), "{printed}");
    assert_eq!(drawings(&folder.path().join("plots")).len(), 8);
}

#[test]
fn wrong_usage_is_refused_before_anything_is_measured() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("file"), "kept").unwrap();
    for (args, complaint) in [
        ("--max-size 0", "between 1.0 MiB and 64.0 GiB"),
        ("--max-size 1TiB", "between 1.0 MiB and 64.0 GiB"),
        ("--max-size large", "expected a size"),
        ("--max-size 4MiB --formulas-only", "cannot be used with"),
        ("--output-dir file", "give another --output-dir"),
    ] {
        let output = compare(folder.path(), &args.split(' ').collect::<Vec<_>>());
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{args}: {said}");
        assert!(said.contains(complaint), "{args}: {said}");
    }
    assert_eq!(drawings(folder.path()), ["kept"]);
}
