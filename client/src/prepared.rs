//! One lookup in three calls: make the queries, exchange them, and decode.

use std::{fmt, time::Instant};

use cbpir_core::{
    lookup::{self, Error, Retrieval, Stats},
    msgpack,
    plan::Plan,
};

use crate::host::NativeHost;

/// Queries that [`Client::prepare`](crate::Client::prepare) has made. They can be sent once.
#[must_use]
pub struct Prepared(pub(crate) lookup::Prepared<NativeHost>);

/// An answer that is fetched and not decoded yet.
#[must_use]
pub struct Answered(lookup::Answered);

impl Prepared {
    /// The scheme and the shape of the queries. [`Mode::Download`](crate::Mode::Download) has none.
    pub fn plan(&self) -> Option<&Plan> {
        self.0.plan()
    }

    /// All that the operator at the client's URL will see of this retrieval, as the bytes of a file
    /// that `cbpir audit` reads. It is empty if there is no query.
    pub fn saved_query(&self) -> Vec<u8> {
        self.0
            .saved_query()
            .map_or(Vec::new(), |saved| msgpack::encode(&saved))
    }

    /// Sends the queries and fetches the whole answer. It fails if the snapshot has been retired.
    pub async fn send(self) -> Result<Answered, Error> {
        self.0.send().await.map(Answered)
    }
}

impl Answered {
    /// What the lookup has cost so far.
    pub fn stats(&self) -> &Stats {
        &self.0.stats
    }

    /// Decodes the wanted slot and checks it. This takes up to some milliseconds of computing.
    pub fn decode(self) -> Result<Retrieval, Error> {
        let start = Instant::now();
        let mut retrieval = self.0.decode()?;
        let seconds = start.elapsed().as_secs_f64();
        retrieval.stats.decode_seconds += seconds;
        retrieval.stats.total_seconds += seconds;
        Ok(retrieval)
    }
}

// Neither shows its target or its secrets.
impl fmt::Debug for Prepared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Prepared").field(&self.plan()).finish()
    }
}

impl fmt::Debug for Answered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Answered").field(self.stats()).finish()
    }
}
