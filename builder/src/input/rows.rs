//! Passes a reader's rows on as entries, and decides what becomes of the bad ones.
//!
//! A *bad row* spoils no other, so `--skip-bad-rows` may leave it out. But when half the rows are
//! bad, it is the reading that is wrong, and the other half cannot be trusted either. Then the
//! build is refused, and skipping is neither allowed nor advised.

use std::fmt::Display;

use cbpir_core::format::KeyRule;

use super::{
    TextInput,
    json_object::push_string,
    signs::{self, Part},
};
use crate::{
    Duplicates, Job,
    error::{Error, Result, quoted},
    keyed_source::{Entry, Take},
};

/// How many rows are read past a bad one, to learn whether skipping can be advised.
const LOOK_AHEAD: u64 = 1000;

pub(super) struct Rows<'a, 'b> {
    pub(super) job: &'a Job,
    pub(super) input: &'a TextInput,
    take: &'a mut Take<'b>,
    good: u64,
    bad: u64,
    first_bad: Option<BadRow>,
    scratch: Vec<u8>,
}

struct BadRow {
    line: u64,
    cause: String,
    /// A better way out than skipping it.
    advice: Option<String>,
    /// The rows that came before it.
    rows_before: u64,
}

impl<'a, 'b> Rows<'a, 'b> {
    pub(super) fn new(job: &'a Job, input: &'a TextInput, take: &'a mut Take<'b>) -> Self {
        Self {
            job,
            input,
            take,
            good: 0,
            bad: 0,
            first_bad: None,
            scratch: Vec::new(),
        }
    }

    /// Adds a row whose value is text, which becomes a JSON string if it is to join an array.
    pub(super) fn add_text(&mut self, line: u64, key: &str, value: &str) -> Result<()> {
        if self.job.options.duplicates != Duplicates::All {
            return self.add(line, key, value.as_bytes());
        }
        let mut string = std::mem::take(&mut self.scratch);
        string.clear();
        push_string(value, &mut string);
        let added = self.add(line, key, &string);
        self.scratch = string;
        added
    }

    /// Adds a row whose value needs no change, because it is JSON already.
    pub(super) fn add(&mut self, line: u64, key: &str, value: &[u8]) -> Result<()> {
        let entry = Entry {
            line,
            key,
            size: value.len() as u64,
            payload: value,
        };
        if trimmed(key).is_empty() {
            return self.reject(line, "the key is missing");
        }
        if let Err(cause) = self.job.options.check_size(&entry) {
            return self.reject(line, cause);
        }
        self.good += 1;
        (self.take)(entry)?;
        self.end_look_ahead()
    }

    /// Counts a bad row.
    pub(super) fn reject(&mut self, line: u64, cause: impl Display) -> Result<()> {
        self.reject_advising(line, cause, None::<&str>)
    }

    /// Counts a bad row, for which there may be better `advice` than to skip it.
    pub(super) fn reject_advising(
        &mut self,
        line: u64,
        cause: impl Display,
        advice: Option<impl Display>,
    ) -> Result<()> {
        self.first_bad.get_or_insert_with(|| BadRow {
            line,
            cause: cause.to_string(),
            advice: advice.map(|advice| advice.to_string()),
            rows_before: self.good,
        });
        self.bad += 1;
        if self.job.options.skip_bad_rows {
            self.job.reject(self.input.file.line(line), cause)?;
        }
        self.end_look_ahead()
    }

    /// An error for a fault that skipping a row would not mend.
    pub(super) fn refuse(&self, line: u64, cause: impl Display) -> Error {
        Error::input(self.input.file.line(line), cause)
    }

    /// Refuses the file if `text` shows that it is something else.
    #[inline]
    pub(super) fn check_signs(&self, line: u64, part: Part, text: &str) -> Result<()> {
        match signs::refusal(part, trimmed(text)) {
            Some(refusal) if !self.input.as_is => {
                let text = quoted(text);
                let cause = format_args!("{text} {refusal} (--as-is takes it as data)");
                Err(self.refuse(line, cause))
            }
            _ => Ok(()),
        }
    }

    /// Fails if a bad row was not to be skipped, or if too many were.
    pub(super) fn finish(&self) -> Result<()> {
        let Some(first) = &self.first_bad else {
            return Ok(());
        };
        let (bad, all) = (self.bad, self.good + self.bad);
        let (skips, can_skip) = (self.job.options.skip_bad_rows, self.bad < self.good);
        let advice = match &first.advice {
            _ if skips && can_skip => return Ok(()),
            Some(advice) => advice,
            None if can_skip => "fix it, or pass --skip-bad-rows to leave it out",
            None => "fix it",
        };
        let mut cause = format!("{}; {advice}", first.cause);
        if !can_skip && (skips || first.advice.is_none()) {
            cause += &format!(" ({bad} of {all} rows are bad, which is too many to skip)");
        }
        Err(self.refuse(first.line, cause))
    }

    fn end_look_ahead(&self) -> Result<()> {
        match &self.first_bad {
            Some(first) if !self.job.options.skip_bad_rows => {
                let read_since = self.good + self.bad - first.rows_before;
                if first.advice.is_some() || read_since > LOOK_AHEAD {
                    self.finish()
                } else {
                    Ok(())
                }
            }
            _ => Ok(()),
        }
    }
}

/// `key` as it will be published.
fn trimmed(key: &str) -> &str {
    KeyRule::text(false).trimmed(key)
}
