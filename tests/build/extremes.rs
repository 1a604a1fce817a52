//! Stores whose hashes are right, and whose numbers no build would write.

use std::fs;

use cbpir_core::{
    Hash,
    format::{Contents, Manifest, read_manifest},
};

use crate::harness::Site;

/// A store whose database `list` has two snapshots.
fn site_with_a_list() -> Site {
    let site = Site::new();
    for (command, key) in [("build", "one"), ("update", "two")] {
        site.write("keys", key);
        site.run(&format!("{command} keys --format lines {LIST}"))
            .ok();
    }
    site.write("keys", "three\nfour");
    site
}

const LIST: &str = "--store store --db list";

fn pointer(number: u64) -> String {
    format!("store/names/list/published/{number:020}")
}

#[test]
fn a_pointer_with_the_last_number_is_named_as_damage_by_all_that_would_follow_it() {
    let site = site_with_a_list();
    let newest = fs::read_to_string(site.path(&pointer(2))).unwrap();
    site.write(&pointer(u64::MAX), newest + "{\"undo\":1}\n");
    let lines = [
        "build keys --format lines",
        "update keys --format lines",
        "compact",
        "rollback",
        "drop",
    ];
    for line in lines {
        site.run(&format!("{line} {LIST}"))
            .fails(3, &format!("{} is not valid; delete it", u64::MAX));
    }
    fs::remove_file(site.path(&pointer(u64::MAX))).unwrap();
    site.run(&format!("{} {LIST}", lines[0])).ok();
}

#[test]
fn an_update_adds_keys_to_a_snapshot_that_claims_the_most_entries_there_can_be() {
    let site = site_with_a_list();
    let name = fs::read_to_string(site.path(&pointer(2))).unwrap();
    let bytes = fs::read(site.path(&format!("store/manifests/{}", name.trim()))).unwrap();
    let honest = read_manifest(&bytes, &[]).unwrap();
    let mut contents = *honest.contents();
    let Contents::Keyed { entries, .. } = &mut contents else {
        panic!("a list has keys");
    };
    *entries = u64::MAX;
    let boastful = Manifest::new(contents, honest.options().clone(), honest.tables().into());
    let bytes = boastful.unwrap().encode();
    let name = Hash::of(&bytes);
    site.write(&format!("store/manifests/{name}"), bytes);
    site.write(&pointer(3), name.to_string());

    let updated = crate::json(site.run(&format!("update keys --format lines --json {LIST}")));
    assert_eq!(updated["added"], 2);
    assert_eq!(updated["entries"], u64::MAX);
}
