//! Many keys in one query, through a real cluster.

use cbpir_client::{Mode, Stats, Target, blocking::Client};
use cbpir_core::{SchemeSpec, SecretRng, format::random_record, schemes::packed::Batch};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    harness::{Env, Process, Site, wait_until},
    http::Http,
    lists::{list, numbered},
    requests::retrieve,
    updates::wait_serving,
};

const OFFERED: Env = &[("CBPIR_COORDINATOR__SCHEMES", "batch,packed")];
const RECORDS: u64 = 550_000;

fn client(site: &Site, server: &Process, mode: Mode) -> Client {
    site.client(server).mode(mode).connect_blocking().unwrap()
}

/// The values of `targets`, and what they cost together.
fn look_up(client: &Client, targets: &[Target]) -> (Vec<Option<Vec<u8>>>, Stats) {
    let found = client.retrieve_many(targets).unwrap().into_iter();
    let (values, stats): (_, Vec<_>) = found
        .map(Result::unwrap)
        .map(|it| (it.value, it.stats))
        .unzip();
    let mut total = stats[0].clone();
    stats[1..].iter().for_each(|one| total.add(one));
    (values, total)
}

#[test]
fn batches_of_records_are_exact_and_those_of_one_size_have_one_traffic() {
    let site = Site::new();
    let built = site.run("build --random 17600000 --record-size 32 --seed 1 --batch --store store");
    let built = built.text();
    assert!(
        built.contains("500 keys") && built.contains("256.2 MiB, for batch"),
        "{built}"
    );
    let (workers, coordinator) = site.cluster(3, "--replicas 1", OFFERED);
    let (forced, auto) = (
        client(&site, &coordinator, Mode::Batch),
        client(&site, &coordinator, Mode::Auto),
    );
    let check = |client: &Client, count: u64, stride: u64| {
        let numbers = (0..count).map(|at| (RECORDS - 1 + at * stride) % RECORDS);
        let (values, stats) = look_up(client, &Vec::from_iter(numbers.clone().map(Target::Index)));
        assert!(
            values
                .into_iter()
                .eq(numbers.map(|it| Some(random_record(1, it, 32))))
        );
        (stats.scheme, stats.upload_bytes, stats.download_bytes)
    };
    for count in [2, 33, 500] {
        // All the same, consecutive, in consecutive slots, and far apart.
        let [first, others @ ..] = [0, 1, 127, 7919].map(|stride| check(&forced, count, stride));
        assert_eq!(others, [first; 3]);
    }
    let [alone, many] = [1, 5000].map(|count| check(&auto, count, 127));
    assert_eq!([alone.0, many.0], ["packed", "batch"]);
    assert!(many.1 + many.2 < 5000 * (alone.1 + alone.2) / 2);

    let url = &coordinator.url;
    let plan: Value = serde_json::from_slice(
        &site
            .run(&format!("plan --keys 5000 --json --url {url}"))
            .ok(),
    )
    .unwrap();
    let rows = plan["candidates"].as_array().unwrap();
    let priced = rows.iter().find(|row| row["chosen"] == true).unwrap();
    assert_eq!(
        (&priced["upload_bytes"], &priced["download_bytes"]),
        (&many.1.into(), &many.2.into())
    );

    let load = site.run(&format!(
        "load --keys 200 --scheme batch --count 2 --warm-up 0 --seed 1 --json --url {url}"
    ));
    let load: Value = serde_json::from_slice(&load.ok()).unwrap();
    assert_eq!(
        [&load["keys"], &load["completed"], &load["checked"]],
        [200, 2, 2]
    );
    site.run(&format!("load --keys 2 --count 1 --seed 2 --url {url}"))
        .fails(3, "is not what seed 2 generates");

    site.run(&format!(
        "get --index 5 --scheme batch --save-query saved --url {url}"
    ))
    .ok();
    let usual = site.serve("", &[("CBPIR_COORDINATOR__SCHEMES", "")]);
    let load = format!(
        "load --keys 20 --duration 1ms --warm-up 0 --url {}",
        usual.url
    );
    site.run(&load).ok();
    let audit = site.run("audit saved").text();
    assert!(
        audit.contains("pass differences") && !audit.contains("LEAK"),
        "{audit}"
    );
    assert!(
        workers
            .iter()
            .all(|worker| worker.metric("scans_total") > 0.0)
    );
}

#[test]
fn a_signed_and_sealed_database_answers_batches_through_updates_and_compaction() {
    let site = Site::new();
    let (public, _) = (
        site.keygen("sign", "sign.key"),
        site.keygen("seal", "seal.key"),
    );
    let (signed, mut entries) = ("--sign sign.key", numbered(20_000, "v"));
    site.build(
        &entries,
        &format!("--batch --no-packing {signed} --seal seal.key"),
    );
    let server = site.serve("--seal-key seal.key", OFFERED);
    let builder = site
        .client(&server)
        .trust(public)
        .state_dir(site.path("state"));
    let client = builder.mode(Mode::Batch).connect_blocking().unwrap();
    let check = |entries: &crate::lists::List| {
        client.refresh().unwrap();
        let [present, absent] = ["k", "x"].map(|start| {
            let keys: Vec<_> = (0..33).map(|number| format!("{start}{number}")).collect();
            let (values, stats) = look_up(
                &client,
                &Vec::from_iter(keys.iter().cloned().map(Target::Key)),
            );
            let expected = keys
                .iter()
                .map(|key| entries.get(key).map(|it| it.clone().into()));
            assert!(values.into_iter().eq(expected) && stats.verified && stats.scheme == "batch");
            (stats.upload_bytes, stats.download_bytes)
        });
        assert_eq!(present, absent);
    };
    check(&entries);

    let changes = list([("k1", "changed"), ("x2", "added")]);
    site.update(
        &changes,
        &["k3"],
        &format!("--batch {signed} --seal seal.key"),
    );
    entries.extend(changes);
    entries.remove("k3");
    wait_serving(&site, &server, 2);
    check(&entries);

    site.publish(&format!("compact {signed}"));
    wait_serving(&site, &server, 3);
    check(&entries);

    let large = list([("k5", &"x".repeat(300_000))]);
    let compacted = site.update(&large, &[], &format!("{signed} --seal seal.key"));
    assert!(
        compacted["notes"]
            .to_string()
            .contains("goes without --batch"),
        "{compacted}"
    );
}

#[test]
fn a_batch_is_replayed_when_a_worker_dies_and_refused_where_memory_is_short() {
    let site = Site::with_records("--random 1000000 --record-size 1000 --block-slots 32 --batch");
    let (workers, coordinator) = site.cluster(3, "", OFFERED);
    let batch = Batch {
        buckets: 2,
        passes: 8,
        slot_size: 4096,
    };
    let http = Http::to(&coordinator);
    let (open, plan) = http.plan(SchemeSpec::Batch(batch), 2, &[]);
    let setup = cbpir_core::schemes::Setup {
        seed: [0; 32],
        download: Default::default(),
    };
    let querier = open.scheme.scheme().querier(Some(setup)).unwrap();
    let (query, _) = querier.query(plan.last_round().columns, 7, &mut SecretRng::from_os());
    let queries = vec![query.into()];
    let sound = http
        .send("POST", "/v1/retrieve", &retrieve(&open, queries.clone()))
        .ok();

    let session = http.open(&open);
    let busy = workers
        .iter()
        .find(|worker| worker.metric("sessions") > 0.0)
        .unwrap();
    assert!(busy.metric("reserved_bytes") > plan.sizes().head as f64);
    busy.signal(Signal::SIGKILL);
    http.upload(&session, 0, &queries[0]).ok();
    assert!(http.answer(&session).ok().body == sound.body);
    wait_until("the replay is logged", || {
        coordinator.log().contains("a share failed")
    });

    // A client then plans smaller batches, which do fit.
    let short = site.serve(
        "",
        &[OFFERED[0], ("CBPIR_LIMITS__RETRIEVAL_MEMORY", "3MiB")],
    );
    let refusal = Http::to(&short).send("POST", "/v1/retrieve", &retrieve(&open, queries));
    assert_eq!(refusal.status, 413);
    let (values, _) = look_up(
        &client(&site, &short, Mode::Batch),
        &Vec::from_iter((0..40).map(Target::Index)),
    );
    assert!(
        values
            .into_iter()
            .eq((0..40).map(|it| Some(random_record(1, it, 1000))))
    );
}
