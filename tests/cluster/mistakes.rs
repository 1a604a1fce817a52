//! What a new user gets wrong: each gets one line that says what to do, and leaves nothing behind.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::TcpListener,
    process::Stdio,
};

use nix::{pty::openpty, sys::signal::Signal};

use crate::{
    harness::{Ran, Site, send, wait_until},
    requests::RECORDS,
    sessions::wait_until_freed,
};

#[test]
fn a_wrong_url_is_named() {
    let site = Site::with_records(RECORDS);
    let mut worker = site.worker(&[]);
    let get = |url: &str| site.run(&format!("get --url {url} --index 0"));
    get(&worker.url).fails(2, "is not a cbpir coordinator");
    get(worker.address()).fails(2, &format!("as in {}", worker.url));
    get("localhost:1").fails(2, "as in http://localhost:1");
    worker.kill();
    get("http://127.0.0.1:1").fails(3, "check the URL and that the server is running");
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let site = Site::with_records(RECORDS);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let serve =
        |flags: &str, env| site.run_with(&format!("serve --listen 127.0.0.1:0 {flags}"), env);
    site.run(&format!(
        "serve --store store --listen {}",
        taken.local_addr().unwrap()
    ))
    .fails(3, "with --listen");
    site.run("coordinator --store store --listen 127.0.0.1:0")
        .fails(2, "--worker URL");
    serve("", &[]).fails(2, "--store");
    serve("--store missing", &[]).fails(2, "cbpir build");
    assert!(!site.path("missing").exists());
    serve("--store store", &[("CBPIR_SIMD", "avx1024")]).fails(2, "use one of: portable");
    serve("--store store", &[("CBPIR_COORDINATOR__SCHEMES", "xpri")]).fails(2, "\"xpri\"");
}

#[test]
fn a_misspelt_setting_is_named_and_a_secret_is_not_echoed() {
    let site = Site::new();
    let load = |toml: &str| {
        site.write("settings.toml", toml);
        site.run("--config settings.toml plan --records 1 --record-size 1")
    };
    load("\u{feff}[limits]\r\nsessions = 5\r\n").ok();
    load("[limits]\nsesions = 5").fails(2, "`sesions`");
    load("[limit]\nsessions = 5").fails(2, "`limit`");
    load("[limits]\nbody_size = \"large\"").fails(2, "limits.body_size");
    let unquoted = load("cluster_token = hunter2").fails(2, "line 1");
    assert!(
        !unquoted.stderr().contains("hunter2"),
        "{}",
        unquoted.stderr()
    );
    site.run_with(
        "plan --records 1 --record-size 1",
        &[("CBPIR_LIMITS__SESIONS", "5")],
    )
    .fails(2, "`sesions`");
    site.run("--config missing.toml plan")
        .fails(2, "missing.toml");
}

#[test]
fn a_binary_value_goes_to_no_terminal_and_a_closed_pipe_is_one_line() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[]);
    let get = || site.command(&format!("get --url {} --index 0", server.url));
    let terminal = openpty(None, None).unwrap();
    Ran(get().stdout(terminal.slave).output().unwrap()).fails(2, "add -o FILE");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    // Another test may be between fork and exec, and so hold the reader open for a moment.
    wait_until("the pipe is closed", || {
        std::io::Write::write(&mut &writer, b"x").is_err()
    });
    Ran(get().stdout(writer).output().unwrap()).fails(3, "the output was closed");
    Ran(get().args(["-o", "no/folder"]).output().unwrap()).fails(2, "its folder does not exist");
}

#[test]
fn ctrl_c_at_each_stage_of_the_demo_leaves_nothing() {
    let site = Site::new();
    let scratch = site.path("tmp");
    fs::create_dir(&scratch).unwrap();
    for (size, lines) in [("8GiB", 0), ("256MiB", 1), ("16MiB", 3)] {
        let mut command = site.command(&format!("demo --size {size}"));
        let mut demo = command
            .env("TMPDIR", &scratch)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        wait_until("the demo has begun", || {
            fs::read_dir(&scratch).unwrap().count() > 0
        });
        assert_eq!(
            BufReader::new(demo.stdout.as_mut().unwrap())
                .lines()
                .take(lines)
                .count(),
            lines
        );
        send(&demo, Signal::SIGINT);
        Ran(demo.wait_with_output().unwrap()).fails(130, "interrupted");
        assert_eq!(
            fs::read_dir(&scratch).unwrap().count(),
            0,
            "after {lines} lines"
        );
    }
}

#[test]
fn ctrl_c_closes_the_session_and_stops_the_workers() {
    let site = Site::with_records("--random 64MiB --record-size 1024");
    let env = [
        ("CBPIR_LIMITS__SESSION_IDLE", "1h"),
        ("CBPIR_SIMD", "portable"),
    ];
    let (workers, coordinator) = site.cluster(1, "", &env);
    let line = format!(
        "get --url {} --index 0 --scheme cbcpir --allow-index-leak -o value",
        coordinator.url
    );
    let get = site.command(&line).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("the worker computes", || workers[0].metric("scans") > 0.0);
    send(&get, Signal::SIGINT);
    Ran(get.wait_with_output().unwrap()).fails(130, "interrupted");
    wait_until_freed([&workers[0], &coordinator]);
    assert!(!site.path("value").exists() && !coordinator.log().contains("summed"));
}
