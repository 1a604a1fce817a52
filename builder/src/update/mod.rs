//! Changes a database from a file of changes alone.
//!
//! Keys are hashed, so a few changes would touch nearly every block of the base. An update leaves the
//! base alone, and writes one small table in front of it with all changes so far. Every lookup pays
//! for that table too, so once it has grown, it is *compacted*: merged into a new base.

mod apply;
mod compact;
mod given;

use std::sync::Arc;

pub use apply::Tally;
use cbpir_core::{
    Layout,
    format::{BuiltWith, Contents, Manifest, SizingError, Table, ValueForm},
};
use cbpir_store::{Draft, Error as StoreError, History, Published, Store};
use serde::Serialize;

use self::{
    apply::{apply, since},
    compact::Compaction,
};
use crate::{
    BuildOptions, Duplicates, Input, Job, Progress, TextInput,
    access::guard_access,
    error::{Error, Result},
    guard::describe,
    job::{JobGuard, Purpose, Reporter, on_thread},
    keyed_source::Inline,
    ordered::Ordered,
    prepare::{keeping, prepare},
    preparers,
    signer::{self, Signer},
    source::Kind,
    stored::Stored,
    table::store_table,
};

/// Changes are compacted when they are more than the base divided by this. A lookup's traffic grows
/// with the square root of a table, so at that size they add about a third.
const SHARE: u64 = 32;
/// Changes of up to this size are never compacted unasked. They cost a client little to download.
const FEW_BYTES: u64 = 256 << 10;
/// Changes of up to this size get nothing prepared, which would add 32 MiB to every update.
const UNPREPARED_BYTES: u64 = 1 << 20;

/// What to do to a database.
#[derive(Clone, Debug, Default)]
pub struct Update {
    /// New values. For numbered records, each key is a number.
    pub changes: Option<Input>,
    /// The number of the first record, if `changes` are records without keys.
    pub first_record: Option<u64>,
    /// A list of keys to delete.
    pub deletions: Option<TextInput>,
    /// Merge all changes into a new base, however few they are.
    pub compact: bool,
}

/// What an update did.
#[derive(Clone, Debug, Serialize)]
pub struct Updated {
    /// The snapshot that is the newest now.
    #[serde(flatten)]
    pub newest: Published,
    /// False if there was nothing to do.
    pub published: bool,
    /// What became of the changes.
    #[serde(flatten)]
    pub tally: Tally,
    /// The number of records or keys.
    pub entries: u64,
    /// Whether it has a new base.
    pub compacted: bool,
    /// The bytes of its table of changes.
    pub changes_bytes: u64,
    /// How large that may grow before an update compacts it.
    pub changes_limit: u64,
    /// The rows or files that [`BuildOptions::skip_bad_rows`] left out.
    pub skipped: u64,
    /// What the user should know: guesses that were made, and what was left out.
    pub notes: Vec<String>,
}

/// Applies `update` to the newest snapshot, and publishes the result directly after that. If another
/// comes between, it is applied to that one.
///
/// The database keeps its key rule and the options that it was built with. Sizes and preparations
/// among `options` replace those, which takes a compaction.
pub async fn update(
    store: &Store,
    update: Update,
    options: &BuildOptions,
    progress: impl Fn(Progress) + Send + Sync + 'static,
) -> Result<Updated> {
    let mut draft = Draft::begin(store, || progress(Progress::WAITING)).await?;
    let outcome = run(&mut draft, update, options, Box::new(progress)).await;
    draft.end().await;
    outcome
}

/// A database's newest snapshot at one moment.
struct Newest {
    history: History,
    published: Published,
    stored: Stored,
}

impl Newest {
    async fn read(store: &Store, options: &BuildOptions) -> Result<Self> {
        let history = store.history(options.database).await?;
        let published = history.newest().await?;
        let published = published.ok_or(Error::NoDatabase(options.database))?;
        let manifest = store.snapshot(published.snapshot).await?.manifest;
        Ok(Self {
            history,
            published,
            stored: Stored::new(store, manifest),
        })
    }

    /// Fails unless the keys are those that it was made with, and the `signer` may sign on top of it.
    /// Returns the number that a rollback from it returns to.
    fn check_keys(
        &self,
        given: &BuildOptions,
        has_input: bool,
        signer: Option<&Signer>,
    ) -> Result<u64> {
        let built_with = self.stored.manifest.options();
        let seal = given.sealer.as_ref().map(|sealer| sealer.id());
        let own = signer.map(|signer| signer.accept_newest(self.published).ok_or(signer));
        let fault = match (built_with.seal, seal, built_with.has_proofs, own) {
            (Some(_), None, ..) if has_input => "this database is sealed; pass --seal".into(),
            (None, Some(_), ..) => {
                "this database is not sealed, and only a build can seal it".into()
            }
            (Some(own), Some(given), ..) if own != given => {
                "this database is sealed with another key, and only a build can change that".into()
            }
            (.., true, None) => "this database is signed; pass --sign".into(),
            (.., false, Some(_)) => {
                "this database is not signed, and only a build can sign it".into()
            }
            (.., Some(Err(signer))) => format!(
                "{}. If you know from elsewhere which snapshot is right, name it with --parent",
                signer.mismatch()
            ),
            (.., Some(Ok(own))) => return Ok(own.undo),
            (.., None) => return Ok(self.published.undo),
        };
        Err(Error::Usage(format!("nothing was published: {fault}")))
    }

    /// How changes to it must be read.
    fn reading(&self) -> (Kind, Option<ValueForm>) {
        let manifest = &self.stored.manifest;
        ((*manifest.contents()).into(), manifest.options().values)
    }

    /// The `given` options with the database's own rules, unless they or the `changes` contradict those.
    fn reading_options(
        &self,
        given: &BuildOptions,
        changes: Option<&Input>,
    ) -> Result<BuildOptions> {
        let (kind, form) = self.reading();
        let ignores_case = matches!(kind, Kind::Keyed { key_rule } if key_rule.ignore_case);
        let (are_rows, are_joined) = form.map(|it| (it.are_rows, it.are_joined)).unzip();
        let (has, advice) = match (given.duplicates, are_joined) {
            _ if given.ignore_case && !ignores_case => (describe(kind), "leave out --ignore-case"),
            _ if given.list_keys && !self.stored.lists_keys() => {
                ("no key list".into(), "leave out --list-keys")
            }
            _ if are_rows == Some(false) && changes.is_some_and(Input::gives_whole_rows) => (
                "values that are not whole rows".into(),
                "name the column with --value",
            ),
            (Duplicates::First | Duplicates::Last, Some(true)) => (
                "an array of values for each key".into(),
                "leave out --duplicates",
            ),
            (Duplicates::All, Some(false)) => (
                "one value for each key".into(),
                "pass --duplicates first or last",
            ),
            (asked, _) => {
                return Ok(BuildOptions {
                    duplicates: match are_joined {
                        Some(true) => Duplicates::All,
                        _ => asked,
                    },
                    // Messages name keys, whether or not those are published.
                    list_keys: true,
                    ..given.clone()
                });
            }
        };
        Err(Error::Usage(format!(
            "snapshot {} has {has}, and only a build can change that; {advice}",
            self.published.number
        )))
    }
}

/// A snapshot that is stored, and not published yet.
struct Next {
    manifest: Manifest,
    tally: Tally,
    compacted: bool,
}

async fn run(
    draft: &mut Draft,
    update: Update,
    options: &BuildOptions,
    progress: Reporter,
) -> Result<Updated> {
    let mut signer =
        Signer::open(draft, options.signing.as_ref(), options.database, &progress).await?;
    let mut newest = Newest::read(draft.store(), options).await?;
    let has_input = update.changes.is_some() || update.deletions.is_some();
    let mut undo = newest.check_keys(options, has_input, signer.as_ref())?;
    let deletions = update.deletions.clone().map(Input::Text);
    for input in update.changes.iter().chain(&deletions) {
        guard_access(draft, input).await?;
    }
    let reading_options = newest.reading_options(options, update.changes.as_ref())?;
    let JobGuard(job) = &JobGuard::start(draft, &reading_options, Purpose::Update, progress)?;
    let (reading, must_compact) = (newest.reading(), update.compact);
    let (reader, entries) = (job.clone(), newest.stored.manifest.entries());
    let given = on_thread(move || given::read(&reader, reading.0, entries, &update)).await?;
    let mut work = Work {
        job: job.clone(),
        given: Arc::new(given),
        must_compact,
        head_start: None,
    };
    loop {
        let next = work.next_after(draft, &newest.stored).await?;
        // A signature is renewed even if nothing has changed.
        let is_new = next.compacted || next.tally.has_effect() || signer.is_some();
        let mut published = newest.published;
        if is_new {
            let snapshot = draft.put_manifest(&next.manifest).await?;
            published = newest
                .history
                .next(snapshot, next.manifest.options().seal.is_some());
            // A compaction or a renewal alone is nothing that a rollback should undo.
            if !next.tally.has_effect() {
                published.undo = undo;
            }
            match signer::publish(draft, &newest.history, published, signer.as_mut()).await {
                Err(Error::Store(StoreError::Overtaken)) => {
                    newest = Newest::read(draft.store(), options).await?;
                    undo = newest.check_keys(options, has_input, signer.as_ref())?;
                    if newest.reading() == reading {
                        continue;
                    }
                    let message = "a build has changed how this database's keys or values are read, so nothing was published; try again";
                    return Err(Error::Usage(message.into()));
                }
                outcome => published = outcome?,
            }
        }
        let finished = signer.as_ref().and_then(Signer::finished);
        return Ok(Updated {
            newest: published,
            published: is_new,
            tally: next.tally,
            entries: next.manifest.entries(),
            compacted: next.compacted,
            changes_bytes: next.manifest.changes_bytes(),
            changes_limit: changes_limit(next.manifest.base()),
            skipped: job.skipped(),
            notes: finished.into_iter().chain(job.notes.take()).collect(),
        });
    }
}

fn changes_limit(base: &Table) -> u64 {
    FEW_BYTES.max(base.layout.bytes() / SHARE)
}

/// What stays the same when an update starts again.
struct Work {
    job: Arc<Job>,
    given: Arc<Ordered>,
    must_compact: bool,
    head_start: Option<HeadStart>,
}

/// A compaction that was overtaken. It takes long, so if it started afresh, small updates would
/// overtake it for ever. Their changes are put in front of its new base instead.
struct HeadStart {
    from: Stored,
    compacted: Stored,
    tally: Tally,
}

impl Work {
    async fn next_after(&mut self, draft: &Draft, newest: &Stored) -> Result<Next> {
        if let Some(start) = &self.head_start {
            let (job, given) = (self.job.clone(), self.given.clone());
            let (from, to) = (start.from.clone(), newest.clone());
            if let Some(others) = on_thread(move || since(&job, &from, &to, &given)).await? {
                let next = self
                    .lay(draft, others.into(), &start.compacted, false)
                    .await?;
                return Ok(Next {
                    tally: start.tally,
                    compacted: true,
                    ..next
                });
            }
        }
        let next = self
            .lay(draft, self.given.clone(), newest, self.must_compact)
            .await?;
        self.head_start = next.compacted.then(|| HeadStart {
            from: newest.clone(),
            compacted: Stored::new(draft.store(), next.manifest.clone()),
            tally: next.tally,
        });
        Ok(next)
    }

    /// Lays `changes` over `stored`, and stores the one table that this needs.
    async fn lay(
        &self,
        draft: &Draft,
        changes: Arc<Ordered>,
        stored: &Stored,
        must_compact: bool,
    ) -> Result<Next> {
        let (job, old) = (&self.job, &stored.manifest);
        let (applier, applied_to) = (job.clone(), stored.clone());
        let (changes, tally) = on_thread(move || apply(&applier, &applied_to, &changes)).await?;
        let with_added = old.entries().saturating_add(tally.added);
        let entries = with_added.saturating_sub(tally.deleted);
        let contents = Kind::from(*old.contents()).with_count(entries);
        let before = keeping(old.options(), Some(old.base()));
        let options = overridden(&before, &job.options);
        let compacted = options != before
            || (must_compact && changes.count() > 0)
            || (tally.has_effect() && changes.bytes() > changes_limit(old.base()));
        let tables = if compacted {
            let compaction = Compaction {
                job: job.clone(),
                stored: stored.clone(),
                changes,
                contents,
                options: options.clone(),
            };
            let (mut base, _) = store_table(draft, move |out| compaction.pack(out)).await?;
            let same = Some(old.base()).filter(|old| old.reused().id == base.id);
            prepare(draft, job, &options, &mut base, same).await?;
            vec![base]
        } else if tally.has_effect() {
            if matches!(contents, Contents::Keyed { .. }) {
                check_room(&changes, &options, old.layout())?;
            }
            let (options, lists_keys) = (for_changes(&options, &changes), stored.lists_keys());
            let packing = options.clone();
            let pack = move |out: &_| changes.pack(&Inline, &packing, lists_keys, out);
            let (mut table, _) = store_table(draft, pack).await?;
            prepare(draft, job, &options, &mut table, None).await?;
            vec![table, old.base().reused()]
        } else {
            old.tables().to_vec()
        };
        Ok(Next {
            manifest: Manifest::new(contents, options, tables)?,
            tally,
            compacted,
        })
    }
}

/// A database's options, with those that are `given` in their place.
fn overridden(before: &BuiltWith, given: &BuildOptions) -> BuiltWith {
    let mut options = before.clone();
    options.slot_size = given.slot_size.or(before.slot_size);
    options.block_slots = given.block_slots.or(before.block_slots);
    options.prepare.extend(given.prepare.clone());
    options
}

/// How to build a table of `changes`. Clients would have to download what is prepared for it after
/// every update, so it gets only what a base gets unasked, and only once that pays.
fn for_changes(base: &BuiltWith, changes: &Ordered) -> BuiltWith {
    let mut options = BuiltWith {
        has_proofs: base.has_proofs,
        ..BuiltWith::default()
    };
    for (_, preparer) in preparers() {
        let is_turned_off = base.prepare.get(preparer.noun()) == Some(&false);
        if is_turned_off || changes.bytes() <= UNPREPARED_BYTES {
            options.prepare.insert(preparer.noun().into(), false);
        }
    }
    options
}

/// Fails on a value that a later compaction would find no room for.
fn check_room(changes: &Ordered, options: &BuiltWith, base: &Layout) -> Result<()> {
    let overhead = base.slot_size() - options.room(base);
    let needed = (changes.largest_cluster() + overhead).next_multiple_of(Layout::SLOT_ALIGN);
    match options.slot_size {
        Some(given) if given < needed => Err(SizingError::SlotTooSmall { given, needed }.into()),
        _ => Ok(()),
    }
}
