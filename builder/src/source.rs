//! The first two steps of a build: from an input to entries in the order in which slots hold them.

use cbpir_core::format::KeyRule;

use crate::{
    BuildOptions, Input, Job,
    error::Result,
    keyed::Sorted,
    keyed_source::KeyedSource,
    records::Records,
    slots::{Filled, Outlet},
};

/// What a snapshot's entries are, and so how a client asks for one.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Records { record_size: u64 },
    Keyed { key_rule: KeyRule },
}

impl Kind {
    /// This is known before anything is read.
    pub(crate) fn of(input: &Input, options: &BuildOptions) -> Self {
        let key_rule = match *input {
            Input::Random { record_size, .. } | Input::Records { record_size, .. } => {
                return Self::Records { record_size };
            }
            Input::Folder(_) => KeyRule::path(options.ignore_case),
            Input::Text(_) => KeyRule::text(options.ignore_case),
        };
        Self::Keyed { key_rule }
    }
}

/// The entries of an input, counted and in order. No block has been written yet.
pub(crate) enum Entries<'a> {
    /// Records are in order as they come.
    Records(Records<'a>),
    Keyed(Sorted<'a>),
}

impl<'a> Entries<'a> {
    pub(crate) fn read(job: &'a Job, input: &'a Input) -> Result<Self> {
        let source: &dyn KeyedSource = match input {
            &Input::Random {
                count,
                record_size,
                seed,
            } => return Ok(Self::Records(Records::random(count, record_size, seed))),
            Input::Records { file, record_size } => {
                return Ok(Self::Records(Records::open(job, file, *record_size)?));
            }
            Input::Folder(folder) => folder,
            Input::Text(text) => text,
        };
        let Kind::Keyed { key_rule } = Kind::of(input, &job.options) else {
            unreachable!("records were returned above");
        };
        Ok(Self::Keyed(Sorted::new(job, key_rule, source)?))
    }

    pub(crate) fn count(&self) -> u64 {
        match self {
            Self::Records(records) => records.count,
            Self::Keyed(sorted) => sorted.count(),
        }
    }

    /// Sends the blocks to `out`, then any index, then any key list.
    pub(crate) fn pack(self, job: &Job, out: &Outlet) -> Result<Filled> {
        match self {
            Self::Records(records) => records.pack(job, out),
            Self::Keyed(sorted) => sorted.pack(out),
        }
    }
}
