//! What a build tells its user besides the result: the guesses that it made, and what it left out.

use std::{
    fmt::Display,
    sync::{Mutex, MutexGuard, PoisonError},
};

use cbpir_core::text::printable;

/// How many cases of one kind a note names.
const EXAMPLES: usize = 5;

#[derive(Default)]
pub(super) struct Notes(Mutex<Vec<Note>>);

/// All cases of one kind.
struct Note {
    kind: &'static str,
    count: u64,
    examples: Vec<String>,
}

impl Notes {
    pub(super) fn add(&self, kind: &'static str, case: impl Display) {
        let mut notes = self.lock();
        match notes.iter_mut().find(|note| note.kind == kind) {
            Some(note) => {
                note.count += 1;
                if note.examples.len() < EXAMPLES {
                    note.examples.push(printable(case));
                }
            }
            None => notes.push(Note {
                kind,
                count: 1,
                examples: vec![printable(case)],
            }),
        }
    }

    pub(super) fn count(&self, kind: &str) -> u64 {
        let notes = self.lock();
        let note = notes.iter().find(|note| note.kind == kind);
        note.map_or(0, |note| note.count)
    }

    /// One line for each kind, in the order in which they first came up.
    pub(super) fn take(&self) -> Vec<String> {
        self.lock().drain(..).map(Note::line).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Note>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Note {
    fn line(self) -> String {
        let (kind, examples) = (self.kind, self.examples.join("; "));
        match self.count {
            1 => format!("{kind}: {examples}"),
            count if count <= EXAMPLES as u64 => format!("{kind} ({count}): {examples}"),
            count => format!("{kind} ({count}): {examples}; …"),
        }
    }
}
