//! What a publisher's keys refuse to do, whatever the store has been made to say.

use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

use serde_json::Value;

use crate::{
    files,
    harness::{Ran, Site},
    json,
    lists::{list, numbered},
};

const SIGN: &str = "--sign sign.key";

fn signed_site() -> (Site, Value) {
    let site = Site::new();
    site.keygen("sign", "sign.key");
    let first = site.build(&numbered(10, "v"), SIGN);
    (site, first)
}

fn pointer(number: u64) -> String {
    format!("store/published/{number:020}")
}

fn name(summary: &Value) -> &str {
    summary["snapshot"].as_str().unwrap()
}

fn sequence(summary: &Value) -> u64 {
    summary["signature"]["sequence"].as_u64().unwrap()
}

/// Checks that each command that publishes is refused with these `flags`, and says `words`.
#[track_caller]
fn check_all_refuse(site: &Site, flags: &str, words: &str) {
    let (input, before) = (
        site.input("x", &numbered(10, "x")),
        files(&site.path("store")).len(),
    );
    for command in [
        &format!("build {input}"),
        &format!("update {input}"),
        "compact",
    ] {
        site.run(&format!("{command} --store store {flags}"))
            .fails(2, words);
    }
    assert_eq!(files(&site.path("store")).len(), before);
}

#[test]
fn a_key_file_is_private_never_overwritten_and_never_published() {
    let site = Site::new();
    site.write("folder/file", "value");
    for (purpose, flag) in [("sign", "--sign"), ("seal", "--seal")] {
        let key = format!("folder/{purpose}");
        site.keygen(purpose, &key);
        let (text, mode) = (
            fs::read_to_string(site.path(&key)).unwrap(),
            site.path(&key).metadata(),
        );
        assert_eq!(mode.unwrap().permissions().mode() & 0o777, 0o600);
        site.run(&format!("keygen {purpose} -o {key}"))
            .fails(2, "never overwritten");
        assert_eq!(fs::read_to_string(site.path(&key)).unwrap(), text);
        site.run(&format!("build folder --store store {flag} {key}"))
            .fails(2, "would be published");
    }
    let wrong = site.run("build --random 1KiB --record-size 8 --store store --sign folder/seal");
    let secret = fs::read_to_string(site.path("folder/seal")).unwrap();
    assert!(
        !wrong
            .fails(2, "keygen sign")
            .stderr()
            .contains(&secret[30..60])
    );
}

#[test]
fn a_forgotten_key_publishes_nothing() {
    let (site, _) = signed_site();
    site.update(&list([("k1", "new")]), &[], SIGN);
    check_all_refuse(&site, "", "--sign");
    site.run("rollback --store store").fails(2, "--sign");

    site.keygen("seal", "seal.key");
    site.keygen("seal", "other.key");
    let sealed = site.build(&numbered(10, "v"), "--sign sign.key --seal seal.key");
    // What a database has is known from its pointer, even when its manifest is damaged.
    let manifest = site.path(&format!("store/manifests/{}", name(&sealed)));
    let (input, bytes) = (
        site.input("x", &numbered(10, "x")),
        fs::read(&manifest).unwrap(),
    );
    fs::write(&manifest, "nonsense").unwrap();
    site.run(&format!("build {input} --store store {SIGN}"))
        .fails(2, "--seal");
    fs::write(&manifest, bytes).unwrap();
    for (line, words) in [
        (format!("update {input}"), "pass --seal"),
        (format!("update {input} --seal other.key"), "another key"),
        (
            format!("build {input} --seal seal.key --list-keys"),
            "--list-keys",
        ),
        (
            "build --random 1KiB --record-size 8 --seal seal.key".into(),
            "records",
        ),
        ("rollback".into(), "not sealed"),
    ] {
        site.run(&format!("{line} --store store {SIGN}"))
            .fails(2, words);
    }
    let plain = site.build(&numbered(10, "v"), "--replace");
    assert_eq!(plain["dropped"].as_array().unwrap().len(), 2);
}

#[test]
fn a_store_that_was_rolled_back_or_forged_gets_no_signature() {
    let (site, first) = signed_site();
    let second = site.update(&list([("k1", "revoked")]), &[], SIGN);
    let genuine = fs::read_to_string(site.path(&pointer(2))).unwrap();
    fs::remove_file(site.path(&pointer(2))).unwrap();
    check_all_refuse(&site, SIGN, "rolled back");

    // The operator's own snapshot, with proofs, under the publisher's last pointer.
    site.keygen("sign", "operator.key");
    let forged = site.build(&numbered(10, "forged"), "--sign operator.key --replace");
    site.write(&pointer(2), genuine.replace(name(&second), name(&forged)));
    check_all_refuse(&site, SIGN, "rolled back");

    // The same in the place that a rollback returns to.
    site.write(&pointer(2), &genuine);
    let first_pointer = fs::read_to_string(site.path(&pointer(1))).unwrap();
    site.write(
        &pointer(1),
        first_pointer.replace(name(&first), name(&forged)),
    );
    for to in ["", "--to 1"] {
        site.run(&format!("rollback {to} --store store {SIGN}"))
            .fails(2, "forged");
    }
    site.write(&pointer(1), first_pointer);

    site.write(
        &pointer(2),
        genuine.replace(&sequence(&second).to_string(), &u64::MAX.to_string()),
    );
    let back = site.publish(&format!("rollback {SIGN}"));
    assert_eq!(name(&back), name(&first));
    assert!((1..1000).contains(&(sequence(&back) - sequence(&second))));
}

#[test]
fn an_update_does_not_believe_a_slot_whose_checksum_alone_is_right() {
    let (site, first) = signed_site();
    let table = site.newest_table(&first);
    let mut checksum = cbpir_core::format::SlotChecksum::new(0);
    checksum.update(&[0; 4080]);
    fs::write(
        site.blob(table.blocks[0]),
        [&[0; 4080][..], &checksum.finish()].concat(),
    )
    .unwrap();
    // With an empty slot, the key would seem absent already, and its deletion would be dropped.
    site.write("deleted", "k1");
    site.run(&format!("update --delete deleted --store store {SIGN}"))
        .fails(3, "not one that the manifest names");
}

#[test]
fn a_crash_after_the_record_locks_nobody_out_and_a_lost_record_needs_parent() {
    let (site, first) = signed_site();
    let record = site.json("sign.key.record");
    site.update(&list([("k1", "lost")]), &[], SIGN);
    let mut crashed = site.json("sign.key.record");
    crashed["line_if_unpublished"] = record["line"].clone();
    site.write("sign.key.record", crashed.to_string());
    fs::remove_file(site.path(&pointer(2))).unwrap();
    let second = site.update(&list([("k2", "new")]), &[], SIGN);
    assert!(sequence(&second) > crashed["sequence"].as_u64().unwrap());

    fs::remove_file(site.path("sign.key.record")).unwrap();
    check_all_refuse(&site, SIGN, "no record");
    let renew = |parent| format!("update {SIGN} --parent {}", name(parent));
    site.run(&format!("{} --store store", renew(&first)))
        .fails(2, "no record");
    assert_eq!(name(&site.publish(&renew(&second))), name(&second));
    site.publish(&format!("compact {SIGN}"));
}

#[test]
fn one_key_signs_one_database_and_its_lifetime_holds_until_it_is_changed() {
    let (site, first) = signed_site();
    let input = site.input("x", &numbered(10, "x"));
    site.run(&format!(
        "build {input} --store store --db other --replace {SIGN}"
    ))
    .fails(2, "one key signs one database");
    site.run(&format!("build {input} --store another {SIGN}"))
        .fails(2, "signed last");
    let lifetime = |flags: &str| {
        let renewed = site.publish(&format!("update {SIGN} {flags}"));
        assert!(renewed["published"] == true && name(&renewed) == name(&first));
        let expires = renewed["signature"]["expires"].as_u64();
        expires.map(|expires| (expires - sequence(&renewed)).next_multiple_of(3600))
    };
    let lifetimes = ["", "--expires 2h", "", "--expires never"].map(lifetime);
    assert_eq!(lifetimes, [None, Some(7200), Some(7200), None]);
}

#[test]
fn signed_updates_at_once_take_turns_and_roll_back_one_by_one() {
    let (site, first) = signed_site();
    let start = |racer: usize| {
        let input = site.input(&racer.to_string(), &list([(&format!("new{racer}"), "")]));
        let mut update = site.command(&format!("update {input} --store store --json {SIGN}"));
        update.stdout(Stdio::piped()).spawn().unwrap()
    };
    let racers: Vec<_> = (0..4).map(start).collect();
    for racer in racers {
        json(Ran(racer.wait_with_output().unwrap()));
    }
    assert_eq!(site.publish(&format!("compact {SIGN}"))["entries"], 14);
    let back = (0..4).map(|_| site.publish(&format!("rollback {SIGN}")));
    assert_eq!(name(&back.collect::<Vec<_>>()[3]), name(&first));
    site.run("verify --all --store store").ok();
}
