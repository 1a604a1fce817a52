//! When, where and against what a run was made, so that its figures can be compared with others.

use std::{num::NonZeroUsize, thread, time::SystemTime};

use cbpir_client::Client;
use cbpir_core::Simd;
use serde::Serialize;
use sysinfo::{CpuRefreshKind, System};

/// What a report needs to be read later.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Conditions {
    /// When the run began, in UTC.
    pub(crate) date: String,
    /// The database's URL.
    pub(crate) url: String,
    /// The name of the snapshot that was served then.
    pub(crate) snapshot: String,
    /// What sent the queries. A cluster does not tell clients its processors or its version.
    pub(crate) generator: Generator,
}

/// This program and its machine.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Generator {
    /// cbpir's version.
    pub(crate) version: &'static str,
    /// The processor's name, or its architecture if the system gives none.
    pub(crate) processor: String,
    /// The threads that it may run at once.
    pub(crate) threads: usize,
    /// The instruction set that makes queries and decodes answers.
    pub(crate) kernels: &'static str,
}

impl Conditions {
    pub(crate) async fn now(client: &Client) -> Self {
        Self {
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            url: client.url().trim_end_matches('/').into(),
            snapshot: client.snapshot().await.to_string(),
            generator: Generator {
                version: env!("CARGO_PKG_VERSION"),
                processor: processor(),
                threads: thread::available_parallelism().map_or(1, NonZeroUsize::get),
                kernels: Simd::current().name(),
            },
        }
    }
}

fn processor() -> String {
    let mut system = System::new();
    system.refresh_cpu_list(CpuRefreshKind::nothing());
    let name = system.cpus().first().map(|cpu| cpu.brand().trim());
    let name = name.filter(|name| !name.is_empty());
    name.unwrap_or(std::env::consts::ARCH).into()
}
