//! How much memory a process has.

use std::{fs, path::Path};

use bytes::Bytes;
use cbpir_core::Aligned;
use sysinfo::System;

/// The memory that a process, or one server in it, may use.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    bytes: u64,
    /// There is no limit but the machine's, which other processes count on too.
    is_shared: bool,
}

impl Memory {
    /// The `setting`, or else the limit of the process's control group, or else the machine's memory.
    pub fn detect(setting: Option<u64>) -> Self {
        let machine = system().total_memory();
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let group = group_limit(&groups, Path::new("/sys/fs/cgroup"));
        let limit = setting.or(group.filter(|&limit| limit < machine));
        Self {
            bytes: limit.unwrap_or(machine),
            is_shared: limit.is_none(),
        }
    }

    /// The limit, in bytes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// So many `bytes` of it, for one of several servers in a process.
    pub fn part(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }

    /// Whether an optional cache may take `bytes` more without crowding other processes. Without
    /// a limit of its own, a process leaves half of the machine free.
    pub fn leaves_room_for_others(&self, bytes: u64) -> bool {
        !self.is_shared || leaves_free(bytes, 2)
    }

    /// Whether other processes have left so little of the machine that taking `bytes` more could
    /// get one of them killed. Only Linux kills for that, and only its figure counts what it could
    /// reclaim.
    pub fn is_taken_by_others(&self, bytes: u64) -> bool {
        cfg!(target_os = "linux") && self.is_shared && !leaves_free(bytes, 32)
    }
}

/// Moves `bytes` to memory that goes back to the system on drop, which the allocator's may not.
pub fn in_own_pages(bytes: Bytes) -> Bytes {
    let Some(mut pages) = Aligned::in_pages(bytes.len()) else {
        return bytes;
    };
    pages.copy_from_slice(&bytes);
    Bytes::from_owner(pages)
}

/// Whether one part in `parts` of the machine's memory would be available after `bytes` are taken.
fn leaves_free(bytes: u64, parts: u64) -> bool {
    let system = system();
    system.available_memory().saturating_sub(bytes) >= system.total_memory() / parts
}

fn system() -> System {
    let mut system = System::new();
    system.refresh_memory();
    system
}

/// The least limit on the `groups` that `/proc/self/cgroup` lists, and on those above them. sysinfo
/// reads only the `root`, and so misses the limits that systemd or a batch system sets.
///
/// A container may see its own group as the root, and then has none of the folders below it.
fn group_limit(groups: &str, root: &Path) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (tree, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            "memory" => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| {
            let text = fs::read_to_string(tree.join(group).join(file)).ok()?;
            text.trim().parse::<u64>().ok()
        };
        let group = Path::new(group.trim_start_matches('/'));
        group.ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_the_least_from_the_processs_group_upwards_in_either_version() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("system.slice/memory.max", "2000\n"),
            ("system.slice/pir.service/memory.max", "max\n"),
            ("system.slice/small.service/memory.max", "1000\n"),
            ("memory/memory.limit_in_bytes", "9000\n"),
            ("memory/job:7/memory.limit_in_bytes", "3000\n"),
        ] {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        for (groups, limit) in [
            ("0::/system.slice/pir.service\n", Some(2000)),
            ("0::/system.slice/small.service\n", Some(1000)),
            ("0::/\n", None),
            ("5:cpu:/\n4:memory:/job:7\n0::/\n", Some(3000)),
            ("4:memory:/docker/unseen\n", Some(9000)),
            ("", None),
        ] {
            assert_eq!(group_limit(groups, root.path()), limit, "{groups}");
        }
    }
}
