//! What a new user gets wrong: each gets one line that says what to do, and leaves nothing behind.

use std::{
    fs,
    io::{self, BufRead, BufReader, PipeWriter, Read, Write},
    net::TcpListener,
    process::{Child, Command, Stdio},
};

use nix::{pty::openpty, sys::signal::Signal};
use tokio::net::TcpSocket;

use crate::{
    harness::{Ran, Site, send, wait_until},
    requests::RECORDS,
    sessions::wait_until_freed,
};

const CLIENTS: [&str; 5] = [
    "get --index 0 --output-dir out",
    "ls",
    "plan",
    "status",
    "load --report page.html",
];

/// Every command that needs a store to be there.
const STORE_READERS: [&str; 5] = [
    "serve --listen 127.0.0.1:0",
    "worker --listen 127.0.0.1:0",
    "coordinator --listen 127.0.0.1:0 --worker $URL",
    "verify",
    "gc",
];

const BUILD: &str = "build --random 4KiB --record-size 1KiB";

/// What lies in a folder of the site.
fn names(site: &Site, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(site.path(folder)).unwrap();
    let name = |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<_> = entries.map(name).collect();
    names.sort();
    names
}

/// The URL of a port that refuses connections for as long as the socket is kept.
fn no_server() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap());
    (socket, url)
}

fn closed_pipe() -> PipeWriter {
    let (_, mut writer) = io::pipe().unwrap();
    // Another test may be between fork and exec, and so hold the reader open for a moment.
    wait_until("the pipe is closed", || writer.write(b"x").is_err());
    writer
}

fn spawn(command: &mut Command) -> Child {
    let command = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().unwrap()
}

/// Its standard input and output stay as they are until it has ended.
#[track_caller]
fn ctrl_c(mut child: Child) {
    let _pipes = (child.stdin.take(), child.stdout.take());
    send(&child, Signal::SIGINT);
    Ran(child.wait_with_output().unwrap()).fails(130, "interrupted");
}

#[test]
fn a_wrong_url_is_named() {
    let site = Site::with_records(RECORDS);
    let (worker, (_port, nobody)) = (site.worker(&[]), no_server());
    let before = names(&site, "");
    for client in CLIENTS {
        let run = |url: &str| site.run(&format!("{client} --url {url}"));
        run(&worker.url).fails(2, "is not a cbpir coordinator");
        run(worker.address()).fails(2, &format!("as in {}", worker.url));
        run("localhost:1").fails(2, "as in http://localhost:1");
        run(&nobody).fails(3, "check the URL and that the server is running");
    }
    assert_eq!(names(&site, ""), before);
}

#[test]
fn wrong_arguments_are_named() {
    let site = Site::new();
    for (line, words) in [
        ("biuld in", "'build'"),
        ("get", "<KEY|--index <N>|--keys-from <FILE>>"),
        ("get --indx 1", "a similar argument exists: '--index'"),
        ("get key --scheme xpri", "auto, packed, xpir"),
        ("get key --timeout 5", "such as 500ms"),
        ("coordinator --worker localhost:1", "such as http://"),
        ("serve --listen 7700", "such as 127.0.0.1:7700"),
        ("serve --listen http://localhost:1", "a host and a port"),
    ] {
        site.run(line).fails(2, words);
    }
    assert!(site.run("").stderr().contains("\nCommands:\n"));
}

#[test]
fn a_missing_store_is_not_made_and_a_newer_one_is_not_touched() {
    let (site, (_port, url)) = (Site::new(), no_server());
    site.write("newer/store.json", r#"{"id":{"new":1},"format":3}"#);
    let run =
        |line: &str, store| site.run(&format!("{line} --store {store}").replace("$URL", &url));
    for line in STORE_READERS {
        run(line, "missing").fails(2, "make one with `cbpir build`");
        run(line, "newer").fails(3, "upgrade cbpir");
    }
    run(BUILD, "newer").fails(3, "upgrade cbpir");
    assert_eq!(names(&site, ""), ["newer"]);
    assert_eq!(names(&site, "newer"), ["store.json"]);
}

#[test]
fn a_server_says_that_its_store_has_no_snapshot() {
    let site = Site::with_records(RECORDS);
    fs::remove_dir_all(site.path("store/published")).unwrap();
    let server = site.start("serve --store store", &[]);
    wait_until("it warns", || {
        server.log().contains("`cbpir build` publishes one")
    });
}

#[test]
fn no_store_is_made_in_the_folder_that_is_its_input() {
    let site = Site::new();
    site.write("in/key", "value");
    site.run("build in --store ./in/")
        .fails(2, "give --store another folder");
    assert_eq!(names(&site, "in"), ["key"]);
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let site = Site::with_records(RECORDS);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let serve =
        |flags: &str, env| site.run_with(&format!("serve --listen 127.0.0.1:0 {flags}"), env);
    let address = taken.local_addr().unwrap();
    for server in [
        "serve",
        "worker",
        &format!("coordinator --worker http://{address}"),
    ] {
        site.run(&format!("{server} --store store --listen {address}"))
            .fails(3, "with --listen");
    }
    site.run("coordinator --store store --listen 127.0.0.1:0")
        .fails(2, "--worker URL");
    serve("", &[]).fails(2, "--store");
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
    site.run("--config missing.toml plan --records 1 --record-size 1")
        .fails(2, "missing.toml");
}

#[test]
fn a_misspelt_variable_is_named_with_the_one_that_was_meant() {
    let site = Site::new();
    for (name, words) in [
        ("CBPIR_LIMITS__SESIONS", "`sessions`"),
        ("CBPIR_LIMITS__SESSIONS", "expected an integer"),
        ("CBPIR_LIMITS_SESSIONS", "to CBPIR_LIMITS__SESSIONS"),
        ("CBPIR_TLS_CERT", "to CBPIR_TLS__CERT"),
        ("CBPIR_LOG__LEVEL", "error, warn, info or debug"),
        ("CBPIR_STOER", "to CBPIR_STORE"),
        ("CBPIR_URI", "to CBPIR_URL"),
        ("CBPIR_SCHEMES", "to CBPIR_COORDINATOR__SCHEMES"),
        (
            "CBPIR_CLIENT_TOKENS_FILE",
            "to CBPIR_COORDINATOR__CLIENT_TOKENS_FILE",
        ),
        (
            "CBPIR_SESSION_MEMORY",
            "WORKER__SESSION_MEMORY or CBPIR_LIMITS__",
        ),
    ] {
        site.run_with("verify", &[(name, "text")])
            .fails(2, &format!("bad variable {name}: "))
            .fails(2, words);
    }
}

#[test]
fn a_binary_value_goes_to_no_terminal() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[]);
    let terminal = openpty(None, None).unwrap();
    let mut get = site.command(&format!("get --url {} --index 0", server.url));
    Ran(get.stdout(terminal.slave).output().unwrap()).fails(2, "add -o FILE");
}

#[test]
fn an_output_that_cannot_be_written_is_refused_before_the_server_is_asked() {
    let (site, (_port, url)) = (Site::new(), no_server());
    site.write("file", "kept");
    for (flags, words) in [
        ("-o no/folder", "its folder does not exist"),
        ("-o file --stats .", "it is a folder"),
        ("--output-dir file/below", "give another --output-dir"),
    ] {
        site.run(&format!("get key --url {url} {flags}"))
            .fails(2, words);
    }
    assert_eq!(names(&site, ""), ["file"]);
    assert_eq!(fs::read(site.path("file")).unwrap(), b"kept");
}

#[test]
fn a_closed_pipe_is_one_line_from_every_command() {
    let site = Site::new();
    site.write("in/key", "value");
    site.run("build in --store store --list-keys").ok();
    let server = site.serve("", &[]);
    for line in [
        "demo in",
        "build in --store store --list-keys",
        "get key",
        "get key --json",
        "ls",
        "plan",
        "audit --table",
        "load --count 1 --warm-up 0",
        "compare --formulas-only --json",
        "status",
        "verify --store store",
        "gc --store store",
        "completions bash",
        "man --output-dir man",
    ] {
        let mut command = site.command(line);
        command.env("CBPIR_URL", &server.url).stdout(closed_pipe());
        Ran(command.output().unwrap()).fails(3, "the output was closed");
    }
    let mut unheard = site.command("get absent");
    unheard.env("CBPIR_URL", &server.url).stderr(closed_pipe());
    assert_eq!(unheard.status().unwrap().code(), Some(1));
}

#[test]
fn ctrl_c_ends_every_command_that_waits_for_a_silent_server() {
    let site = Site::new();
    for line in CLIENTS.into_iter().chain(STORE_READERS).chain([BUILD]) {
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        silent.set_nonblocking(true).unwrap();
        let url = format!("http://{}", silent.local_addr().unwrap());
        let child = spawn(site.command(&line.replace("$URL", &url)).envs([
            ("CBPIR_URL", url.as_str()),
            ("CBPIR_STORE", "s3://bucket"),
            ("CBPIR_S3__ENDPOINT", &url),
            ("CBPIR_S3__ALLOW_HTTP", "true"),
            ("CBPIR_S3__ACCESS_KEY_ID", "test"),
            ("CBPIR_S3__SECRET_ACCESS_KEY", "test"),
            ("NO_PROXY", "127.0.0.1"),
        ]));
        let mut connection = None;
        wait_until(line, || {
            connection = silent.accept().ok();
            connection.is_some()
        });
        ctrl_c(child);
    }
    assert_eq!(names(&site, ""), [""; 0]);
}

#[test]
fn ctrl_c_ends_a_command_that_is_stuck_on_a_pipe() {
    let site = Site::new();
    // More than a pipe holds.
    let keys: String = (0..2000).map(|key| format!("{key:0100}\n")).collect();
    site.write("keys", &keys);
    site.run("build keys --format lines --list-keys --store store")
        .ok();
    let server = site.serve("", &[]);
    let mut ls = spawn(&mut site.command(&format!("ls --url {}", server.url)));
    ls.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    ctrl_c(ls);
    for line in [
        "audit -",
        &format!("get --keys-from - --url {}", server.url),
    ] {
        let mut reader = spawn(site.command(line).stdin(Stdio::piped()));
        let input = reader.stdin.as_mut().unwrap();
        input.write_all(keys.as_bytes()).unwrap();
        ctrl_c(reader);
    }
}

#[test]
fn ctrl_c_at_each_stage_of_demo_and_compare_leaves_nothing() {
    let site = Site::new();
    fs::create_dir(site.path("tmp")).unwrap();
    for (line, lines) in [
        ("demo --size 8GiB", 0),
        ("demo --size 64MiB", 1),
        ("demo --size 64MiB", 3),
        ("compare", 0),
    ] {
        let mut child = spawn(site.command(line).env("TMPDIR", site.path("tmp")));
        wait_until("it has begun", || !names(&site, "tmp").is_empty());
        let printed = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        assert_eq!(printed.take(lines).count(), lines);
        ctrl_c(child);
        assert_eq!(names(&site, ""), ["tmp"], "{line}");
        assert_eq!(names(&site, "tmp"), [""; 0], "{line}");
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
    for line in [
        "get --index 0 --allow-index-leak -o value",
        "load --report value",
        "load --report value --warm-up 0 --concurrency 1",
    ] {
        let mut command = site.command(&format!("{line} --scheme cbcpir"));
        let before = workers[0].metric("scans_total");
        let client = spawn(command.env("CBPIR_URL", &coordinator.url));
        wait_until("the worker computes", || {
            coordinator.metric("sessions") > 0.0 && workers[0].metric("scans_total") > before
        });
        ctrl_c(client);
        wait_until_freed([&workers[0], &coordinator]);
        assert!(!site.path("value").exists() && !coordinator.log().contains("summed"));
    }
}

#[test]
fn an_empty_variable_counts_as_unset() {
    let site = Site::with_records("--random 64KiB --record-size 100");
    let server = site.serve("", &[]);
    let empty = ["CBPIR_CONFIG", "CBPIR_CA", "CBPIR_TOKEN"].map(|name| (name, ""));
    let value = site
        .run_with(&format!("get --url {} --index 1", server.url), &empty)
        .ok();
    assert_eq!(value.len(), 100);
}
