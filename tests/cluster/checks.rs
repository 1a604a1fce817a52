//! The coordinator finds a worker whose sums are wrong, with no help from any client.

use cbpir_core::wire::Health;

use crate::{
    harness::{Process, Site, wait_until},
    liar::{Liar, Lies},
    workers::RECORDS,
};

pub(crate) const CHECKING: (&str, &str) = ("CBPIR_COORDINATOR__CHECK_SHARE", "0.5");

/// Two workers and their coordinator. The first worker is reached through the liar.
fn cluster(site: &Site, flags: &str) -> ([Process; 2], Liar, Process) {
    let workers = [site.worker(&[]), site.worker(&[])];
    let liar = Liar::before(&workers[0]);
    let flags = format!("--worker {} {flags}", liar.url);
    let coordinator = site.coordinator(&workers[1..], &flags, &[CHECKING]);
    (workers, liar, coordinator)
}

#[test]
fn a_wrong_worker_is_named_and_not_used_until_it_is_right_again() {
    let site = Site::with_records(&format!("{RECORDS} --hint"));
    let (workers, liar, coordinator) = cluster(&site, "");
    let of = |name: &str, url: &str| coordinator.metric(&format!("{name}{{worker=\"{url}\"}}"));
    wait_until("a round of checks has ended", || {
        site.status(&coordinator).check_round_seconds.is_some()
    });
    assert_eq!(coordinator.metric("wrong_checks_total"), 0.0);

    liar.lie(Lies::Always);
    site.wait_for_warning(&coordinator, &format!("worker {} is distrusted", liar.url));
    assert!(coordinator.log().contains("a worker is distrusted"));
    assert_eq!(site.health(&coordinator, &liar.url), Health::Distrusted);
    assert_eq!(of("worker_distrusted", &liar.url), 1.0);
    wait_until("it has failed its trial too", || {
        site.check_record(&coordinator, 47, 4000, "--scheme xpir");
        site.check_record(&coordinator, 0, 4000, "--scheme simplepir");
        of("worker_wrong_sums_total", &liar.url) >= 2.0
    });

    liar.lie(Lies::Never);
    wait_until("it is trusted again", || {
        site.health(&coordinator, &liar.url) == Health::Ready
    });
    site.check_record(&coordinator, 47, 4000, "");
    assert_eq!(of("worker_wrong_sums_total", &workers[1].url), 0.0);
}

#[test]
fn with_no_replica_to_compare_the_store_decides_and_a_reload_mends() {
    let site = Site::with_records(RECORDS);
    let (workers, liar, coordinator) = cluster(&site, "--replicas 1");
    liar.lie(Lies::UntilReloaded);
    wait_until("it was caught, and is trusted again", || {
        coordinator.log().contains("a worker is trusted again")
    });
    site.wait_ready(&coordinator, &[]);
    site.check_record(&coordinator, 9, 4000, "");
    let caught = |url| coordinator.metric(&format!("worker_wrong_sums_total{{worker=\"{url}\"}}"));
    assert_eq!((caught(&liar.url), caught(&workers[1].url)), (1.0, 0.0));
}

#[test]
fn damage_in_the_store_is_reported_and_blamed_on_no_worker() {
    let site = Site::with_records(RECORDS);
    let (_workers, coordinator) = site.cluster(2, "", &[CHECKING]);
    for block in 0..12 {
        let file = crate::workers::block_file(&site, &coordinator, block);
        std::fs::write(&file, vec![7; file.metadata().unwrap().len() as usize]).unwrap();
    }
    site.wait_for_warning(&coordinator, "is damaged");
    assert!(coordinator.metric("faults") >= 1.0);
    assert_eq!(coordinator.metric("workers"), 2.0);
    site.check_record(&coordinator, 9, 4000, "");
}

#[test]
fn a_table_that_cannot_be_checked_keeps_no_worker_distrusted() {
    let site = Site::with_records(RECORDS);
    let large =
        site.publish("build --db large --random 20MiB --record-size 1KiB --hint --no-packing");
    let (_workers, liar, coordinator) = cluster(&site, "");
    let get = format!(
        "get --url {} --db large --index 0 --scheme simplepir",
        coordinator.url
    );
    site.run(&get).ok();
    let hint = site.newest_table(&large).preparations[0].download;
    assert!(hint.bytes > 16 << 20, "a smaller one is held in memory");
    crate::damage::delete(&site.blob(hint.hash));
    liar.lie(Lies::UntilReloaded);
    wait_until("it was caught, and is trusted again", || {
        coordinator.log().contains("a worker is trusted again")
    });
}
