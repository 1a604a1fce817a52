//! Pays for the large responses that no session has reserved, for as long as their clients take to
//! read them.
//!
//! A download is never refused, since a client would give up on it. One that finds no room goes
//! more slowly, in pieces that its connection pays for.

use std::{net::IpAddr, ops::Range, sync::Arc};

use bytes::Bytes;
use cbpir_core::Hash;
use cbpir_service::{ApiError, Budget, Memory, Reservation, holding};
use cbpir_store::{Error, Store};
use futures_util::{FutureExt, Stream, StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

/// How a download is read from the store.
#[derive(Clone, Copy)]
struct Pace {
    piece: u64,
    /// The pieces that are asked for at once, to hide the store's delay.
    ahead: usize,
}

/// What the budget pays for, fastest first. Clients ask for 4 MiB at a time.
const PAID: [Pace; 2] = [
    Pace {
        piece: 1 << 20,
        ahead: 4,
    },
    Pace {
        piece: 256 << 10,
        ahead: 2,
    },
];

/// What every connection has room for.
pub(crate) const FREE_PIECE_BYTES: u64 = 64 << 10;

const FREE: Pace = Pace {
    piece: FREE_PIECE_BYTES,
    ahead: 1,
};

impl Pace {
    /// The most that it holds: the pieces ahead, and the end of the one before them.
    fn bytes(self) -> u64 {
        self.piece * (self.ahead as u64 + 1)
    }

    /// The pieces of `range` in order, each from a call of `fetch`.
    fn read<F>(
        self,
        range: Range<u64>,
        fetch: impl Fn(Range<u64>) -> F,
    ) -> impl Stream<Item = Result<Bytes, Error>>
    where
        F: Future<Output = Result<Bytes, Error>> + Send + 'static,
    {
        let end = range.end;
        let begin = move |start: u64| {
            // A task of its own finishes the store's request even if the client has stopped reading.
            let task = tokio::spawn(fetch(start..end.min(start + self.piece)));
            AbortOnDropHandle::new(task).map(|ended| ended.unwrap_or(Err(Error::Cancelled)))
        };
        let starts = range.step_by(self.piece as usize);
        stream::iter(starts).map(begin).buffered(self.ahead)
    }
}

pub(crate) struct Outbox(Budget);

impl Outbox {
    /// It takes a sixteenth of the `memory`.
    pub(crate) fn new(memory: Memory) -> Self {
        Self(Budget::of(memory.bytes() / 16))
    }

    /// The memory that responses hold now.
    pub(crate) fn reserved(&self) -> u64 {
        self.0.reserved()
    }

    /// Pays for a message of so many `bytes`, if that is too large for a connection's own room, or refuses it.
    pub(crate) fn reserve(
        &self,
        client: IpAddr,
        bytes: u64,
    ) -> Result<Option<Reservation>, ApiError> {
        (bytes > FREE.bytes())
            .then(|| self.0.reserve(client, bytes))
            .transpose()
    }

    /// The `range` of a blob, from the store.
    pub(crate) fn stream(
        &self,
        client: IpAddr,
        store: Store,
        hash: Hash,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes, Error>> + use<> {
        let (pace, paid) = self.best_pace(client, range.end - range.start);
        let paid = Arc::new(paid);
        pace.read(range, move |piece| {
            let (store, paid) = (store.clone(), paid.clone());
            async move { Ok(holding(store.read_blob(hash, piece).await?, paid)) }
        })
    }

    fn best_pace(&self, client: IpAddr, length: u64) -> (Pace, Option<Reservation>) {
        let pay = |pace: Pace| {
            let paid = self.0.reserve(client, pace.bytes().min(length)).ok()?;
            Some((pace, Some(paid)))
        };
        PAID.into_iter().find_map(pay).unwrap_or((FREE, None))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use cbpir_core::wire::ProblemKind;
    use cbpir_service::lock;
    use futures_util::TryStreamExt;

    use super::*;

    fn client(host: u8) -> IpAddr {
        [192, 0, 2, host].into()
    }

    #[tokio::test]
    async fn a_download_asks_ahead_of_its_reader_by_a_bounded_number_of_pieces() {
        let asked = Mutex::new(Vec::new());
        let pace = Pace { piece: 2, ahead: 3 };
        let mut pieces = pace.read(1..10, |piece| {
            lock(&asked).push(piece.clone());
            async { Ok(piece.map(|at| at as u8).collect()) }
        });
        assert_eq!(*pieces.next().await.unwrap().unwrap(), [1, 2]);
        assert_eq!(*lock(&asked), [1..3, 3..5, 5..7]);
        let rest: Vec<_> = pieces.try_collect().await.unwrap();
        assert_eq!(rest.concat(), [3, 4, 5, 6, 7, 8, 9]);
    }

    #[test]
    fn a_client_that_hoards_downloads_slows_only_its_own() {
        let outbox = Outbox(Budget::of(16 << 20));
        let hoard = [1; 20].map(|host| outbox.best_pace(client(host), u64::MAX));
        let pieces = [0, 1, 19].map(|at| hoard[at].0.piece);
        assert_eq!(pieces, [PAID[0].piece, PAID[1].piece, FREE.piece]);
        assert_eq!(outbox.best_pace(client(2), u64::MAX).0.piece, PAID[0].piece);
    }

    #[test]
    fn a_large_message_is_paid_for_while_it_lives_and_a_small_one_is_never_refused() {
        let outbox = Outbox(Budget::of(1 << 20));
        let pay = |length| outbox.reserve(client(1), length);
        let held = pay(400_000).unwrap();
        assert_eq!(pay(400_000).err().unwrap().0.kind, ProblemKind::Busy);
        pay(60_000).unwrap();
        drop(held);
        assert_eq!(outbox.reserved(), 0);
    }
}
