//! `auto` fetches a whole table where that is cheaper than asking for each key.

use serde_json::Value;

use crate::{harness::Site, http::Http};

/// An empty variable leaves the default.
const ALL_WAYS: [(&str, &str); 1] = [("CBPIR_COORDINATOR__SCHEMES", "")];

/// Contacts whose table takes a few mebibytes.
fn contacts() -> Site {
    let site = Site::new();
    let rows = (0..8000).map(|row| format!("+1555{row:04},{row:0>1000}\n"));
    site.write(
        "contacts.csv",
        format!("phone,name\n{}", rows.collect::<String>()),
    );
    site
}

#[test]
fn one_key_is_asked_for_and_many_are_downloaded_at_the_cost_that_build_and_plan_state() {
    let site = contacts();
    let json = |line: &str| serde_json::from_slice::<Value>(&site.run(line).ok()).unwrap();
    let built = json("build contacts.csv --key phone --value name --store store --json");
    let server = site.serve("--workers 1 --threads 1", &ALL_WAYS);
    let keys: String = (0..200)
        .map(|row| format!("+1555{:04}\n", 40 * row))
        .collect();
    site.write("many", keys);
    // A phone's address book wraps a number in direction marks.
    site.write("one", "\u{202d}+15550040\u{202c}");

    for (file, keys) in [("one", 1), ("many", 200)] {
        let plan = json(&format!(
            "plan --json --url {} --expected-queries {keys}",
            server.url
        ));
        let mut candidates = plan["candidates"].as_array().unwrap().iter();
        let chosen = candidates.find(|row| row["chosen"] == true).unwrap();
        assert_eq!(chosen["scheme"] == "download", keys > 1, "{chosen}");
        let lines = site
            .run(&format!(
                "get --url {} --keys-from {file} --stats stats",
                server.url
            ))
            .text();
        assert!(lines.lines().count() == keys && lines.contains(&format!("{:0>1000}", 40)));
        let stats = site.json("stats");
        assert_eq!(stats["keys"], keys);
        let seconds = |stage: &str| stats[format!("{stage}_seconds")].as_f64().unwrap();
        let stages: f64 = ["setup", "query", "server", "decode"]
            .map(seconds)
            .iter()
            .sum();
        assert!((stages - seconds("total")).abs() < 1e-6, "{stats}");
        for field in ["scheme", "upload_bytes", "download_bytes", "setup_bytes"] {
            assert_eq!(stats[field], chosen[field], "{field} for {file}");
            assert!(
                keys > 1 || built["lookups"][0][field] == stats[field],
                "{field} in {built}"
            );
        }
    }

    site.run(&format!("get --url {} +15550001 --stats stats", server.url))
        .ok();
    let stats = site.json("stats");
    assert!(
        stats["scheme"] == "download" && stats["setup_bytes"] == 0,
        "{stats}"
    );
}

#[test]
fn an_operator_who_turns_downloading_off_serves_no_block() {
    let site = Site::with_records("--random 8000 --record-size 1000");
    let server = site.serve("", &[("CBPIR_COORDINATOR__SCHEMES", "xpir")]);
    site.run(&format!(
        "get --url {} --index 1 --scheme download",
        server.url
    ))
    .fails(2, "the operator has turned download off");
    let block = std::fs::read_dir(site.path("store/blobs"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    let path = format!("/v1/blobs/{}", block.file_name().display());
    assert_eq!(Http::to(&server).get(&path).status, 404);
    let open = site.serve("", &ALL_WAYS);
    assert_eq!(Http::to(&open).get(&path).status, 200);
}
