//! Bounds a server's connections, and with them their buffers and file descriptors.
//!
//! Refusing newcomers would let whoever fills the server shut out all others, health checks too. So
//! every connection gets a seat, and when there are too many, the client that has the most loses the
//! one whose last request is oldest. A client keeps more than others only while there is room.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Mutex,
};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{Gauge, lock};

/// The open connections of one server. Clones share them.
#[derive(Clone)]
pub(crate) struct Seats(watch::Sender<Table>);

/// Whom a connection counts against.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Holder {
    Client(IpAddr),
    /// Nobody: it has shown the cluster token, and is never closed to make room.
    Cluster,
}

/// One connection's place, which is free again when this is dropped.
pub(crate) struct Seat {
    seats: Seats,
    /// Where the table has it, unless it is the cluster's.
    entry: Mutex<Option<Entry>>,
    /// Cancelled when the connection must close.
    pub(crate) lost: CancellationToken,
}

/// Numbers connections by when they opened or last began a request.
type Turn = u64;

#[derive(Clone, Copy)]
struct Entry {
    client: IpAddr,
    turn: Turn,
}

/// Orders clients so that the greatest is the next to lose a connection.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    seats: usize,
    oldest: Reverse<Turn>,
    client: IpAddr,
}

type Held = BTreeMap<Turn, CancellationToken>;

#[derive(Default)]
struct Table {
    limit: usize,
    by_client: HashMap<IpAddr, Held>,
    ranking: BTreeSet<Rank>,
    next_turn: Turn,
    seated: usize,
    /// Connections that have lost their seats and are still open.
    leaving: usize,
    lost_in_all: u64,
}

impl Seats {
    pub(crate) fn new(limit: usize) -> Self {
        Self(watch::Sender::new(Table {
            limit,
            ..Table::default()
        }))
    }

    /// Seats a new connection of `client`.
    pub(crate) fn take(&self, client: IpAddr) -> Seat {
        let seat = Seat {
            seats: self.clone(),
            entry: Mutex::default(),
            lost: CancellationToken::new(),
        };
        seat.pass_to(Holder::Client(client));
        seat
    }

    /// Waits until every connection that has lost its seat is closed.
    pub(crate) async fn settled(&self) {
        let mut table = self.0.subscribe();
        let _ = table.wait_for(|table| table.leaving == 0).await;
    }

    pub(crate) fn gauges(&self) -> [Gauge; 3] {
        let table = self.0.borrow();
        let gauge = Gauge::new;
        [
            gauge(
                "connections",
                "Open connections that count against the limit",
                table.seated as f64,
            ),
            gauge("connection_limit", "The most of them", table.limit as f64),
            gauge(
                "shed_connections_total",
                "Connections that were closed to make room",
                table.lost_in_all as f64,
            ),
        ]
    }
}

impl Seat {
    /// Notes that a request of `holder` has begun. A proxy's connection serves many clients in turn.
    pub(crate) fn pass_to(&self, holder: Holder) {
        let mut entry = lock(&self.entry);
        self.seats.0.send_modify(|table| {
            if self.lost.is_cancelled() {
                return;
            }
            if let Some(old) = entry.take() {
                table.remove(old);
            }
            if let Holder::Client(client) = holder {
                *entry = Some(table.insert(client, self.lost.clone()));
                table.make_room();
            }
        });
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let entry = lock(&self.entry).take();
        self.seats.0.send_modify(|table| {
            if self.lost.is_cancelled() {
                table.leaving -= 1;
            } else if let Some(entry) = entry {
                table.remove(entry);
            }
        });
    }
}

impl Table {
    fn insert(&mut self, client: IpAddr, lost: CancellationToken) -> Entry {
        let turn = self.next_turn;
        self.next_turn += 1;
        self.change(client, |held| held.insert(turn, lost));
        Entry { client, turn }
    }

    fn remove(&mut self, Entry { client, turn }: Entry) -> Option<CancellationToken> {
        self.change(client, |held| held.remove(&turn))
    }

    fn make_room(&mut self) {
        while self.seated > self.limit
            && let Some(&Rank {
                seats,
                oldest: Reverse(turn),
                client,
            }) = self.ranking.last()
            && let Some(lost) = self.remove(Entry { client, turn })
        {
            lost.cancel();
            self.leaving += 1;
            self.lost_in_all += 1;
            // A flood must not fill the log.
            if self.lost_in_all.is_power_of_two() {
                tracing::warn!(
                    limit = self.limit,
                    its_connections = seats,
                    closed_in_all = self.lost_in_all,
                    "too many connections; closing those of the client that has the most"
                );
            }
        }
    }

    /// Changes the seats of `client`, and keeps the ranking and the count in step.
    fn change<T>(&mut self, client: IpAddr, change: impl FnOnce(&mut Held) -> T) -> T {
        let rank = |held: &Held| {
            Some(Rank {
                seats: held.len(),
                oldest: Reverse(*held.keys().next()?),
                client,
            })
        };
        let mut held = self.by_client.remove(&client).unwrap_or_default();
        if let Some(old) = rank(&held) {
            self.seated -= old.seats;
            self.ranking.remove(&old);
        }
        let outcome = change(&mut held);
        if let Some(new) = rank(&held) {
            self.seated += new.seats;
            self.ranking.insert(new);
            self.by_client.insert(client, held);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn client(host: u8) -> IpAddr {
        [192, 0, 2, host].into()
    }

    fn lost(seats: &[Seat]) -> Vec<usize> {
        let all = 0..seats.len();
        all.filter(|&at| seats[at].lost.is_cancelled()).collect()
    }

    #[test]
    fn the_client_with_the_most_loses_the_connection_whose_request_is_oldest() {
        let seats = Seats::new(4);
        let mut all: Vec<_> = [1, 2, 2, 2].map(|host| seats.take(client(host))).into();
        all[1].pass_to(Holder::Client(client(2)));
        all.push(seats.take(client(3)));
        assert_eq!(lost(&all), [2]);
        all.push(seats.take(client(4)));
        assert_eq!(lost(&all), [2, 3]);
        // Among equals, the oldest goes.
        all.push(seats.take(client(5)));
        assert_eq!(lost(&all), [0, 2, 3]);

        all[0].pass_to(Holder::Cluster);
        assert!(seats.settled().now_or_never().is_none());
        drop(all);
        assert!(seats.settled().now_or_never().is_some());
        let table = seats.0.borrow();
        assert!(table.seated == 0 && table.by_client.is_empty() && table.ranking.is_empty());
    }

    #[test]
    fn the_clusters_connections_are_not_counted_until_a_client_uses_them() {
        let seats = Seats::new(1);
        let own = seats.take(client(1));
        own.pass_to(Holder::Cluster);
        let all = [own, seats.take(client(1)), seats.take(client(1))];
        assert_eq!(lost(&all), [1]);
        all[0].pass_to(Holder::Client(client(2)));
        assert_eq!(lost(&all), [1, 2]);
    }
}
