//! The build, as the thread of a scheme that prepares a table sees it.

use std::{fs::File, io::Write, os::unix::fs::FileExt, sync::Arc};

use bytes::Bytes;
use cbpir_core::{
    format::Blob,
    schemes::{Bands, Stopped, Workbench},
};
use cbpir_store::Staged;
use tokio::sync::mpsc;

use crate::{
    Job, Stage,
    error::{Error, Result},
};

/// About how much of a band is read from the disk at a time.
const PIECE_BYTES: usize = 8 << 20;

/// What a scheme's thread asks of the build.
pub(crate) enum Order {
    /// Send the table's bytes in multiples of `unit`.
    Read {
        unit: u64,
        to: mpsc::Sender<Bytes>,
    },
    Store(Staged),
}

pub(crate) struct Bench {
    scheme: &'static str,
    job: Arc<Job>,
    orders: mpsc::Sender<Order>,
    table_bytes: u64,
    /// Every band but the first, one after another. Reading the table again for each would take
    /// very long, so they are set aside as the first is read.
    later_bands: Option<File>,
    failure: Option<Error>,
}

impl Bench {
    pub(crate) fn new(
        scheme: &'static str,
        job: Arc<Job>,
        orders: mpsc::Sender<Order>,
        table_bytes: u64,
    ) -> Self {
        Self {
            scheme,
            job,
            orders,
            table_bytes,
            later_bands: None,
            failure: None,
        }
    }

    /// Why the scheme was told that the build has stopped.
    pub(crate) fn into_failure(self) -> Error {
        self.failure.unwrap_or(Error::Cancelled)
    }

    fn place(&self, order: Order) -> Result<()> {
        self.job.check()?;
        self.orders
            .blocking_send(order)
            .map_err(|_| Error::Cancelled)
    }

    fn report(&self, done: u64) -> Result<()> {
        self.job
            .report(Stage::Prepare(self.scheme), done, Some(self.table_bytes))
    }

    /// Shows `visit` each piece of the table, and where it starts.
    fn read(&self, unit: u64, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let (to, mut pieces) = mpsc::channel(1);
        self.place(Order::Read { unit, to })?;
        let mut start = 0;
        while let Some(piece) = pieces.blocking_recv() {
            visit(start, &piece)?;
            start += piece.len() as u64;
        }
        (start == self.table_bytes)
            .then_some(())
            .ok_or(Error::Cancelled)
    }

    fn band_bytes(&self, bands: Bands) -> u64 {
        self.table_bytes.div_ceil(bands.column_bytes as u64) * bands.width as u64
    }

    fn read_first_band(&mut self, bands: Bands, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let (file, count) = (self.job.temp_file()?, bands.count);
        self.read(bands.column_bytes as u64, |start, columns| {
            self.report(start / count as u64)?;
            let within = start / bands.column_bytes as u64 * bands.width as u64;
            for band in 1..count {
                let offset = (band as u64 - 1) * self.band_bytes(bands) + within;
                let written = file.write_all_at(&bands.cut(start, columns, band), offset);
                written.map_err(|cause| self.job.temp_failed(cause))?;
            }
            visit(&bands.cut(start, columns, 0));
            Ok(())
        })?;
        self.later_bands = Some(file);
        Ok(())
    }

    fn read_later_band(&self, bands: Bands, band: u64, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let file = self
            .later_bands
            .as_ref()
            .expect("the bands are read in turn");
        let (length, count) = (self.band_bytes(bands), bands.count as u64);
        let mut buffer = vec![0; PIECE_BYTES.next_multiple_of(bands.width)];
        for start in (0..length).step_by(buffer.len()) {
            self.report(
                ((band * length + start) as f64 / (count * length) as f64 * self.table_bytes as f64)
                    as u64,
            )?;
            let size = buffer.len().min((length - start) as usize);
            let read = file.read_exact_at(&mut buffer[..size], (band - 1) * length + start);
            read.map_err(|cause| self.job.temp_failed(cause))?;
            visit(&buffer[..size]);
        }
        Ok(())
    }

    fn write(&self, bytes: &[u8]) -> Result<Blob> {
        let mut staged = self.job.stage()?;
        let written = staged.file.write_all(bytes);
        written.map_err(|cause| self.job.stage_failed(cause))?;
        self.place(Order::Store(staged))?;
        Ok(Blob::of(bytes))
    }

    fn stop(&mut self, failure: Error) -> Stopped {
        self.failure = Some(failure);
        Stopped
    }
}

impl Workbench for Bench {
    fn read_table(&mut self, unit: u64, visit: &mut dyn FnMut(&[u8])) -> Result<(), Stopped> {
        let read = self.read(unit, |start, piece| {
            self.report(start).map(|()| visit(piece))
        });
        read.map_err(|failure| self.stop(failure))
    }

    fn read_band(
        &mut self,
        bands: Bands,
        band: usize,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), Stopped> {
        let read = match band {
            0 => self.read_first_band(bands, visit),
            _ => self.read_later_band(bands, band as u64, visit),
        };
        read.map_err(|failure| self.stop(failure))
    }

    fn store(&mut self, bytes: &[u8]) -> Result<Blob, Stopped> {
        self.write(bytes).map_err(|failure| self.stop(failure))
    }
}

#[cfg(test)]
mod tests {
    use cbpir_core::format::random_record;
    use cbpir_store::{Draft, Store};

    use super::*;
    use crate::job::{JobGuard, on_thread};

    #[tokio::test]
    async fn every_band_comes_from_one_reading_of_the_table() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::create(folder.path().to_str().unwrap(), &Default::default())
            .await
            .unwrap();
        let draft = Draft::begin(&store, || {}).await.unwrap();
        let job = JobGuard::start(
            &draft,
            &Default::default(),
            crate::job::Purpose::Build,
            Box::new(|_| {}),
        )
        .unwrap();
        // The last column is short, and so is the last band.
        let table = Bytes::from(random_record(1, 0, 75));
        let (orders, mut placed) = mpsc::channel(1);
        let mut bench = Bench::new("", job.0.clone(), orders, 75);
        let reading = on_thread(move || {
            let bands = Bands {
                column_bytes: 10,
                count: 3,
                width: 4,
                pieces: &|_, band| (4 * band..4 * band + 4).map(|at| at..at + 1).collect(),
            };
            Ok([0, 1, 2].map(|band| {
                let mut seen = Vec::new();
                bench
                    .read_band(bands, band, &mut |piece| seen.extend_from_slice(piece))
                    .unwrap();
                seen
            }))
        });
        let serving = async {
            let Some(Order::Read { to, .. }) = placed.recv().await else {
                panic!("nothing was read")
            };
            for piece in [table.slice(..30), table.slice(30..)] {
                to.send(piece).await.unwrap();
            }
            drop(to);
            assert!(placed.recv().await.is_none());
        };
        let (seen, ()) = tokio::join!(reading, serving);
        for (band, seen) in seen.unwrap().into_iter().enumerate() {
            let byte = |at: usize| match (at / 4, 4 * band + at % 4) {
                (column, within @ ..10) => table.get(10 * column + within).copied().unwrap_or(0),
                _ => 0,
            };
            assert_eq!(seen, (0..32).map(byte).collect::<Vec<_>>());
        }
    }
}
