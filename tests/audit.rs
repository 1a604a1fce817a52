//! `cbpir audit`, through the real binary.

use std::{fs, process::Command};

use cbpir_core::{
    SchemeSpec, SecretRng, Shape, msgpack,
    schemes::cbcpir::{Variant, querier},
    wire::SavedQuery,
};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

const SMALL: &str = "p32:n=12,k=6,s=3,v=1";

/// The standard output of an audit that ends with `code`, or its standard error if that is not 0.
fn audit(args: &[&str], code: i32) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cbpir"));
    let output = command.arg("audit").args(args).output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(code), "{args:?}: {complaint}");
    match code {
        0 => String::from_utf8(output.stdout).unwrap(),
        _ => complaint,
    }
}

fn audit_json(args: &[&str]) -> Value {
    serde_json::from_str(&audit(&[args, &["--json"]].concat(), 0)).unwrap()
}

/// A retrieval of the digits 5 and 8, in groups of 4 slots.
fn two_rounds(dims: [u64; 2]) -> SavedQuery {
    let params = SMALL.parse().unwrap();
    let (querier, rng) = (
        querier(params, Variant::Scrambled),
        &mut SecretRng::from_os(),
    );
    let rounds = dims.iter().zip([5, 8]);
    let rounds = rounds.map(|(&columns, digit)| querier.query(columns, digit, rng).0.into());
    let shape = Shape {
        group: 4,
        dims: dims.to_vec(),
    };
    SavedQuery {
        scheme: SchemeSpec::Cbcpir { params, halves: 2 },
        shape,
        rounds: rounds.collect(),
        seed: None,
    }
}

fn with_file<T>(bytes: &[u8], run: impl FnOnce(&str) -> T) -> T {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    run(file.path().to_str().unwrap())
}

#[test]
fn the_default_audit_reads_every_variants_index_and_no_lattice_schemes() {
    let report = audit_json(&[]);
    let mut summary = Vec::new();
    for trial in report["trials"].as_array().unwrap() {
        let mut successes = Vec::new();
        for finding in trial["findings"].as_array().unwrap() {
            if finding["verdict"] != "nothing_found" {
                assert_eq!(
                    (&finding["column"], &finding["view"]),
                    (&trial["asked"], &json!("whole"))
                );
                successes.push(&finding["attack"]);
            }
        }
        let attacks = trial["findings"].as_array().unwrap().len();
        summary.push(json!([
            trial["scheme"]["name"],
            trial["variant"],
            attacks,
            successes
        ]));
    }
    let expected = json!([
        ["cbcpir", "hhw", 2, ["subquery", "linear"]],
        ["cbcpir", "beta", 6, ["linear"]],
        ["cbcpir", "scrambled", 6, ["linear"]],
        ["packed", null, 4, []],
        ["xpir", null, 2, []],
        ["simplepir", null, 2, []],
        ["batch", null, 6, []],
    ]);
    assert_eq!(json!(summary), expected);
    assert!(report["note"].as_str().unwrap().contains("no proof"));
}

#[test]
fn the_text_names_each_leak_and_says_that_finding_nothing_is_no_proof() {
    assert_eq!(audit(&["--params", SMALL], 0).matches("LEAK").count(), 3);
    let text = audit(&["--scheme", "xpir"], 0);
    assert!(
        text.contains("nothing found") && text.contains("no proof"),
        "{text}"
    );
    assert!(!text.contains("LEAK"), "{text}");
}

#[test]
fn too_few_columns_are_inconclusive_and_never_private() {
    let text = audit(&["--params", SMALL, "--columns", "2"], 0);
    assert_eq!(text.matches("inconclusive").count(), 14, "{text}");
    assert!(
        !text.contains("private") && !text.contains("nothing found"),
        "{text}"
    );
}

#[test]
fn a_saved_query_gives_its_slots_away() {
    let first = 4 * (5 + 8 * 9);
    with_file(&msgpack::encode(&two_rounds([9, 11])), |file| {
        let slots = &audit_json(&[file])["saved"]["slots"];
        assert_eq!(*slots, json!({ "start": first, "end": first + 4 }));
        assert!(audit(&[file], 0).contains(&format!("slots {first} to {}", first + 3)));
    });
    with_file(&msgpack::encode(&two_rounds([6, 11])), |file| {
        assert!(audit(&[file], 0).contains("one digit of the index"));
    });
}

#[test]
fn a_file_that_is_no_saved_query_is_refused_with_the_reason() {
    let changed = |change: fn(&mut SavedQuery)| {
        let mut query = two_rounds([9, 11]);
        change(&mut query);
        msgpack::encode(&query)
    };
    for (bytes, reason) in [
        (Vec::new(), "MessagePack"),
        (changed(|_| ())[..999].to_vec(), "MessagePack"),
        (
            changed(|query| query.rounds.truncate(1)),
            "1 queries for a shape of 2",
        ),
        (
            changed(|query| query.shape.dims[1] = u64::MAX),
            "columns of cbcpir",
        ),
        (
            changed(|query| query.scheme = SchemeSpec::Xpir),
            "columns of xpir",
        ),
        (
            changed(|query| {
                query.rounds[0].columns = vec![0xFF; query.rounds[0].columns.len()].into()
            }),
            "not below q",
        ),
    ] {
        with_file(&bytes, |file| {
            let complaint = audit(&[file], 2);
            assert!(
                complaint.contains(file) && complaint.contains(reason),
                "{complaint}"
            );
        });
    }
    let huge = NamedTempFile::new().unwrap();
    huge.as_file().set_len(1 << 31).unwrap();
    assert!(audit(&[huge.path().to_str().unwrap()], 2).contains("is over"));
}

#[test]
fn wrong_usage_is_refused_with_the_reason() {
    for (args, reason) in [
        (&["--columns", "0"][..], "takes 1 to"),
        (&["--columns", "18446744073709551615"], "takes 1 to"),
        (&["--params", "p32:n=5,k=5,s=3,v=1"], "k must be"),
        (&["--scheme", "xpir", "--variant", "hhw"], "for cbcpir"),
        (&["--table", "--columns", "9"], "cannot be used with"),
        (&["no-such-query"], "cannot read \"no-such-query\""),
    ] {
        let complaint = audit(args, 2);
        assert!(complaint.contains(reason), "{complaint}");
    }
}

#[test]
fn the_table_stands_beside_the_papers_and_disowns_security_levels() {
    let text = audit(&["--table"], 0);
    let p32 = text.lines().find(|line| line.starts_with("p32")).unwrap();
    let cells: Vec<_> = p32.split_whitespace().collect();
    assert_eq!(
        cells.join(" "),
        "p32 120 1/12 (1/12) 1/12.39 133.9 (133) 160.0 (128) 128.0 (128)"
    );
    assert!(text.contains("not security levels"));
    assert_eq!(audit_json(&["--table"])["table"][5]["params"], "p61");
}
