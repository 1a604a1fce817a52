//! Real processes of the binary, on ports that the system chooses.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use cbpir_core::{
    SchemeSpec,
    format::random_record,
    wire::{Health, Status},
};
use nix::{
    sys::signal::{self, Signal},
    unistd::Pid,
};
use tempfile::TempDir;
use tokio::net::TcpSocket;

/// Settings as `CBPIR_*` variables.
pub(crate) type Env<'a> = &'a [(&'a str, &'a str)];

/// Polls until `condition` holds. The deadline only keeps a broken test from hanging.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(
            started.elapsed() < Duration::from_secs(90),
            "gave up waiting until {what}"
        );
        sleep(Duration::from_millis(25));
    }
}

/// What a test's server offers, unless the test says otherwise. Downloading is left out, since it
/// would win on tables this small and leave the workers idle.
fn schemes() -> String {
    let all = SchemeSpec::all(Default::default());
    all.iter()
        .map(SchemeSpec::name)
        .collect::<Vec<_>>()
        .join(",")
}

/// A scratch folder, in which commands run and keep their cache.
pub(crate) struct Site(TempDir);

impl Site {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// A site whose store, `store`, holds generated records of seed 1. They are not packed, which
    /// would take a second.
    pub(crate) fn with_records(flags: &str) -> Self {
        let site = Self::new();
        site.run(&format!(
            "build --store store --seed 1 --no-packing {flags}"
        ))
        .ok();
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&fs::read(self.path(name)).unwrap()).unwrap()
    }

    /// The binary with the words of `line` as its arguments, and none of the user's settings.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cbpir"));
        command.args(line.split_whitespace());
        self.isolated(command)
    }

    fn isolated(&self, mut command: Command) -> Command {
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CBPIR_")) {
            command.env_remove(name);
        }
        command.current_dir(self.0.path()).stdin(Stdio::null());
        command.env("CBPIR_CACHE_DIR", self.path("cache"));
        command.env("CBPIR_STATE_DIR", self.path("state"));
        command
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        self.run_with(line, &[])
    }

    pub(crate) fn run_with(&self, line: &str, env: Env) -> Ran {
        Ran(self
            .command(line)
            .envs(env.iter().copied())
            .output()
            .unwrap())
    }

    /// Starts a server, on a free port unless `line` names one, and waits until it listens.
    pub(crate) fn start(&self, line: &str, env: Env) -> Process {
        self.spawn(self.command(line), env)
    }

    /// Starts a server that may open only so many `files`.
    #[cfg(target_os = "linux")]
    pub(crate) fn start_with_files(&self, line: &str, env: Env, files: u32) -> Process {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit -n {files} && exec \"$0\" {line}")]);
        shell.arg(env!("CARGO_BIN_EXE_cbpir"));
        self.spawn(self.isolated(shell), env)
    }

    fn spawn(&self, mut command: Command, env: Env) -> Process {
        let log = tempfile::Builder::new()
            .suffix(".log")
            .disable_cleanup(true)
            .tempfile_in(&self.0);
        let log = log.unwrap().path().to_owned();
        command
            .env("CBPIR_LISTEN", "127.0.0.1:0")
            .env("CBPIR_COORDINATOR__POLL_INTERVAL", "100ms")
            // A coordinator's own queries would upset tests that count what workers do.
            .env("CBPIR_COORDINATOR__CHECK_SHARE", "0")
            .env("CBPIR_COORDINATOR__SCHEMES", schemes());
        command
            .envs(env.iter().copied())
            .stdout(Stdio::piped())
            .stderr(File::create(&log).unwrap());
        let mut process = Process {
            child: command.spawn().unwrap(),
            url: String::new(),
            log,
            port: None,
        };
        let mut first = String::new();
        BufReader::new(process.child.stdout.as_mut().unwrap())
            .read_line(&mut first)
            .unwrap();
        process.url = first
            .trim()
            .strip_prefix("listening on ")
            .unwrap_or_else(|| panic!("{command:?} did not listen"))
            .into();
        process
    }

    /// `cbpir serve` on `store`, ready for queries.
    pub(crate) fn serve(&self, flags: &str, env: Env) -> Process {
        let server = self.start(&format!("serve --store store {flags}"), env);
        self.wait_ready(&server, env);
        server
    }

    /// A single-threaded worker of `store`.
    pub(crate) fn worker(&self, env: Env) -> Process {
        self.start("worker --store store --threads 1", env)
    }

    /// A coordinator of `store` and `workers`, ready for queries.
    pub(crate) fn coordinator(&self, workers: &[Process], flags: &str, env: Env) -> Process {
        let workers: Vec<_> = workers
            .iter()
            .map(|worker| format!("--worker {}", worker.url))
            .collect();
        let line = format!("coordinator --store store {} {flags}", workers.join(" "));
        let coordinator = self.start(&line, env);
        self.wait_ready(&coordinator, env);
        coordinator
    }

    /// Separate workers and their coordinator, ready for queries.
    pub(crate) fn cluster(&self, workers: usize, flags: &str, env: Env) -> (Vec<Process>, Process) {
        let workers: Vec<_> = (0..workers).map(|_| self.worker(env)).collect();
        let coordinator = self.coordinator(&workers, flags, env);
        (workers, coordinator)
    }

    pub(crate) fn wait_ready(&self, server: &Process, env: Env) {
        let line = format!("status --ready --url {}", server.url);
        wait_until("the server is ready", || {
            self.run_with(&line, env).0.status.success()
        });
    }

    pub(crate) fn status(&self, coordinator: &Process) -> Status {
        serde_json::from_slice(
            &self
                .run(&format!("status --json --url {}", coordinator.url))
                .ok(),
        )
        .unwrap()
    }

    pub(crate) fn health(&self, coordinator: &Process, worker_url: &str) -> Health {
        let mut workers = self.status(coordinator).workers.into_iter();
        workers.find(|it| it.address == worker_url).unwrap().health
    }

    #[track_caller]
    pub(crate) fn wait_for_warning(&self, coordinator: &Process, words: &str) {
        wait_until(words, || {
            let warnings = self.status(coordinator).warnings;
            warnings.iter().any(|warning| warning.contains(words))
        });
    }

    /// Retrieves a record of seed 1 with `flags`, and checks it.
    #[track_caller]
    pub(crate) fn check_record(&self, server: &Process, index: u64, size: u64, flags: &str) {
        let value = self
            .run(&format!("get --url {} --index {index} {flags}", server.url))
            .ok();
        assert!(
            value == random_record(1, index, size),
            "record {index} is wrong with {flags}"
        );
    }
}

/// A finished command.
pub(crate) struct Ran(pub(crate) Output);

impl Ran {
    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.0.stderr).into()
    }

    /// Its standard output, which must come with exit code 0.
    #[track_caller]
    pub(crate) fn ok(self) -> Vec<u8> {
        assert!(
            self.0.status.success(),
            "{}: {}",
            self.0.status,
            self.stderr()
        );
        self.0.stdout
    }

    #[track_caller]
    pub(crate) fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap()
    }

    /// Checks that it exited with `code`, and said so in one line that has `words` in it. Only the
    /// parser of arguments takes more lines.
    #[track_caller]
    pub(crate) fn fails(self, code: i32, words: &str) -> Self {
        let said = self.stderr();
        assert_eq!(self.0.status.code(), Some(code), "{said}");
        assert!(
            said.contains(words) && (said.lines().count() == 1 || said.starts_with("error: ")),
            "expected {words:?} in: {said}"
        );
        self
    }
}

/// A running server, which is killed when this is dropped.
pub(crate) struct Process {
    pub(crate) child: Child,
    pub(crate) url: String,
    log: PathBuf,
    /// Keeps another test's server off the port of one that was killed. It does not listen.
    port: Option<TcpSocket>,
}

impl Process {
    pub(crate) fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub(crate) fn signal(&self, signal: Signal) {
        send(&self.child, signal);
    }

    /// It sees nothing of what `act` does until all of that is done.
    pub(crate) fn while_frozen<T>(&self, act: impl FnOnce() -> T) -> T {
        self.signal(Signal::SIGSTOP);
        let outcome = act();
        self.signal(Signal::SIGCONT);
        outcome
    }

    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.port = self.port.take().or_else(|| self.reserve_port());
    }

    /// Only Linux lets the server start again on a port that is reserved in this way.
    fn reserve_port(&self) -> Option<TcpSocket> {
        let address = self.url.split_once("://")?.1.parse().ok()?;
        let socket = TcpSocket::new_v4().ok()?;
        socket.set_reuseaddr(true).ok()?;
        socket.bind(address).ok()?;
        cfg!(target_os = "linux").then_some(socket)
    }

    pub(crate) fn log(&self) -> String {
        read_lossy(&self.log)
    }

    /// Its resident memory without mapped files, or 0 on a system that has no `/proc`.
    pub(crate) fn heap_bytes(&self) -> u64 {
        let status = read_lossy(Path::new(&format!("/proc/{}/status", self.child.id())));
        let kib = status
            .split("RssAnon:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next());
        kib.map_or(0, |kib| kib.parse::<u64>().unwrap() << 10)
    }

    /// The value of one of its metrics, without the `cbpir_` prefix.
    pub(crate) fn metric(&self, name: &str) -> f64 {
        let page = crate::http::Http::to(self).get("/metrics").text();
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(&format!("cbpir_{name} ")));
        value
            .unwrap_or_else(|| panic!("no metric {name} in {page}"))
            .parse()
            .unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let last: Vec<_> = log.lines().rev().take(25).collect();
            eprintln!("--- {}, newest first\n{}", self.url, last.join("\n"));
        }
    }
}

pub(crate) fn send(child: &Child, signal: Signal) {
    signal::kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

fn read_lossy(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}
