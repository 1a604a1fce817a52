//! No change to a block's file reaches a worker that has loaded it, and a worker loads only what fits.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
};

use crate::{
    harness::Site,
    workers::{RECORDS, block_file, restart},
};

/// Each of these changes the file in place, as a mapping of it would see.
const HARMS: [fn(&Path); 3] = [flip_a_byte, truncate, delete];

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

pub(crate) fn flip_a_byte(path: &Path) {
    let (file, mut byte) = (open(path), [0]);
    file.read_exact_at(&mut byte, 0).unwrap();
    file.write_all_at(&[!byte[0]], 0).unwrap();
}

fn truncate(path: &Path) {
    open(path).set_len(0).unwrap();
}

pub(crate) fn delete(path: &Path) {
    fs::remove_file(path).unwrap();
}

#[test]
fn a_flipped_truncated_or_deleted_block_spoils_no_answer_and_kills_no_worker() {
    let site = Site::with_records(&format!("{RECORDS} --hint"));
    let (mut workers, coordinator) = site.cluster(2, "", &[]);
    let all_in_one = site.serve("", &[]);
    for (block, harm) in HARMS.iter().enumerate() {
        harm(&block_file(&site, &coordinator, block));
        for server in [&coordinator, &all_in_one] {
            for scheme in ["--scheme simplepir", "--scheme xpir"] {
                site.check_record(server, 4 * block as u64, 4000, scheme);
            }
        }
    }
    for worker in &mut workers {
        assert!(worker.child.try_wait().unwrap().is_none());
    }
}

#[test]
fn damaged_blocks_are_declined_and_taken_once_they_are_mended_without_a_restart() {
    let site = Site::with_records(RECORDS);
    let (mut workers, coordinator) = site.cluster(1, "", &[]);
    let files = [0, 1, 2].map(|block| block_file(&site, &coordinator, block));
    HARMS.iter().zip(&files).for_each(|(harm, file)| harm(file));
    restart(&site, &mut workers[0]);
    site.wait_for_warning(&coordinator, "declined block 0 and 2 more");

    files[..2].iter().for_each(|file| delete(file));
    site.run(&format!(
        "build --store store --seed 1 --no-packing {RECORDS}"
    ))
    .ok();
    site.wait_ready(&coordinator, &[]);
    for index in [0, 4, 8] {
        site.check_record(&coordinator, index, 4000, "");
    }
}

#[test]
fn a_worker_declines_the_blocks_that_exceed_its_memory_and_another_takes_them() {
    // A full worker this small has room for a session of `packed`, and for none of `xpir`.
    let site = Site::new();
    site.run("build --store store --seed 1 --random 64MiB --record-size 4000")
        .ok();
    let small = site.worker(&[("CBPIR_MEMORY", "64MiB")]);
    let alone = site.start(
        &format!("coordinator --store store --worker {}", small.url),
        &[],
    );
    site.wait_for_warning(
        &alone,
        "in 64.0 MiB of memory, of which blocks may take 48.0 MiB; add workers or memory",
    );
    let mebibytes = |name| small.metric(name) / f64::from(1 << 20);
    assert!((40.0..=48.0).contains(&mebibytes("mapped_bytes")));
    assert!(mebibytes("mapped_bytes") + mebibytes("budget_bytes") <= 0.85 * 64.0);
    assert!(small.heap_bytes() < 64 << 20);

    let workers = [small, site.worker(&[])];
    let coordinator = site.coordinator(&workers, "--replicas 1", &[]);
    site.check_record(&coordinator, 16_000, 4000, "");
}
