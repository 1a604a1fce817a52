//! What a snapshot holds: its manifest, its slots and the index that finds them.
