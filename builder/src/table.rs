//! Stores a table while it is packed.
//!
//! One thread packs. It writes each block to a temporary file and hands that over, so that earlier
//! blocks are hashed and stored while later ones are filled.

use cbpir_core::format::{Blob, FenceCoding, Index, Table};
use cbpir_store::Draft;
use futures_util::{StreamExt, TryStreamExt, future::try_join, stream};
use tokio::sync::mpsc;

use crate::{
    error::{Error, Result},
    job::on_thread,
    slots::{Filled, Outlet},
};

/// The blobs that are hashed and stored at one time.
const STORING: usize = 3;

/// Runs `pack`, which sends the blocks, then any index, then any lists of keys. The table that this
/// gives has nothing prepared yet.
pub(crate) async fn store_table(
    draft: &Draft,
    pack: impl FnOnce(&Outlet) -> Result<Filled> + Send + 'static,
) -> Result<(Table, Filled)> {
    let (out, mut staged) = mpsc::channel(1);
    let storing = stream::poll_fn(move |context| staged.poll_recv(context))
        .map(|staged| draft.put_blob(staged))
        .buffered(STORING)
        .map_err(Error::from)
        .try_collect::<Vec<_>>();
    let (filled, blobs) = try_join(on_thread(move || pack(&out)), storing).await?;
    let (blocks, rest) = blobs.split_at(filled.layout.blocks() as usize);
    let blocks = blocks.iter().map(|block| block.hash).collect();
    let index = |&blob: &Blob| Index {
        blob,
        coding: FenceCoding::Gaps,
    };
    let table = Table {
        index: rest.first().map(index),
        key_list: rest.get(1).copied(),
        deleted_keys: rest.get(2).copied().filter(|list| list.bytes > 0),
        roots: filled.roots.clone(),
        ..Table::new(filled.layout, blocks, filled.entries)
    };
    Ok((table, filled))
}
