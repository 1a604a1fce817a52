//! What a sealed database keeps from clients, from workers and from whoever has its store.

use std::fs;

use cbpir_core::{
    format::KeyRule,
    keys::{Blinded, SealKey},
    wire::{Evaluate, ProblemKind},
};

use crate::{
    harness::{Site, wait_until},
    http::Http,
    lists::{list, numbered},
    updates::wait_serving,
};

const SEAL: &str = "--seal seal.key";

fn site_with_key() -> Site {
    let site = Site::new();
    site.keygen("seal", "seal.key");
    site
}

/// Whether any object of the store has these `bytes` in it.
fn store_has(site: &Site, bytes: &[u8]) -> bool {
    let folders = ["blobs", "manifests", "published"].map(|it| site.path(&format!("store/{it}")));
    let files = folders.iter().flat_map(|folder| folder.read_dir().unwrap());
    let mut contents = files.map(|file| fs::read(file.unwrap().path()).unwrap());
    contents.any(|all| all.windows(bytes.len()).any(|some| some == bytes))
}

#[test]
fn once_it_is_sealed_no_plain_snapshot_is_served_and_gc_leaves_no_value_or_hash_of_a_key() {
    let (site, entries) = (site_with_key(), numbered(100, "a secret "));
    let plain = site.build(&entries, "");
    let hash = KeyRule::text(false).hash("k7").0.to_be_bytes();
    assert!(store_has(&site, b"a secret 7") && store_has(&site, &hash));
    let env = [("CBPIR_COORDINATOR__SCHEMES", "")];
    let (keyed, keyless) = (
        site.serve("--seal-key seal.key", &env),
        site.serve("", &env),
    );
    let block = format!("/v1/blobs/{}", site.newest_table(&plain).blocks[0]);
    Http::to(&keyed).get(&block).ok();

    let sealed = site.build(&entries, SEAL);
    assert!(sealed["dropped"][0].as_str().unwrap().contains("cbpir gc"));
    wait_serving(&site, &keyed, 2);
    let get = |url: &str| site.run(&format!("get k7 --url {url}"));
    assert_eq!(get(&keyed.url).text(), "a secret 7");
    let started_later = site.start("serve --store store", &env);
    for server in [&keyless, &started_later] {
        site.wait_for_warning(server, "--seal-key");
    }
    for server in [&keyed, &keyless, &started_later] {
        wait_until("the plain block is gone", || {
            Http::to(server).get(&block).status == 404
        });
    }

    site.update(&list([("k7", "a secret too")]), &["k8"], SEAL);
    site.run("gc --store store --grace 0s").ok();
    let key = fs::read_to_string(site.path("seal.key")).unwrap();
    let digits = key.trim().rsplit(':').next().unwrap();
    for secret in [b"a secret", &hash[..], digits.as_bytes()] {
        assert!(!store_has(&site, secret));
    }
    assert!(!keyed.log().contains(digits));
}

#[test]
fn a_client_opens_no_more_than_its_quota_whichever_way_it_retrieves() {
    let site = site_with_key();
    site.build(&numbered(100, "v"), SEAL);
    let env = [
        ("CBPIR_COORDINATOR__SCHEMES", ""),
        ("CBPIR_COORDINATOR__SEAL_KEYS", "seal.key"),
        ("CBPIR_LIMITS__SEALED_KEYS_PER_HOUR", "3"),
    ];
    let workers = [site.worker(&[])];
    let coordinator = site.coordinator(&workers, "", &env);
    let get = |flags: &str| site.run(&format!("get --url {} {flags}", coordinator.url));
    get("k1 k2 k3 k4").fails(2, "this call has 4");
    get("k1 k1 --scheme download").ok();
    get("k2 k3").fails(3, "1 left");
    assert_eq!(get("k2 --scheme xpir").text(), "v2");
    get("k1 --scheme download").fails(3, "3 keys an hour");
    assert_eq!(coordinator.metric("sealed_keys_total"), 3.0);
    assert_eq!(coordinator.metric("refused_sealed_keys_total"), 3.0);
}

#[test]
fn files_and_joined_values_are_sealed_and_a_key_is_rotated_under_a_client() {
    let site = site_with_key();
    site.keygen("seal", "next.key");
    site.write("folder/large", vec![7; 300_000]);
    site.write("folder/empty", "");
    site.publish(&format!("build folder --db files {SEAL}"));
    site.write("rows", "k,v\na,1\nb,2\na,3\n");
    let rows = "build rows --key k --value v --duplicates all";
    site.publish(&format!("{rows} {SEAL}"));
    let server = site.serve("--seal-key seal.key --seal-key next.key", &[]);
    let files = site
        .client(&server)
        .database("files")
        .connect_blocking()
        .unwrap();
    assert_eq!(files.get("large").unwrap(), Some(vec![7; 300_000]));
    assert_eq!(files.get("empty").unwrap(), Some(Vec::new()));

    let client = site.client(&server).connect_blocking().unwrap();
    assert_eq!(client.get("a").unwrap().unwrap(), br#"["1","3"]"#);
    assert_eq!(site.publish(&format!("{rows} {SEAL}"))["published"], false);
    site.publish(&format!("{rows} --seal next.key"));
    wait_serving(&site, &server, 2);
    assert_eq!(client.get("a").unwrap().unwrap(), br#"["1","3"]"#);
}

#[test]
fn a_request_that_can_get_no_reply_costs_no_quota() {
    let site = site_with_key();
    site.build(&numbered(10, "v"), SEAL);
    // With this memory, no reply of over 64 KiB finds room.
    let env = [
        ("CBPIR_MEMORY", "2MiB"),
        ("CBPIR_LIMITS__SESSION_MEMORY", "64MiB"),
    ];
    let workers = [site.worker(&[])];
    let coordinator = site.coordinator(&workers, "--seal-key seal.key", &env);
    let key: SealKey = fs::read_to_string(site.path("seal.key"))
        .unwrap()
        .parse()
        .unwrap();
    let one = Blinded::new(&[KeyRule::text(false).hash("k1")]).message;
    let evaluate = |keys| {
        let (seal, blinded) = (key.sealer(Default::default()).id(), one.repeat(keys).into());
        Http::to(&coordinator).send("POST", "/v1/evaluate", &Evaluate { seal, blinded })
    };
    evaluate(0).refused(400, ProblemKind::Malformed, "no keys");
    evaluate(4096).refused(413, ProblemKind::TooLarge, "");
    evaluate(1).ok();
    assert_eq!(coordinator.metric("sealed_keys_total"), 1.0);
}
