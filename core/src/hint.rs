//! A snapshot's hint, for a builder that need not know which scheme it serves.

use bytesize::ByteSize;

use crate::{
    Hash, Layout, SchemeSpec, Shape,
    data::{Blob, Hint},
    lattice::simplepir::{HintBuilder, best_shape, hint_bytes},
    scheme::SchemeError,
};

/// A hint of this size is allowed however small the database is.
const ALWAYS_ALLOWED: u64 = 256 << 20;
/// The hint's kernel is at full speed on multiples of this many columns.
const COLUMNS_AT_ONCE: u64 = 128;

/// The hint that snapshots of one layout get.
#[derive(Clone, Debug)]
pub struct HintPlan {
    shape: Shape,
    column_bytes: u64,
}

/// A hint that is being summed over a snapshot's blocks.
pub struct HintSum {
    builder: HintBuilder,
    column_bytes: u64,
    added: u64,
}

impl HintPlan {
    /// Fails if `layout` can have no hint, or only one that is too large to be of use.
    pub fn new(layout: &Layout) -> Result<Self, SchemeError> {
        let crowded = "no hint is possible with so many columns; use larger blocks or slots";
        let shape = best_shape(layout).ok_or_else(|| SchemeError::Shape(crowded.into()))?;
        let column_bytes = shape.group * layout.slot_size();
        let bytes = hint_bytes(column_bytes);
        if bytes > layout.bytes().max(ALWAYS_ALLOWED) {
            let [slot, hint, database, allowed] =
                [layout.slot_size(), bytes, layout.bytes(), ALWAYS_ALLOWED].map(ByteSize);
            return Err(SchemeError::Shape(format!(
                "a hint for slots of {slot} would take {hint}, more than both the database \
                 ({database}) and {allowed}; xpir needs no hint"
            )));
        }
        Ok(Self {
            shape,
            column_bytes,
        })
    }

    /// The scheme that needs the hint.
    pub fn scheme(&self) -> SchemeSpec {
        SchemeSpec::Simplepir
    }

    /// The only shape that the hint serves.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// [`HintSum::add`] takes a block in multiples of this many bytes, and then its rest.
    pub fn piece_bytes(&self) -> u64 {
        self.column_bytes * COLUMNS_AT_ONCE
    }

    /// Starts the hint of `snapshot`, and allocates all of it.
    pub fn start(&self, snapshot: Hash) -> HintSum {
        HintSum {
            builder: HintBuilder::new(seed(snapshot), self.column_bytes),
            column_bytes: self.column_bytes,
            added: 0,
        }
    }

    /// The description of the finished hint of `snapshot`, which is stored as `blob`.
    pub fn describe(&self, snapshot: Hash, blob: Blob) -> Hint {
        Hint {
            scheme: self.scheme().name().into(),
            shape: self.shape.clone(),
            seed: seed(snapshot),
            blob,
        }
    }
}

impl HintSum {
    /// Adds the next piece of the snapshot on rayon's pool, and returns the bytes added so far.
    pub fn add(&mut self, piece: &[u8]) -> u64 {
        self.builder.add(self.added / self.column_bytes, piece);
        self.added += piece.len() as u64;
        self.added
    }

    /// The bytes of the hint.
    pub fn finish(self) -> Vec<u8> {
        self.builder.finish()
    }
}

/// The matrix is public. Deriving its seed makes racing builds, and mirrors, agree on one hint.
fn seed(snapshot: Hash) -> [u8; 32] {
    blake3::derive_key("cbpir simplepir hint seed v1", snapshot.as_bytes())
}
