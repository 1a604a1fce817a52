//! `cbpir update`, as clients that are already connected see it.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use cbpir_client::{Mode, Target, Variant};

use crate::{
    harness::Site,
    lists::{list, look_up, look_up_in, numbered},
};

const KEYS: [&str; 5] = ["k1", "k2", "k3", "new", "never"];

#[test]
fn every_scheme_sees_an_update_and_fetches_nothing_of_the_base_again() {
    let site = Site::new();
    site.build(&numbered(4000, &"v".repeat(100)), "--hint");
    let server = site.serve("", &[("CBPIR_COORDINATOR__SCHEMES", "")]);
    let cbcpir = Mode::CbcpirLeakingIndex {
        params: "p32:n=12,k=6,s=3,v=1".parse().unwrap(),
        variant: Variant::Scrambled,
    };
    let modes = [
        Mode::Auto,
        Mode::Download,
        Mode::Packed,
        Mode::Simplepir,
        Mode::Xpir,
        cbcpir,
    ];
    let clients = modes.map(|mode| {
        let cache = site.path(&format!("cache/{}", mode.name()));
        let client = site.client(&server).cache_dir(cache).mode(mode);
        let client = client.connect_blocking().unwrap();
        assert_eq!(look_up(&client, &KEYS[..2]).unwrap().0.len(), 2);
        client
    });

    let changes = list([("k1", "changed"), ("new", "")]);
    let summary = site.update(&changes, &["k2"], "");
    crate::updates::wait_serving(&site, &server, 2);
    let mut expected = changes;
    expected.insert("k3".into(), format!("{}3", "v".repeat(100)));
    for client in &clients {
        let stats = client.retrieve(Target::Key("k3".into())).unwrap().stats;
        assert!(stats.setup_bytes < 5000, "{stats:?}");
        assert_eq!(look_up_in(client, &summary, &KEYS), expected);
    }
}

#[test]
fn workers_read_no_block_of_the_base_again() {
    let site = Site::new();
    site.build(&numbered(1000, "v"), "--no-packing --slot-size 4096");
    let (_workers, coordinator) = site.cluster(2, "", &[]);
    let client = site.client(&coordinator).connect_blocking().unwrap();
    let block = crate::workers::block_file(&site, &coordinator, 0);
    let summary = coordinator.while_frozen(|| {
        let summary = site.update(&list([("k1", "changed")]), &[], "");
        std::fs::remove_file(block).unwrap();
        summary
    });
    let found = look_up_in(&client, &summary, &["k1", "k3"]);
    assert_eq!(found, list([("k1", "changed"), ("k3", "v3")]));
}

#[test]
#[ignore = "takes a minute; .ci/run runs it"]
fn with_an_update_every_second_no_lookup_fails_or_goes_back_and_memory_stays_flat() {
    let site = Site::new();
    let mut entries = numbered(10_000, "value ");
    entries.insert("count".into(), "0".into());
    site.build(&entries, "");
    let server = site.serve("", &[("CBPIR_COORDINATOR__SCHEMES", "")]);
    let is_over = AtomicBool::new(false);
    let ask = |mode| {
        let client = site.client(&server).max_age(Duration::from_secs(1));
        let client = client.mode(mode).connect_blocking().unwrap();
        let (mut newest, mut lookups) = (0, 0);
        while !is_over.load(Relaxed) {
            let (found, _) = look_up(&client, &["count", "k7"]).unwrap();
            let count: u64 = found["count"].parse().unwrap();
            assert!(count >= newest, "{count} came after {newest}");
            assert_eq!(found["k7"], "value 7");
            (newest, lookups) = (count, lookups + 1);
        }
        assert!(newest > 0);
        lookups
    };
    let publish = |count: u64| {
        let started = Instant::now();
        let mut changes = numbered(10, "new");
        changes.remove("k7");
        changes.insert("count".into(), count.to_string());
        site.update(&changes, &[], "");
        sleep(Duration::from_secs(1).saturating_sub(started.elapsed()));
        server.heap_bytes()
    };
    let (heaps, lookups) = scope(|scope| {
        let clients = [Mode::Auto, Mode::Packed, Mode::Xpir].map(|mode| scope.spawn(|| ask(mode)));
        let heaps = scope.spawn(|| (1..=60).map(publish).collect::<Vec<_>>());
        let heaps = heaps.join();
        is_over.store(true, Relaxed);
        (heaps.unwrap(), clients.map(|it| it.join().unwrap()))
    });
    let [early, late] = [&heaps[..30], &heaps[30..]].map(|half| *half.iter().max().unwrap());
    println!(
        "{lookups:?} batches; the server's memory peaked at {early} bytes, and then at {late}"
    );
    assert!(late <= early + early / 4);
}
