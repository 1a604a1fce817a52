//! Builds and reads the snapshots that a cbpir cluster serves.
