//! What the cbpir worker and coordinator share.
