//! `get`, `ls`, `plan` and `demo` on a real cluster.

use std::{fs, os::unix::fs::symlink};

use cbpir_core::format::random_record;
use serde_json::{Value, json};

use crate::harness::{Process, Site};

pub(crate) const SMALL_CBCPIR: &str =
    "--scheme cbcpir --allow-index-leak --params p32:n=12,k=6,s=3,v=1";

fn file(number: u64) -> (String, Vec<u8>) {
    let name = format!("package {}/näme-{number}.txt", number % 37);
    (name, random_record(5, number, number * number % 1500))
}

fn small_folder() -> (Site, Process) {
    let site = Site::new();
    site.write("in/text", "007\n");
    site.write("in/deep/binary", [0xFF, 0, 1]);
    site.run("build in --store store --list-keys").ok();
    let server = site.serve("", &[]);
    (site, server)
}

#[test]
fn files_of_a_large_folder_come_back_through_three_worker_processes() {
    let site = Site::new();
    (0..3000)
        .map(file)
        .for_each(|(name, bytes)| site.write(&format!("in/{name}"), bytes));
    site.run("build in --store store --hint --block-slots 16")
        .ok();
    let (_workers, coordinator) = site.cluster(3, "", &[]);
    let schemes = [
        "",
        "--scheme simplepir",
        "--scheme xpir",
        "--scheme cbcpir --allow-index-leak",
    ];
    for (flags, number) in schemes.into_iter().zip([0, 2999, 1234, 77]) {
        let (name, bytes) = file(number);
        let mut get = site.command(&format!("get --url {} {flags}", coordinator.url));
        let output = get.arg(name).output().unwrap();
        assert!(
            output.status.success() && output.stdout == bytes,
            "{flags}: {output:?}"
        );
        assert_eq!(
            output.stderr.starts_with(b"warning: this was not private"),
            flags.contains("leak")
        );
    }
}

#[test]
fn many_small_records_come_back() {
    let site = Site::with_records("--random 8MiB --record-size 32");
    let server = site.serve("--workers 2", &[]);
    for index in [0, 100_003, (1 << 18) - 1] {
        site.check_record(&server, index, 32, "");
    }
    site.run(&format!("get --url {} --index 262144", server.url))
        .fails(2, "numbered 0 to 262143");
    site.run(&format!("get --url {} key", server.url))
        .fails(2, "ask by index");
}

#[test]
fn cbcpir_is_refused_without_the_flag_in_two_sentences() {
    let said = Site::new()
        .run("get --scheme cbcpir key")
        .fails(2, "--allow-index-leak")
        .stderr();
    assert!(said.contains("does not hide the index"));
    assert_eq!(said.trim().split(". ").count(), 2);
}

#[test]
fn an_absent_key_exits_with_one_and_writes_nothing() {
    let (site, server) = small_folder();
    let ran = site.run(&format!(
        "get --url {} nothing -o value --stats stats",
        server.url
    ));
    ran.fails(1, "there is no key \"nothing\"");
    assert!(!site.path("value").exists());
    let stats = site.json("stats");
    let fields = "scheme rounds dims upload_bytes download_bytes setup_bytes query_seconds \
                  server_seconds decode_seconds total_seconds";
    assert!(
        fields.split(' ').all(|field| !stats[field].is_null()),
        "{stats}"
    );
    assert_eq!(
        (&stats["private"], &stats["setup_bytes"]),
        (&json!(true), &json!(1))
    );
}

#[test]
fn several_keys_give_json_lines_in_their_order() {
    let (site, server) = small_folder();
    let utf16 = "\u{feff}text\r\n\r\nnothing\r\ndeep/binary"
        .encode_utf16()
        .flat_map(u16::to_le_bytes);
    site.write("keys", utf16.collect::<Vec<_>>());
    for keys in ["text nothing deep/binary", "--keys-from keys"] {
        let ran = site
            .run(&format!("get --url {} {keys}", server.url))
            .fails(1, "\"nothing\"");
        let lines = serde_json::Deserializer::from_slice(&ran.0.stdout).into_iter::<Value>();
        assert_eq!(
            lines.map(Result::unwrap).collect::<Vec<_>>(),
            [
                json!({"key": "text", "found": true, "value": "007\n"}),
                json!({"key": "nothing", "found": false}),
                json!({"key": "deep/binary", "found": true, "value_base64": "/wAB"}),
            ]
        );
    }
    site.write("keys", b"text\ncaf\xe9\n");
    site.run(&format!("get --url {} --keys-from keys", server.url))
        .fails(2, "line 2 is not UTF-8");
    assert_eq!(
        site.run(&format!("ls --url {}", server.url)).text(),
        "deep/binary\ntext\n"
    );
}

#[test]
fn no_key_escapes_the_output_folder() {
    let (site, server) = small_folder();
    let get = |rest: &str| site.run(&format!("get --url {} --output-dir {rest}", server.url));
    get("out text deep/binary").ok();
    assert_eq!(
        fs::read(site.path("out/deep/binary")).unwrap(),
        [0xFF, 0, 1]
    );
    for key in [
        "../text",
        "/text",
        "deep/../../text",
        "deep//binary",
        "./text",
    ] {
        get(&format!("out text {key}")).fails(2, "no path inside --output-dir");
    }
    site.write("elsewhere/kept", "");
    fs::create_dir(site.path("linked")).unwrap();
    symlink(site.path("elsewhere"), site.path("linked/deep")).unwrap();
    get("linked deep/binary text").fails(3, "1 of 2 retrievals failed");
    assert!(!site.path("elsewhere/binary").exists() && site.path("linked/text").exists());
}

#[test]
fn plan_predicts_the_bytes_that_get_moves() {
    let site = Site::new();
    site.run("build --store store --seed 1 --random 2MiB --record-size 1024 --hint")
        .ok();
    let server = site.serve("--workers 2", &[]);
    let params = "--params p32:n=12,k=6,s=3,v=1";
    let plan: Value = serde_json::from_slice(
        &site
            .run(&format!("plan --json --url {} {params}", server.url))
            .ok(),
    )
    .unwrap();
    let candidates = plan["candidates"].as_array().unwrap();
    assert_eq!(candidates.len(), 10);
    for candidate in candidates
        .iter()
        .filter(|candidate| candidate["rounds"] != 4)
    {
        let flags = match candidate["scheme"].as_str().unwrap() {
            _ if candidate["chosen"] == true => String::new(),
            "cbcpir" => format!("{SMALL_CBCPIR} --rounds {}", candidate["rounds"]),
            scheme => format!("--scheme {scheme} --rounds {}", candidate["rounds"]),
        };
        site.check_record(&server, 2047, 1024, &format!("{flags} --stats stats"));
        for field in [
            "scheme",
            "private",
            "dims",
            "upload_bytes",
            "download_bytes",
            "setup_bytes",
        ] {
            assert_eq!(
                site.json("stats")[field],
                candidate[field],
                "{field} with {flags}"
            );
        }
    }
    assert!(
        site.run("plan --records 1000000 --record-size 256")
            .text()
            .contains("download")
    );
}

#[test]
fn the_operator_can_turn_a_scheme_off() {
    let site = Site::with_records("--random 64KiB --record-size 64");
    let server = site.serve("", &[("CBPIR_COORDINATOR__SCHEMES", "xpir, simplepir")]);
    site.check_record(&server, 5, 64, "");
    let get = |flags: &str| site.run(&format!("get --url {} --index 5 {flags}", server.url));
    get(SMALL_CBCPIR).fails(2, "the operator has turned cbcpir off");
    get("--scheme simplepir").fails(2, "`cbpir build --hint`");
}

#[test]
fn the_demo_runs_every_scheme_and_leaves_nothing() {
    let site = Site::new();
    site.write("in/a/b.txt", "one file");
    fs::create_dir(site.path("tmp")).unwrap();
    let all = ["packed yes", "xpir yes", "simplepir yes", "cbcpir NO"];
    // A table of one slot is not worth packing.
    for (line, expected) in [("demo --size 1MiB", &all[..]), ("demo in", &all[1..])] {
        let text = site
            .run_with(line, &[("TMPDIR", site.path("tmp").to_str().unwrap())])
            .text();
        let rows = text.lines().filter(|row| row.ends_with("identical"));
        let rows: Vec<_> = rows
            .map(|row| row.split_whitespace().take(2).collect::<Vec<_>>().join(" "))
            .collect();
        assert_eq!(rows, expected, "{text}");
        assert_eq!(fs::read_dir(site.path("tmp")).unwrap().count(), 0);
    }
}

#[test]
fn the_demo_says_why_it_skips_simplepir() {
    let site = Site::new();
    site.write("in/large", vec![7; 100_000]);
    let text = site.run("demo in").text();
    assert!(
        text.lines()
            .any(|row| row.starts_with("simplepir  skipped") && row.contains("256")),
        "{text}"
    );
}

#[test]
#[ignore = "builds a gibibyte and its hint, which takes minutes"]
fn two_to_the_twenty_five_records_come_back_with_every_scheme() {
    let site = Site::new();
    site.run("build --store store --seed 1 --random 1GiB --record-size 32 --hint")
        .ok();
    let (_workers, coordinator) = site.cluster(3, "", &[]);
    for index in [0, (1 << 25) - 1] {
        site.check_record(&coordinator, index, 32, "--scheme packed");
        site.check_record(&coordinator, index, 32, "--scheme xpir");
        site.check_record(&coordinator, index, 32, "--scheme simplepir");
    }
    site.check_record(
        &coordinator,
        (1 << 25) - 1,
        32,
        "--scheme cbcpir --allow-index-leak",
    );
}
