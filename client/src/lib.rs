//! Fetches entries from a cbpir cluster without revealing which.
