//! What a build can read, and the readers that turn it into entries.
//!
//! A [`Folder`] and a [`TextInput`] are each a source of entries. Text
//! passes through these steps:
//!
//! | Step | Module |
//! |---|---|
//! | Open the file, and undo its compression | `file` |
//! | Turn its bytes into text | `decode` |
//! | Cut the text into rows, without blank lines and comments | `text` |
//! | Find the key and the value of a row | `csv`, `json` or `list` |
//! | Pass the entries on, and deal with bad rows | `rows` |

mod cells;
mod columns;
mod comments;
mod csv;
mod decode;
mod dialect;
mod file;
mod folder;
mod json;
mod json_object;
mod list;
mod names;
mod rows;
mod signs;
mod text;
mod text_input;

pub use self::{
    file::InputFile,
    folder::Folder,
    text_input::{Format, TextInput},
};
pub(crate) use self::{file::Opened, text::MAX_ROW_BYTES};

/// The data to build a snapshot from.
#[derive(Clone, Debug)]
pub enum Input {
    /// Every file under a folder, keyed by its relative path with `/`.
    Folder(Folder),
    /// Numbered records, back to back.
    Records {
        /// Where they are.
        file: InputFile,
        /// The bytes of each.
        record_size: u64,
    },
    /// Generated records; see [`cbpir_core::format::random_record`].
    Random {
        /// How many.
        count: u64,
        /// The bytes of each.
        record_size: u64,
        /// What they are generated from.
        seed: u64,
    },
    /// Rows of text, each with a key.
    Text(TextInput),
}
