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

/// Runs a signing command whose pointer, of this `number`, cannot be written.
fn fail_to_publish(site: &Site, line: &str, number: u64) {
    let obstacle = site.path(&pointer(number));
    fs::create_dir_all(&obstacle).unwrap();
    site.run(&format!("{line} --store store {SIGN}"))
        .fails(3, "pointer");
    fs::remove_dir(obstacle).unwrap();
}

#[test]
fn what_was_signed_and_not_published_is_published_by_the_next_command() {
    let (site, first) = signed_site();
    let update = format!("update {}", site.input("x", &list([("new", "revoked")])));
    fail_to_publish(&site, &update, 2);
    let renewed = site.publish(&format!("update {SIGN}"));
    assert_eq!([&renewed["number"], &renewed["entries"]], [3, 11]);
    assert!(
        renewed["notes"][0]
            .as_str()
            .unwrap()
            .contains("snapshot 2 is published now")
    );

    // A rollback that is tried again goes back one step, and not two.
    site.update(&list([("k1", "bad")]), &[], SIGN);
    fail_to_publish(&site, "rollback", 5);
    site.write(&pointer(5), "nonsense");
    site.run(&format!("rollback --store store {SIGN}"))
        .fails(2, "did not finish");
    fs::remove_file(site.path(&pointer(5))).unwrap();
    site.run(&format!("rollback --store store {SIGN}"))
        .fails(2, "snapshot 5 is published now");
    assert!(
        fs::read_to_string(site.path(&pointer(5)))
            .unwrap()
            .starts_with(name(&renewed))
    );
    assert_eq!(
        name(&site.publish(&format!("rollback {SIGN}"))),
        name(&first)
    );
}

#[test]
fn a_signature_whose_data_are_gone_needs_parent_and_so_does_a_lost_record() {
    let (site, first) = signed_site();
    let second = site.update(&list([("k2", "new")]), &[], SIGN);
    let update = format!("update {}", site.input("x", &list([("k1", "lost")])));
    fail_to_publish(&site, &update, 3);
    site.run("gc --store store").ok();
    check_all_refuse(&site, SIGN, "clients may have seen");
    site.publish(&format!("update {SIGN} --parent {}", name(&second)));
    site.publish(&format!("update {SIGN}"));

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
    for flags in [
        "",
        "--replace",
        &format!("--replace --parent {}", name(&first)),
    ] {
        let refused = site.run(&format!("build {input} --store another {SIGN} {flags}"));
        assert!(
            !refused
                .fails(2, "another store")
                .stderr()
                .contains("--replace")
        );
    }
    assert!(first["notes"].to_string().contains("never expires"));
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

#[test]
fn a_database_moves_to_another_store_with_parent() {
    let (site, first) = signed_site();
    let id = site.json("store/store.json")["id"].to_string();
    let identity = fs::read_to_string(site.path("store/store.json")).unwrap();
    site.write(
        "store/store.json",
        identity.replace(&id, &format!("{:?}", "0".repeat(32))),
    );
    check_all_refuse(&site, SIGN, "another store");
    site.publish(&format!("update {SIGN} --parent {}", name(&first)));
    site.publish(&format!("update {SIGN}"));
}

#[test]
fn no_edit_of_a_pointer_makes_a_forgotten_key_publish() {
    for (flags, missing) in [("--seal seal.key", "--seal"), (SIGN, "--sign")] {
        let site = Site::new();
        site.keygen("sign", "sign.key");
        site.keygen("seal", "seal.key");
        site.build(&numbered(10, "plain"), "");
        let second = site.build(&numbered(10, "v"), flags);
        let build = format!(
            "build {} --store store",
            site.input("x", &numbered(10, "x"))
        );
        let genuine = fs::read_to_string(site.path(&pointer(2))).unwrap();
        for edited in [name(&second), "", "nonsense"] {
            site.write(&pointer(2), edited);
            site.run(&build).fails(2, missing);
            site.run("rollback --store store").fails(2, &missing[2..]);
        }
        // Nor does a flag on the pointer that a rollback returns to.
        let plain = fs::read_to_string(site.path(&pointer(1))).unwrap();
        site.write(&pointer(2), &genuine);
        site.write(
            &pointer(1),
            genuine
                .replace(name(&second), plain.trim())
                .replace("\"undo\":1", "\"undo\":0"),
        );
        site.run("rollback --store store").fails(2, &missing[2..]);

        site.write(&pointer(2), "");
        site.write(&format!("store/manifests/{}", name(&second)), "");
        site.write(&pointer(1), plain);
        site.run(&build)
            .fails(2, "damaged pointer or manifest, and may be sealed");
        site.run(&format!("{build} --replace")).ok();
    }
}

#[test]
fn a_plain_database_beside_a_sealed_one_is_mended_as_ever() {
    let site = Site::new();
    site.keygen("seal", "seal.key");
    site.build(&numbered(10, "v"), "--db other --seal seal.key");
    site.build(&numbered(10, "v"), "");
    site.write(&pointer(1), "");
    site.build(&numbered(10, "x"), "");
}

#[test]
fn the_record_knows_of_a_seal_that_the_store_has_no_trace_of() {
    let (site, _) = signed_site();
    site.keygen("seal", "seal.key");
    let sealed = site.build(&numbered(10, "v"), "--sign sign.key --seal seal.key");
    site.write(&pointer(2), name(&sealed));
    fs::remove_file(site.path(&format!("store/manifests/{}", name(&sealed)))).unwrap();
    let input = site.input("x", &numbered(10, "x"));
    site.run(&format!("build {input} --store store {SIGN}"))
        .fails(2, "no --seal");
    site.run(&format!("rollback --store store {SIGN}"))
        .fails(2, "not sealed");
}

#[test]
fn the_store_does_not_choose_what_a_rollback_signs() {
    let (site, _) = signed_site();
    let [second, bad] = ["good", "bad"].map(|it| site.update(&list([("k1", it)]), &[], SIGN));
    let [one, two, three] =
        [1, 2, 3].map(|it| fs::read_to_string(site.path(&pointer(it))).unwrap());
    let roll_back = |to| site.run(&format!("rollback {to} --store store {SIGN}"));
    for other in [&*one, name(&bad)] {
        site.write(&pointer(2), other);
        roll_back("").fails(2, "forged");
        roll_back("--to 2").fails(2, "forged");
    }
    site.write(&pointer(2), two);
    site.write(&pointer(4), "dropped");
    roll_back("").fails(2, "--to 3");
    fs::remove_file(site.path(&pointer(4))).unwrap();

    // A renewal does not pass a forged way back on either.
    site.write(&pointer(3), three.replace("\"undo\":2", "\"undo\":1"));
    site.publish(&format!("update {SIGN}"));
    assert_eq!(
        name(&site.publish(&format!("rollback {SIGN}"))),
        name(&second)
    );
    assert_eq!(
        name(&site.publish(&format!("rollback --to 3 {SIGN}"))),
        name(&bad)
    );

    fs::remove_file(site.path("sign.key.record")).unwrap();
    roll_back("--to 2").fails(2, "--parent");
    let back = site.publish(&format!(
        "rollback --to 2 {SIGN} --parent {}",
        name(&second)
    ));
    assert_eq!(name(&back), name(&second));
}

#[test]
fn a_signed_database_that_was_dropped_returns_by_its_number() {
    let site = Site::new();
    site.keygen("sign", "sign.key");
    let first = site.build(&numbered(10, "v"), &format!("--db list {SIGN}"));
    site.run("drop --db list --store store").ok();
    site.run("rollback --db list --store store")
        .fails(2, "--sign");
    site.run(&format!("rollback --db list --store store {SIGN}"))
        .fails(2, "--to 1");
    let back = site.publish(&format!("rollback --db list --to 1 {SIGN}"));
    assert!(name(&back) == name(&first) && sequence(&back) > sequence(&first));
    site.update(&list([("k1", "new")]), &[], &format!("--db list {SIGN}"));
}

#[test]
fn a_key_is_neither_taken_as_input_nor_quoted_as_a_path() {
    let site = Site::new();
    site.keygen("seal", "key");
    let key = fs::read_to_string(site.path("key")).unwrap();
    let wide = format!("\u{feff}{key}");
    site.write("copied/key", &key);
    site.write(
        "wide/key",
        Vec::from_iter(wide.encode_utf16().flat_map(u16::to_le_bytes)),
    );
    site.write("linked/file", "");
    std::os::unix::fs::symlink(site.path("key"), site.path("linked/link")).unwrap();
    site.write(
        "settings",
        format!("[coordinator]\nseal_keys = {:?}", key.trim()),
    );
    let variable = [("CBPIR_COORDINATOR__SEAL_KEYS", key.trim())];
    for (line, env) in [
        ("build copied", &[][..]),
        ("build wide", &[]),
        ("build linked --follow-links", &[]),
        ("build key --format lines --list-keys", &[]),
        ("build key --record-size 1", &[]),
        (&format!("build linked --seal {key}"), &[]),
        (&format!("build linked --sign={key}"), &[]),
        ("serve --config settings", &[]),
        ("serve", &variable),
    ] {
        let refused = site.run_with(&format!("{line} --store store"), env);
        assert!(
            !refused
                .fails(2, "a secret key")
                .stderr()
                .contains(&key[30..60])
        );
    }
}

#[test]
fn with_a_lost_record_the_parent_still_tells_of_a_forgotten_seal() {
    let site = Site::new();
    site.keygen("sign", "sign.key");
    site.keygen("seal", "seal.key");
    let sealed = site.build(&numbered(10, "v"), &format!("{SIGN} --seal seal.key"));
    fs::remove_file(site.path("sign.key.record")).unwrap();
    let input = site.input("x", &numbered(10, "x"));
    let build = format!(
        "build {input} --store store {SIGN} --parent {}",
        name(&sealed)
    );
    fs::remove_file(site.path(&pointer(1))).unwrap();
    site.run(&build).fails(2, "--seal");
    site.write(&pointer(1), name(&sealed));
    fs::remove_file(site.path(&format!("store/manifests/{}", name(&sealed)))).unwrap();
    site.run(&build).fails(2, "--seal");
}
