//! What a build tells its user besides the result: how it read the input, and what it left out.

use std::{
    fmt::Display,
    sync::{Mutex, MutexGuard, PoisonError},
};

use cbpir_core::text::printable;

/// How many cases of one kind a note names.
const EXAMPLES: usize = 5;

#[derive(Default)]
pub(super) struct Notes(Mutex<Vec<Note>>);

enum Note {
    Remark(String),
    /// All cases of one kind, which may be millions.
    Tally {
        kind: &'static str,
        count: u64,
        examples: Vec<String>,
    },
}

impl Notes {
    pub(super) fn add_remark(&self, topic: &str, detail: impl Display) {
        let remark = printable(format_args!("{topic}: {detail}"));
        self.lock().push(Note::Remark(remark));
    }

    pub(super) fn add_case(&self, of_kind: &'static str, case: impl Display) {
        let mut notes = self.lock();
        for note in notes.iter_mut() {
            if let Note::Tally {
                kind,
                count,
                examples,
            } = note
                && *kind == of_kind
            {
                *count += 1;
                if examples.len() < EXAMPLES {
                    examples.push(printable(case));
                }
                return;
            }
        }
        notes.push(Note::Tally {
            kind: of_kind,
            count: 1,
            examples: vec![printable(case)],
        });
    }

    pub(super) fn count(&self, of_kind: &str) -> u64 {
        let cases = |note: &Note| match note {
            Note::Tally { kind, count, .. } if *kind == of_kind => *count,
            _ => 0,
        };
        self.lock().iter().map(cases).sum()
    }

    /// One line for each note, in the order in which they first came up.
    pub(super) fn take(&self) -> Vec<String> {
        self.lock().drain(..).map(Note::into_line).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Note>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Note {
    fn into_line(self) -> String {
        match self {
            Self::Remark(remark) => remark,
            Self::Tally {
                kind,
                count,
                examples,
            } => {
                let more = if count > EXAMPLES as u64 { "; …" } else { "" };
                format!("{kind} ({count}): {}{more}", examples.join("; "))
            }
        }
    }
}
