//! `build`, `verify` and `gc`, run as their users run them.
#![cfg(unix)]

mod access;
mod commands;
mod crashes;
mod extremes;
mod fixture;
mod gc;
mod guard;
#[allow(dead_code, reason = "the cluster's tests use the rest")]
#[path = "../cluster/harness.rs"]
mod harness;
#[allow(dead_code, reason = "the harness needs it")]
#[path = "../cluster/http.rs"]
mod http;
mod inputs;
#[path = "../cluster/lists.rs"]
mod lists;
mod model;
mod real_table;
mod s3;
mod s3_quirks;
mod signing;
mod snapshot;
mod updates;

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Child, ChildStdin, Stdio},
};

use harness::{Ran, Site};
use serde_json::Value;

fn json(ran: Ran) -> Value {
    serde_json::from_slice(&ran.ok()).unwrap()
}

/// Starts a build that reads a list from the returned pipe, and waits as long as that is open.
fn build_from_pipe(site: &Site, store: &str) -> (Child, ChildStdin) {
    let mut build = site.command(&format!("build - --format lines {store}"));
    build.stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut build = build.spawn().unwrap();
    let input = build.stdin.take().unwrap();
    (build, input)
}

/// The files under `folder`, which may be changing or missing.
fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

fn flip_a_bit(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    bytes[0] ^= 1;
    fs::write(file, bytes).unwrap();
}
