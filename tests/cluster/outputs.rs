//! A file that a command writes is whole or unchanged, and stays what it was: a link, a pipe, private.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    process::Command,
};

use cbpir_core::format::random_record;

use crate::{
    harness::{Ran, Site},
    requests::RECORDS,
};

#[test]
fn a_write_that_runs_out_of_room_leaves_the_old_file() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[]);
    for (line, file) in [
        ("get --index 1 -o value/old", "value/old"),
        ("get --index 1,2 -o lines/old", "lines/old"),
        ("get --index 1 --output-dir folder", "folder/1"),
        ("get --index 1 --save-query query/old", "query/old"),
        ("load --count 1 --warm-up 0 --report page/old", "page/old"),
        (
            "compare --formulas-only --output-dir plots",
            "plots/xpir-rate-fixed-count.svg",
        ),
        ("man --output-dir man", "man/cbpir.1"),
    ] {
        site.write(file, "old");
        // With its signal ignored, a limit on the size of files fails a write as a full disk does.
        let script = format!("trap '' XFSZ; ulimit -f 1; exec \"$0\" {line}");
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_cbpir")])
            .current_dir(site.path(""));
        shell.envs([("CBPIR_URL", &*server.url), ("CBPIR_CACHE_DIR", "cache")]);
        let ran = Ran(shell.output().unwrap());
        assert_eq!(ran.0.status.code(), Some(3), "{line}");
        assert!(ran.stderr().contains("cannot write"), "{}", ran.stderr());
        assert!(fs::read(site.path(file)).unwrap() == b"old", "{line}");
        let left = fs::read_dir(site.path(file).parent().unwrap()).unwrap();
        assert_eq!(left.count(), 1, "{line}");
    }
}

#[test]
fn a_replaced_file_keeps_its_mode_and_the_links_to_it() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[]);
    site.write("out/private", "old");
    let private = site.path("out/private");
    fs::set_permissions(&private, Permissions::from_mode(0o640)).unwrap();
    for (link, target, index, flags) in [
        ("link", "out/private", 1, "-o link"),
        ("out/2", "private", 2, "--output-dir out"),
        ("dangling", "out/new", 3, "-o dangling"),
    ] {
        symlink(target, site.path(link)).unwrap();
        site.run(&format!("get --url {} --index {index} {flags}", server.url))
            .ok();
        assert!(site.path(link).is_symlink(), "{flags}");
        assert!(fs::read(site.path(link)).unwrap() == random_record(1, index, 4000));
    }
    assert_eq!(
        private.metadata().unwrap().permissions().mode() & 0o777,
        0o640
    );
}

#[test]
fn standard_output_by_its_name_is_written_to_and_not_replaced() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[]);
    site.check_record(&server, 1, 4000, "-o /dev/stdout");
    site.write("log", "kept");
    let log = File::options().append(true).open(site.path("log")).unwrap();
    let mut get = site.command(&format!(
        "get --url {} --index 1 -o /dev/stdout",
        server.url
    ));
    Ran(get.stdout(log).output().unwrap()).ok();
    assert!(
        fs::read(site.path("log")).unwrap() == [b"kept", &random_record(1, 1, 4000)[..]].concat()
    );
}
