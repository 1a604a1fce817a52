//! A folder build publishes only what its user sees in the folder.

use std::os::unix::fs::symlink;

use super::*;

const ALL: [&str; 11] = [
    "file",
    "inner",
    "shop/store.json",
    ".env",
    "sub/.git/config",
    "to-env",
    "to-git/config",
    "db/blobs/b",
    "to-db",
    "outer",
    "outer-folder/secret",
];

/// The keys of [`ALL`] that a build publishes, and its notes.
async fn published(hidden: bool, follow_links: bool) -> (Vec<&'static str>, String) {
    let bench = Bench::new().await;
    for file in [
        "file",
        "shop/store.json",
        ".env",
        "sub/.git/config",
        "db/store.json",
        "db/blobs/b",
    ] {
        bench.write(&format!(".in/{file}"), "text");
    }
    bench.write("out/secret", "text");
    for (link, target) in [
        ("inner", "file"),
        ("to-env", ".env"),
        ("to-git", "sub/.git"),
        ("to-db", "db/blobs/b"),
        ("outer", "../out/secret"),
        ("outer-folder", "../out"),
        ("own", "../store/store.json"),
        ("../out/back", "../.in"),
    ] {
        symlink(target, bench.path(".in").join(link)).unwrap();
    }
    let folder = Folder {
        root: bench.path(".in"),
        hidden,
        follow_links,
    };
    let summary = bench
        .build(Input::Folder(folder), &BuildOptions::default())
        .await
        .unwrap();
    let mut found = Vec::new();
    for key in ALL {
        if bench.get(key).await.is_some() {
            found.push(key);
        }
    }
    // The other store's `store.json` is the one entry that `ALL` leaves out.
    assert_eq!(summary.entries as usize, found.len() + usize::from(hidden));
    (found, summary.notes.join("\n"))
}

#[tokio::test]
async fn hidden_entries_stores_and_links_that_lead_out_are_left_out_and_counted() {
    let (keys, notes) = published(false, false).await;
    assert_eq!(keys, ALL[..3]);
    assert_says(
        notes,
        &[
            "hidden, unless --hidden is given (4)",
            "another store, unless --hidden is given (2)",
            "unless --follow-links is given (2)",
            "the store itself (1)",
        ],
    );
}

#[tokio::test]
async fn each_flag_takes_in_its_own_kind_and_no_other() {
    assert_eq!(published(true, false).await.0, ALL[..9]);
    assert_eq!(
        published(false, true).await.0,
        [&ALL[..3], &ALL[9..]].concat()
    );
}
