//! The first two steps of a build: from an input to entries in the order in which slots hold them.

use std::{fmt::Display, path::Path};

use cbpir_core::data::KeyRule;

use crate::{
    BuildOptions, Duplicates, Input, Job, Sorter, Table,
    error::{Error, Result},
    input::{FoundFile, read_table, walk_folder},
    keyed::Sorted,
    records::Records,
    slots::{Outlet, Packed, SlotWriter},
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
            Input::Table(_) => KeyRule::text(options.ignore_case),
        };
        Self::Keyed { key_rule }
    }
}

/// Something that has keys and values, in any order.
pub(crate) trait KeyedSource: Sync {
    /// What messages call it.
    fn name(&self) -> String;

    /// Adds every entry to `sorter`.
    fn read(&self, sorter: &mut Sorter) -> Result<()>;

    /// Writes the value of an entry that was added with this `size` and `payload`.
    fn write_value(&self, size: u64, payload: &[u8], slots: &mut SlotWriter) -> Result<()>;
}

/// A row's value goes through the sort as the payload.
impl KeyedSource for &Table {
    fn name(&self) -> String {
        self.source.to_string()
    }

    fn read(&self, sorter: &mut Sorter) -> Result<()> {
        read_table(self, sorter)
    }

    fn write_value(&self, _: u64, payload: &[u8], slots: &mut SlotWriter) -> Result<()> {
        slots.put(payload)
    }
}

/// Files may be large, so only their names go through the sort, and each is read as it is packed.
struct Folder<'a>(&'a Path);

impl KeyedSource for Folder<'_> {
    fn name(&self) -> String {
        self.0.display().to_string()
    }

    fn read(&self, sorter: &mut Sorter) -> Result<()> {
        if sorter.job.options.duplicates == Duplicates::All {
            return Err(Error::Usage(
                "files cannot be joined; use --duplicates first or last".into(),
            ));
        }
        walk_folder(self.0, sorter)
    }

    fn write_value(&self, size: u64, payload: &[u8], slots: &mut SlotWriter) -> Result<()> {
        let mut file = FoundFile::open(self.0, payload)?;
        slots.fill(size, |piece| file.read(piece))?;
        file.close()
    }
}

/// The entries of an input, counted and in order. No block has been written yet.
pub(crate) enum Entries<'a> {
    /// Records are in order as they come.
    Records(Records<'a>),
    Keyed(Sorted<'a>, Box<dyn KeyedSource + 'a>),
}

impl<'a> Entries<'a> {
    pub(crate) fn read(job: &'a Job, input: &'a Input) -> Result<Self> {
        let source: Box<dyn KeyedSource> = match input {
            &Input::Random {
                count,
                record_size,
                seed,
            } => return Ok(Self::Records(Records::random(count, record_size, seed))),
            Input::Records {
                source,
                record_size,
            } => return Ok(Self::Records(Records::open(job, source, *record_size)?)),
            Input::Folder(root) => Box::new(Folder(root)),
            Input::Table(table) => Box::new(table),
        };
        let Kind::Keyed { key_rule } = Kind::of(input, &job.options) else {
            unreachable!("records were returned above");
        };
        let name: &(dyn Display + Sync) = &source.name();
        let sorted = Sorted::new(job, key_rule, name, |sorter| source.read(sorter))?;
        Ok(Self::Keyed(sorted, source))
    }

    pub(crate) fn count(&self) -> u64 {
        match self {
            Self::Records(records) => records.count,
            Self::Keyed(sorted, _) => sorted.count(),
        }
    }

    /// Sends the blocks to `out`, then any index, then any key list.
    pub(crate) fn pack(self, job: &Job, out: &Outlet) -> Result<Packed> {
        match self {
            Self::Records(records) => records.pack(job, out),
            Self::Keyed(sorted, source) => sorted.pack(out, |size, payload, slots| {
                source.write_value(size, payload, slots)
            }),
        }
    }
}
