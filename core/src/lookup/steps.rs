//! One lookup, as a value that goes through its steps:
//!
//! [`Wanted`] → [`Asked`] → [`Answered`] → [`Decrypted`] → [`Retrieval`]
//!
//! Only the step to [`Answered`] uses the network, and it does not look at what is wanted.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};

use super::{
    error::Error,
    exchange::exchange,
    host::{Host, Party},
    link::Link,
    route::{Route, Routes},
    secrets::{Answers, Effort, Queries, Secrets},
    stats::Stats,
};
use crate::{
    Mode, SecretRng,
    format::{Contents, LocateError, Location, Manifest, resolve},
    keys::EntryKey,
    wire::{QueryPart, SavedQuery},
};

/// What to look up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// The value of a key.
    Key(String),
    /// A numbered record, counting from 0.
    Index(u64),
    /// A whole slot with its checksum, which a load test can ask for without knowing any key.
    Slot(u64),
}

impl Target {
    /// Fails if the database is not asked in this way. That needs no download to tell.
    pub(super) fn check_kind(&self, manifest: &Manifest) -> Result<(), LocateError> {
        match (self, manifest.contents()) {
            (Self::Key(_), Contents::Records { .. }) => Err(LocateError::NoKeys),
            (Self::Index(_), Contents::Keyed { .. }) => Err(LocateError::NoNumbers),
            _ => Ok(()),
        }
    }
}

/// A finished lookup.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Retrieval {
    /// The value, or nothing if the database has no such key.
    pub value: Option<Vec<u8>>,
    /// What it cost.
    pub stats: Stats,
}

/// Where a target is in each table.
#[derive(Clone)]
pub(super) struct Wanted {
    locations: Vec<Location>,
    /// What to say in the end, in place of a value.
    out_of_range: Option<LocateError>,
}

impl Wanted {
    /// In a sealed database, a key takes the next of the `unsealed`.
    pub(super) fn locate<'a>(
        routes: &Routes,
        target: &Target,
        unsealed: &mut impl Iterator<Item = &'a EntryKey>,
    ) -> Result<Self, LocateError> {
        let (manifest, fences) = (&routes.snapshot.manifest, &routes.fences);
        let located = match target {
            Target::Key(key) => match unsealed.next() {
                Some(unsealed) => Ok(manifest.locate_sealed(fences, unsealed)),
                None => manifest.locate_key(fences, key),
            },
            &Target::Index(index) => manifest.locate_record(fences, index),
            &Target::Slot(slot) => manifest.locate_slot(slot),
        };
        match located {
            Ok(locations) => Ok(Self {
                locations,
                out_of_range: None,
            }),
            // The server states the range. If no query came for an index past it, a server could
            // narrow an index down by stating small ranges. So the first slot is fetched instead.
            Err(error @ LocateError::OutOfRange { .. }) => Ok(Self {
                locations: manifest.locate_slot(0)?,
                out_of_range: Some(error),
            }),
            Err(error) => Err(error),
        }
    }

    /// Makes the queries for every table but one that is asked [`together`].
    pub(super) fn ask(self, routes: Arc<Routes>, mode_is_private: bool) -> Asked {
        let each = routes
            .tables
            .iter()
            .zip(&self.locations)
            .map(|(route, location)| match route {
                Route::Local { .. } => (None, None),
                Route::Remote { terms, asker, .. } => {
                    asker.ask(&terms.plan, location.slot()).unzip()
                }
            });
        let (queries, secrets) = each.unzip();
        let (snapshot, plan) = (&routes.snapshot, routes.base().plan());
        let tables = snapshot.manifest.tables().iter();
        let stats = Stats {
            snapshot: snapshot.id.to_string(),
            keys: 1,
            scheme: plan.map_or(Mode::Download.name(), |plan| plan.scheme().name()),
            private: mode_is_private,
            verified: snapshot.signed.is_some(),
            rounds: plan.map_or(0, |plan| plan.rounds().len()),
            group: plan.map_or(0, |plan| plan.shape().group),
            dims: plan.map_or(Vec::new(), |plan| plan.shape().dims.clone()),
            database_bytes: tables.map(|table| table.layout.bytes()).sum(),
            ..Stats::default()
        };
        Asked {
            routes,
            wanted: self,
            queries,
            secrets,
            stats,
        }
    }
}

/// A lookup whose queries are made. A table that was downloaded has neither queries nor secrets.
pub(super) struct Asked {
    pub(super) routes: Arc<Routes>,
    wanted: Wanted,
    queries: Vec<Option<Queries>>,
    secrets: Vec<Option<Secrets>>,
    pub(super) stats: Stats,
}

/// Makes one query of the base for all these `lookups`, if it is read so. The first carries that query, and
/// each gets a ticket to its answer.
pub(super) fn together(routes: &Routes, lookups: &mut [(usize, Asked)]) {
    let Some((querier, plan)) = routes.together() else {
        return;
    };
    let (base, lines) = (routes.tables.len() - 1, plan.last_round().columns);
    let slots = lookups
        .iter()
        .map(|(_, one)| one.wanted.locations[base].slot());
    let (query, tickets) = querier.ask(lines, &Vec::from_iter(slots), &mut SecretRng::from_os());
    for ((_, one), ticket) in lookups.iter_mut().zip(tickets) {
        one.secrets[base] = Some(Secrets::Together(ticket));
    }
    lookups[0].1.queries[base] = Some(Queries {
        main: vec![query.into()],
        second: None,
    });
}

impl Asked {
    /// What the main operator will see of the retrieval from the base table, if there is one.
    pub(super) fn saved_query(&self) -> Option<SavedQuery> {
        let (Route::Remote { terms, seed, .. }, Some(Some(queries))) =
            (self.routes.base(), self.queries.last())
        else {
            return None;
        };
        Some(SavedQuery {
            scheme: terms.open.scheme,
            shape: terms.open.shape.clone(),
            rounds: queries.main.clone(),
            seed: *seed,
        })
    }

    /// Sends the queries of all tables at once, and fetches every answer whole. A lookup that was asked
    /// [`together`] takes the base's answer from the `carrier` of their query.
    pub(super) async fn send<H: Host>(
        self,
        link: &Link<H>,
        carrier: Option<Answers>,
    ) -> Result<Answered, Error> {
        let Self {
            routes,
            wanted,
            queries,
            secrets,
            mut stats,
        } = self;
        let start = link.host.now();
        let mut exchanges = Vec::new();
        for (route, queries) in routes.tables.iter().zip(&queries) {
            exchanges.push(exchange_with_each_operator(link, route, queries.as_ref()));
        }
        let mut answers = try_join_all(exchanges).await?;
        for (queries, answers) in queries.iter().flatten().zip(answers.iter().flatten()) {
            let sent = queries.main.iter().chain(&queries.second);
            stats.upload_bytes += sent.map(QueryPart::bytes).sum::<u64>();
            stats.download_bytes += (answers.main.len() + answers.second.len()) as u64;
        }
        stats.server_seconds += stats.spend(link.seconds_since(start));
        if carrier.is_some() {
            answers[routes.tables.len() - 1] = carrier;
        }
        let encrypted = secrets
            .into_iter()
            .zip(answers)
            .map(|(secrets, answers)| secrets.zip(answers));
        Ok(Answered {
            routes,
            wanted,
            encrypted: encrypted.collect(),
            stats,
        })
    }
}

async fn exchange_with_each_operator<H: Host>(
    link: &Link<H>,
    route: &Route,
    queries: Option<&Queries>,
) -> Result<Option<Answers>, Error> {
    let (Route::Remote { terms, .. }, Some(queries)) = (route, queries) else {
        return Ok(None);
    };
    let second = async {
        match queries.second.as_slice() {
            [] => Ok(Bytes::new()),
            query => exchange(link, Party::Second, terms, query).await,
        }
    };
    let (main, second) =
        try_join(exchange(link, Party::Main, terms, &queries.main), second).await?;
    Ok(Some(Answers { main, second }))
}

/// A lookup whose answers are fetched, and not decoded yet.
#[must_use]
pub struct Answered {
    routes: Arc<Routes>,
    wanted: Wanted,
    /// For each table that was queried.
    encrypted: Vec<Option<(Secrets, Answers)>>,
    /// What the lookup has cost so far.
    pub stats: Stats,
}

impl Answered {
    /// Decodes the wanted slots, checks them, and takes the value from them.
    pub fn decode(self) -> Result<Retrieval, Error> {
        self.decrypt(Effort::Least).search()
    }

    /// The base's answer, if other lookups have tickets to it.
    pub(super) fn shared_answer(&self) -> Option<Answers> {
        match self.encrypted.last()? {
            Some((Secrets::Together(_), answers)) => Some(answers.clone()),
            _ => None,
        }
    }

    pub(super) fn decrypt(self, effort: Effort) -> Decrypted {
        let tables = self
            .routes
            .tables
            .iter()
            .zip(&self.wanted.locations)
            .zip(self.encrypted);
        let slots = tables.map(|((route, location), encrypted)| match (route, encrypted) {
            (Route::Remote { terms, .. }, Some((secrets, answers))) => {
                let slot = secrets.decrypt(&terms.plan, location.slot(), &answers, effort);
                slot.map(Bytes::from)
            }
            (Route::Local { layout, blocks }, _) => {
                let block = &blocks[(location.slot() / layout.block_slots()) as usize];
                let start = location.slot() % layout.block_slots() * layout.slot_size();
                Ok(block.slice(start as usize..(start + layout.slot_size()) as usize))
            }
            (Route::Remote { .. }, None) => unreachable!("every query was answered"),
        });
        let slots = slots.collect();
        Decrypted {
            wanted: self.wanted,
            slots,
            stats: self.stats,
        }
    }
}

/// A lookup whose slots nobody has looked into.
pub(super) struct Decrypted {
    wanted: Wanted,
    slots: Vec<Result<Bytes, Error>>,
    pub(super) stats: Stats,
}

impl Decrypted {
    /// The time that this takes depends on what the slots hold, so no request may follow it.
    pub(super) fn search(self) -> Result<Retrieval, Error> {
        if let Some(error) = self.wanted.out_of_range {
            return Err(error.into());
        }
        let slots = self.slots.into_iter().collect::<Result<Vec<_>, _>>()?;
        let value = resolve(&self.wanted.locations, &slots).map_err(Error::wrong_answer)?;
        Ok(Retrieval {
            value,
            stats: self.stats,
        })
    }
}
