//! A new store is open to no local user who cannot read its input.

use std::{collections::BTreeSet, fs, os::unix::fs::MetadataExt, path::Path, process::Command};

use crate::harness::{Ran, Site};

/// Runs a shell `script` with the usual umask, in which `build` is the command.
fn shell(site: &Site, script: &str) {
    let build = r#"build() { "$0" build --store store "$@"; }"#;
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &format!("umask 022; {build}; {script}")])
        .arg(env!("CARGO_BIN_EXE_cbpir"))
        .current_dir(site.path(""));
    Ran(shell.output().unwrap()).ok();
}

/// The distinct permissions of `path` and of all that is under it.
fn modes(path: &Path) -> BTreeSet<u32> {
    let entries = fs::read_dir(path).into_iter().flatten();
    let under = entries.flat_map(|entry| modes(&entry.unwrap().path()));
    let own = path.metadata().unwrap().mode() & 0o777;
    under.chain([own]).collect()
}

#[test]
fn a_new_store_is_as_open_as_its_input_and_no_more() {
    let (all, group, owner) = ([0o644, 0o755], [0o640, 0o750], [0o600, 0o700]);
    for (script, expected) in [
        ("build in/deep/list --format lines", all),
        ("build in", all),
        ("echo secret >in/.env; chmod 600 in/.env; build in", all),
        (
            "echo secret >in/.env; chmod 600 in/.env; build in --hidden",
            owner,
        ),
        (
            "mkdir -m 700 out; echo >out/file; ln -s ../out/file in; build in --follow-links",
            owner,
        ),
        ("build --random 1 --record-size 1", all),
        (
            "chmod 640 in/deep/list; build in/deep/list --record-size 1",
            group,
        ),
        (
            "chmod 600 in/deep/list; build in/deep/list --format lines --hint",
            owner,
        ),
        ("chmod 700 in; build in/deep/list --format lines", owner),
        ("chmod 600 in/deep/list; build in", owner),
        ("chmod 711 in/deep; build in", owner),
        ("chmod 750 in; build in", group),
        ("cat in/deep/list | build - --format lines", owner),
        (
            "chmod 600 in/deep/list; build - --format lines <in/deep/list",
            owner,
        ),
        (
            "chmod 700 in; ln -s in/deep/list link; build link --format lines",
            owner,
        ),
        ("umask 077; build in", owner),
    ] {
        let site = Site::new();
        shell(
            &site,
            &format!("mkdir -p in/deep; echo key >in/deep/list; {script}"),
        );
        assert_eq!(modes(&site.path("store")), expected.into(), "{script}");
    }
}

#[test]
fn a_store_that_all_can_read_takes_no_private_file_until_it_is_closed() {
    let site = Site::new();
    shell(
        &site,
        "echo 1 >list; build list --format lines; echo 2 | build - --format lines",
    );
    shell(&site, "echo secret >list; chmod 600 list");
    let before = crate::files(&site.path("store")).len();
    site.run("build list --format lines --store store")
        .fails(2, "chmod -R o= ");
    assert_eq!(crate::files(&site.path("store")).len(), before);
    shell(&site, "chmod -R o= store; build list --format lines");
    assert_eq!(modes(&site.path("store")), [0o640, 0o750].into());
}

#[test]
fn later_builds_follow_the_permissions_that_the_store_has() {
    let site = Site::new();
    shell(&site, "mkdir store; echo 1 | build - --format lines");
    shell(&site, "echo 2 >list; build list --format lines");
    assert_eq!(modes(&site.path("store/blobs")), [0o600, 0o700].into());
    shell(
        &site,
        "chmod -R g+rX,o= store; echo 3 | build - --format lines",
    );
    assert_eq!(modes(&site.path("store")), [0o640, 0o750].into());
}
