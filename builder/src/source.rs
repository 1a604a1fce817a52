//! The first two steps of a build: from an input to entries in the order in which slots hold them.

use std::{borrow::Cow, sync::Arc};

use cbpir_core::format::{BuiltWith, Contents, KeyHash, KeyRule};

use crate::{
    BuildOptions, Input, Job,
    error::Result,
    keyed_source::{Inline, KeyedSource, Values},
    merge::sorted,
    ordered::Ordered,
    records::Records,
    seal::sealed,
    slots::{Filled, Outlet},
};

/// What a snapshot's entries are, and so how a client asks for one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Records { record_size: u64 },
    Keyed { key_rule: KeyRule },
}

impl From<Contents> for Kind {
    fn from(contents: Contents) -> Self {
        match contents {
            Contents::Records { record_size, .. } => Self::Records { record_size },
            Contents::Keyed { key_rule, .. } => Self::Keyed { key_rule },
        }
    }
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

    /// The contents of a snapshot that has so many `entries` of this kind.
    pub(crate) fn with_count(self, entries: u64) -> Contents {
        match self {
            Self::Records { record_size } => Contents::Records {
                count: entries,
                record_size,
            },
            Self::Keyed { key_rule } => Contents::Keyed { entries, key_rule },
        }
    }

    /// The hash that `key` is stored under. The key of a record is its number.
    pub(crate) fn hash(self, key: &str) -> KeyHash {
        match self {
            Self::Records { .. } => {
                KeyHash::of_record(key.parse().expect("the source has checked the number"))
            }
            Self::Keyed { key_rule } => key_rule.hash(key),
        }
    }

    /// `key` as a key list shows it.
    pub(crate) fn tidy(self, key: &str) -> Cow<'_, str> {
        match self {
            Self::Records { .. } => key.into(),
            Self::Keyed { key_rule } => key_rule.tidy(key),
        }
    }
}

/// An input that is ready to be read.
pub(crate) enum Source<'a> {
    /// Records are in order as they come.
    Records(Records<'a>),
    Keyed(&'a dyn KeyedSource),
}

impl<'a> Source<'a> {
    pub(crate) fn open(job: &'a Job, input: &'a Input) -> Result<Self> {
        Ok(match input {
            &Input::Random {
                count,
                record_size,
                seed,
            } => Self::Records(Records::random(count, record_size, seed)),
            Input::Records { file, record_size } => {
                Self::Records(Records::open(job, file, *record_size)?)
            }
            Input::Folder(folder) => Self::Keyed(folder),
            Input::Text(text) => Self::Keyed(text),
        })
    }
}

/// The entries of an input, counted and in order. No block has been written yet.
pub(crate) enum Entries<'a> {
    Records(Records<'a>),
    Keyed(Ordered, &'a dyn Values),
}

impl<'a> Entries<'a> {
    pub(crate) fn read(job: &'a Arc<Job>, input: &'a Input) -> Result<Self> {
        let kind = Kind::of(input, &job.options);
        Ok(match Source::open(job, input)? {
            Source::Records(records) => Self::Records(records),
            Source::Keyed(source) => Self::Keyed(sorted(job, kind, source)?, source.values()),
        })
    }

    pub(crate) fn count(&self) -> u64 {
        match self {
            Self::Records(records) => records.count,
            Self::Keyed(ordered, _) => ordered.count(),
        }
    }

    /// Seals them if the job says so. Sends the blocks to `out`, then any index, then any key list.
    pub(crate) fn pack(self, job: &Arc<Job>, options: &BuiltWith, out: &Outlet) -> Result<Filled> {
        match (self, &job.options.sealer) {
            (Self::Records(records), _) => records.pack(job, options, out),
            (Self::Keyed(plain, values), Some(sealer)) => {
                sealed(job, sealer, plain, values)?.pack(&Inline, options, false, out)
            }
            (Self::Keyed(plain, values), None) => {
                plain.pack(values, options, job.options.list_keys, out)
            }
        }
    }
}
