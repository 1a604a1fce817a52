//! Keyed data for tests of updates, and the commands that publish them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
    time::Duration,
};

use cbpir_client::{Builder, Client, Error, Retrieval, Target, blocking};
use cbpir_core::{
    Hash,
    format::{Table, read_manifest},
};
use serde_json::{Value, json};

use crate::harness::{Process, Site, wait_until};

pub(crate) type List = BTreeMap<String, String>;

/// Keys `k0`, `k1`, … with values that start with `text`.
pub(crate) fn numbered(count: usize, text: &str) -> List {
    let entry = |number| (format!("k{number}"), format!("{text}{number}"));
    (0..count).map(entry).collect()
}

pub(crate) fn list<const N: usize>(entries: [(&str, &str); N]) -> List {
    let entry = |(key, value): (&str, &str)| (key.into(), value.into());
    entries.into_iter().map(entry).collect()
}

impl Site {
    /// Writes `entries` to a file, and returns the arguments that read it.
    pub(crate) fn input(&self, name: &str, entries: &List) -> String {
        let line = |(key, value)| format!("{}\n", json!({ "k": key, "v": value }));
        let name = format!("{name}.jsonl");
        self.write(&name, entries.iter().map(line).collect::<String>());
        format!("{name} --key k --value v")
    }

    /// Runs a command on `store`, and returns its summary.
    #[track_caller]
    pub(crate) fn publish(&self, line: &str) -> Value {
        serde_json::from_slice(&self.run(&format!("{line} --store store --json")).ok()).unwrap()
    }

    #[track_caller]
    pub(crate) fn build(&self, entries: &List, flags: &str) -> Value {
        self.publish(&format!("build {} {flags}", self.input("all", entries)))
    }

    #[track_caller]
    pub(crate) fn update(&self, changes: &List, deleted: &[&str], flags: &str) -> Value {
        let mut line = format!("update {flags}");
        if !changes.is_empty() {
            line += &format!(" {}", self.input("changes", changes));
        }
        if !deleted.is_empty() {
            self.write("deleted", deleted.join("\n"));
            line += " --delete deleted";
        }
        self.publish(&line)
    }

    /// The table that the snapshot of this `summary` has in front.
    pub(crate) fn newest_table(&self, summary: &Value) -> Table {
        let manifest = format!("store/manifests/{}", summary["snapshot"].as_str().unwrap());
        let manifest = read_manifest(&fs::read(self.path(&manifest)).unwrap(), &[]).unwrap();
        manifest.tables()[0].clone()
    }

    pub(crate) fn blob(&self, hash: Hash) -> PathBuf {
        self.path(&format!("store/blobs/{hash}"))
    }

    /// Makes the key file `name`, and returns its public key if it has one.
    pub(crate) fn keygen(&self, purpose: &str, name: &str) -> String {
        self.run(&format!("keygen {purpose} -o {name}"))
            .text()
            .trim()
            .into()
    }

    /// A client that asks for the newest snapshot before each lookup.
    pub(crate) fn client(&self, server: &Process) -> Builder {
        let client = Client::builder(&server.url).cache_dir(self.path("cache"));
        client.state_dir(self.path("state")).max_age(Duration::ZERO)
    }
}

/// The entries that `client` finds among `keys`, and the one snapshot that it finds them in.
pub(crate) fn look_up(client: &blocking::Client, keys: &[&str]) -> Result<(List, String), Error> {
    let targets: Vec<_> = keys.iter().map(|&key| Target::Key(key.into())).collect();
    let (mut found, mut snapshots) = (List::new(), BTreeSet::new());
    for (&key, outcome) in keys.iter().zip(client.retrieve_many(&targets)?) {
        let Retrieval { value, stats, .. } = outcome?;
        found.extend(value.map(|value| (key.into(), String::from_utf8(value).unwrap())));
        snapshots.insert(stats.snapshot);
    }
    assert_eq!(snapshots.len(), 1);
    Ok((found, snapshots.pop_first().unwrap()))
}

/// The same, once the snapshot of this `summary` answers.
pub(crate) fn look_up_in(client: &blocking::Client, summary: &Value, keys: &[&str]) -> List {
    let mut found = List::new();
    wait_until("the snapshot answers", || {
        let snapshot;
        (found, snapshot) = look_up(client, keys).unwrap();
        summary["snapshot"] == snapshot
    });
    found
}
