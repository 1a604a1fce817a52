//! Signed and sealed databases, alone and together, through all that a database goes through.

use std::fs;

use cbpir_client::{Mode, Target};
use cbpir_core::format::random_record;

use crate::{
    harness::{Site, wait_until},
    lists::{list, look_up_in, numbered},
    updates::wait_serving,
};

const KEYS: [&str; 5] = ["k1", "k2", "k3", "new", "never"];

fn goes_through_its_life(is_signed: bool, is_sealed: bool) {
    let site = Site::new();
    let (public, _) = (
        site.keygen("sign", "sign.key"),
        site.keygen("seal", "seal.key"),
    );
    let sign = ["--db list", "--db list --sign sign.key"][usize::from(is_signed)];
    let both = &format!("{sign} {}", ["", "--seal seal.key"][usize::from(is_sealed)]);
    let mut first = numbered(3000, &"v".repeat(100));
    let built = site.build(&first, &format!("{both} --hint --block-slots 16"));
    let server = site.serve("--seal-key seal.key", &[("CBPIR_COORDINATOR__SCHEMES", "")]);
    let clients = [Mode::Download, Mode::Packed, Mode::Simplepir, Mode::Xpir].map(|mode| {
        let client = site.client(&server).database("list").mode(mode);
        let client = if is_signed {
            client.trust(&public)
        } else {
            client
        };
        client.connect_blocking().unwrap()
    });
    let check = |summary, expected: &_| {
        for client in &clients {
            assert_eq!(look_up_in(client, &summary, &KEYS), *expected);
        }
    };
    first.retain(|key, _| KEYS.contains(&&**key));
    check(built, &first);
    let mut second = list([("k1", "changed"), ("new", "")]);
    let updated = site.update(&second, &["k2"], both);
    assert_eq!(
        ["added", "changed", "deleted"].map(|it| &updated[it]),
        [1, 1, 1]
    );
    second.insert("k3".into(), first["k3"].clone());
    check(updated, &second);
    check(site.publish(&format!("compact {sign}")), &second);
    check(site.publish(&format!("rollback {sign}")), &first);
    let stats = clients[0].retrieve(Target::Key("k1".into())).unwrap().stats;
    assert_eq!(stats.verified, is_signed);
    site.run("verify --all --store store").ok();
}

#[test]
fn a_signed_database_is_updated_compacted_and_rolled_back() {
    goes_through_its_life(true, false);
}

#[test]
fn so_is_a_sealed_one() {
    goes_through_its_life(false, true);
}

#[test]
fn so_is_one_that_is_both() {
    goes_through_its_life(true, true);
}

#[test]
fn a_trusting_client_remembers_past_its_cache_and_exits_with_3() {
    let site = Site::new();
    let (public, other) = (
        site.keygen("sign", "sign.key"),
        site.keygen("sign", "other.key"),
    );
    site.publish("build --random 40KB --record-size 1000 --seed 1 --block-slots 3 --sign sign.key");
    let server = site.serve("", &[]);
    let trust = format!("--trust {public}");
    site.check_record(&server, 39, 1000, &trust);
    site.write("record", random_record(1, 40, 1000));
    site.publish("update record --record-size 1000 --at 40 --sign sign.key --expires 1h");
    wait_serving(&site, &server, 2);
    site.check_record(&server, 40, 1000, &trust);
    assert!((3000.0..=3600.0).contains(&server.metric("signature_seconds_left")));

    // The operator puts the older snapshot back.
    fs::remove_file(site.path("store/published/00000000000000000002")).unwrap();
    fs::remove_dir_all(site.path("cache")).unwrap();
    let server = site.serve("", &[]);
    let get = |flags: &str| site.run(&format!("get --index 0 --url {} {flags}", server.url));
    get(&trust).fails(3, "which is newer");
    get(&format!("--trust {other}")).fails(3, "another key");
    get("--trust sign.key").fails(2, "64 hexadecimal digits");
    get("").ok();

    site.publish("build --random 40KB --record-size 1000 --sign sign.key --replace --expires 1s");
    site.wait_for_warning(&server, "signature has expired");
    wait_until("clients refuse it", || {
        get(&trust).stderr().contains("expired")
    });
}

#[test]
fn a_trusting_ls_lists_only_the_publishers_keys() {
    let site = Site::new();
    let public = site.keygen("sign", "sign.key");
    site.keygen("sign", "operator.key");
    site.build(&numbered(2, "v"), "--list-keys --sign sign.key");
    let server = site.serve("", &[]);
    let ls = |flags: &str| site.run(&format!("ls --url {} {flags}", server.url));
    let trust = format!("--trust {public}");
    assert_eq!(ls(&trust).text(), "k0\nk1\n");
    let ls_with = |key| site.run_with(&format!("ls --url {}", server.url), &[("CBPIR_TRUST", key)]);
    let saved = format!("\u{feff}{}\r\n", public.to_uppercase());
    ls_with(&saved).ok();
    ls_with("").fails(2, "64 hexadecimal digits");
    site.build(
        &numbered(1, "v"),
        "--list-keys --sign operator.key --replace",
    );
    wait_serving(&site, &server, 2);
    assert_eq!(ls("").text(), "k0\n");
    ls(&trust).fails(3, "another key");
}
