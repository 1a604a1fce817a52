//! The flags for inputs, from the command line to a client.

use std::{fs::File, io::Read, os::unix::fs::symlink};

use nix::pty::openpty;

use crate::{
    harness::{Ran, Site},
    json,
};

#[test]
fn the_flag_that_a_refusal_names_makes_the_build_succeed() {
    let site = Site::new();
    let cases = [
        ("a,1\nb,2\n", "--key 1", "--header", 1),
        ("# feed\na\n", "--format lines", "--comment #", 1),
        ("# feed\na\n", "--format lines", "--as-is", 2),
    ];
    for (store, (rows, flags, advice, entries)) in cases.into_iter().enumerate() {
        site.write("rows", rows);
        let line = format!("build rows --store {store} --json {flags}");
        site.run(&line).fails(2, advice.trim_end_matches(" #"));
        assert_eq!(
            json(site.run(&format!("{line} {advice}")))["entries"],
            entries
        );
    }
}

#[test]
fn a_folder_gives_hidden_files_and_outer_links_only_when_asked() {
    let site = Site::new();
    for file in ["in/file", "in/.env", "in/.git/config", "secret"] {
        site.write(file, "text");
    }
    symlink("../secret", site.path("in/link")).unwrap();
    for (flags, entries) in [("", 1), ("--follow-links", 2), ("--hidden", 3)] {
        let summary = json(site.run(&format!("build in --store store --json {flags}")));
        assert_eq!(summary["entries"], entries, "{flags}");
    }
    site.run("build secret --format lines --hidden --store store")
        .fails(2, "is no folder");
}

#[test]
fn ls_escapes_keys_only_on_a_terminal() {
    let site = Site::new();
    site.write("in/a\tb", "1");
    site.run("build in --list-keys --store store").ok();
    let server = site.serve("", &[]);
    let ls = format!("ls --url {}", server.url);
    assert_eq!(site.run(&ls).ok(), b"a\tb\n");

    let terminal = openpty(None, None).unwrap();
    let mut on_terminal = site.command(&ls);
    Ran(on_terminal.stdout(terminal.slave).output().unwrap()).ok();
    let (mut screen, mut shown) = (File::from(terminal.master), [0; 4]);
    screen.read_exact(&mut shown).unwrap();
    assert_eq!(&shown, br"a\tb");
}

#[test]
fn ls_does_not_pass_off_one_key_as_two() {
    let site = Site::new();
    site.write("in/a\nb", "1");
    site.run("build in --list-keys --store store").ok();
    let server = site.serve("", &[]);
    let ls = format!("ls --url {}", server.url);
    site.run(&ls).fails(2, "--json");
    assert_eq!(json(site.run(&format!("{ls} --json")))[0], "a\nb");
}
