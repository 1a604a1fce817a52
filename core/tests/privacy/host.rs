//! A host that records what the client does, and lets a test tamper with what comes back.

use std::{
    any::type_name,
    cell::{Cell, RefCell},
    collections::HashMap,
    future::poll_fn,
    rc::Rc,
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use cbpir_core::{
    Hash, Mode, RandomId,
    format::Blob,
    keys::PublicKey,
    lookup::*,
    schemes::cbcpir::{Params, Variant},
};
use futures_executor::block_on;

use crate::{database::Database, heap, operator::Operator};

/// One thing that the client did.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    Sent {
        request: Request,
        reply_bytes: usize,
    },
    Slept(Duration),
    Disconnected,
    MadeQueries,
    Decrypted,
    SearchedSlots,
}

impl Event {
    pub(crate) fn request(&self) -> Option<&Request> {
        match self {
            Self::Sent { request, .. } => Some(request),
            _ => None,
        }
    }

    /// Whether it is a request of a retrieval, and not for Info or a download.
    pub(crate) fn is_exchange(&self) -> bool {
        let is_exchange =
            |path: &str| path.starts_with("v1/retrieve") || path.starts_with("v1/sessions");
        self.request()
            .is_some_and(|request| is_exchange(&request.path))
    }

    /// The event without what is drawn at random: the bytes of a query, and ids.
    pub(crate) fn outline(&self) -> String {
        let Self::Sent {
            request,
            reply_bytes,
        } = self
        else {
            return format!("{self:?}");
        };
        let path: Vec<_> = request
            .path
            .split('/')
            .map(|word| if word.len() == 32 { "*" } else { word })
            .collect();
        let headers = request
            .headers
            .iter()
            .filter(|(name, _)| *name != "cbpir-affinity");
        let (to, method, sent) = (
            request.to,
            request.method,
            request.body.as_ref().map(Bytes::len),
        );
        format!(
            "{to:?} {method:?} {} {:?} {sent:?} {reply_bytes}",
            path.join("/"),
            headers.collect::<Vec<_>>()
        )
    }
}

type Tamper = Box<dyn FnMut(&Request, Reply) -> Result<Reply, Fault>>;
type Cache = Rc<RefCell<HashMap<Hash, Bytes>>>;

pub(crate) struct Recorder {
    pub(crate) operators: [RefCell<Operator>; 2],
    pub(crate) addresses: [Address; 2],
    pub(crate) clock: Cell<Duration>,
    /// How far each request moves the clock.
    pub(crate) latency: Cell<Duration>,
    pub(crate) progress: RefCell<Vec<Progress>>,
    /// The bytes that this thread allocated in each step that decrypted.
    pub(crate) decrypting_bytes: RefCell<Vec<usize>>,
    /// Clients of one user share these.
    pub(crate) marks: Rc<RefCell<Vec<String>>>,
    tamper: RefCell<Tamper>,
    events: RefCell<Vec<Event>>,
    cache: Cache,
}

impl Recorder {
    pub(crate) fn new(operator: impl Fn() -> Operator) -> Self {
        let address = |host: &str| Address {
            url: format!("https://{host}/"),
            host: host.into(),
            port: 443,
            is_encrypted: true,
            is_loopback: false,
        };
        Self {
            operators: [operator(), operator()].map(RefCell::new),
            addresses: ["one.example", "other.example"].map(address),
            clock: Cell::default(),
            latency: Cell::default(),
            progress: RefCell::default(),
            decrypting_bytes: RefCell::default(),
            tamper: RefCell::new(Box::new(|_, reply| Ok(reply))),
            marks: Rc::default(),
            events: RefCell::default(),
            cache: Cache::default(),
        }
    }

    pub(crate) fn connect(self, options: Options) -> Result<Client, Error> {
        block_on(Reader::connect(Link {
            host: self,
            options,
        }))
        .map(Client)
    }

    fn record(&self, event: Event) {
        self.events.borrow_mut().push(event);
    }
}

/// A connected reader, with calls that block.
pub(crate) struct Client(pub(crate) Reader<Recorder>);

impl Client {
    pub(crate) fn of(database: &Database, mode: Mode) -> Self {
        Recorder::new(|| Operator::serving(database))
            .connect(options(mode))
            .unwrap()
    }

    pub(crate) fn host(&self) -> &Recorder {
        &self.0.link().host
    }

    pub(crate) fn tamper(
        &self,
        tamper: impl FnMut(&Request, Reply) -> Result<Reply, Fault> + 'static,
    ) {
        *self.host().tamper.borrow_mut() = Box::new(tamper);
    }

    pub(crate) fn look_up(&self, targets: &[Target]) -> Vec<Result<Option<Vec<u8>>, Error>> {
        match block_on(self.0.look_up(targets)) {
            Ok(outcomes) => outcomes
                .into_iter()
                .map(|outcome| Ok(outcome?.value))
                .collect(),
            Err(error) => vec![Err(error); targets.len()],
        }
    }

    pub(crate) fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        self.look_up(&keys(&[key])).remove(0)
    }

    pub(crate) fn get_index(&self, index: u64) -> Result<Option<Vec<u8>>, Error> {
        self.look_up(&[Target::Index(index)]).remove(0)
    }

    /// What has happened since the last call.
    pub(crate) fn events(&self) -> Vec<Event> {
        self.host().events.take()
    }

    pub(crate) fn outline(&self) -> Vec<String> {
        self.events().iter().map(Event::outline).collect()
    }

    /// The bodies that carried queries since the last call.
    pub(crate) fn queries(&self) -> Vec<Bytes> {
        let events = self.events();
        let requests = events.iter().filter_map(Event::request);
        let with_queries = requests
            .filter(|request| request.path.contains("retrieve") || request.path.contains("rounds"));
        with_queries
            .filter_map(|request| request.body.clone())
            .collect()
    }
}

pub(crate) fn keys(keys: &[&str]) -> Vec<Target> {
    keys.iter().map(|&key| Target::Key(key.into())).collect()
}

pub(crate) fn options(mode: Mode) -> Options {
    Options {
        mode,
        ..Options::default()
    }
}

pub(crate) fn small_code() -> Params {
    "p32:n=12,k=6,s=3,v=1".parse().unwrap()
}

pub(crate) fn two_operators() -> Mode {
    let mask = cbpir_core::Operator::new("https://other.example");
    Mode::CbcpirTwoOperators {
        params: small_code(),
        mask,
    }
}

/// Every private mode that sends queries.
pub(crate) fn querying_modes() -> Vec<Mode> {
    let private = Mode::each_scheme(small_code())
        .into_iter()
        .filter(Mode::is_private);
    private.chain([two_operators()]).collect()
}

/// Every mode but batches, which need tables of their own. Those that leak their queries keep the other rules
/// all the same.
pub(crate) fn all_modes() -> Vec<Mode> {
    let amortized = Mode::CbcpirAmortizedLeakingIndex {
        params: small_code(),
        variant: Variant::Scrambled,
    };
    [
        Mode::each_scheme(small_code()),
        vec![Mode::Download, Mode::Auto, two_operators(), amortized],
    ]
    .concat()
}

impl Host for Recorder {
    type Draft = MemoryDraft;

    fn address(&self, party: Party) -> &Address {
        &self.addresses[party as usize]
    }

    async fn send(&self, request: &Request) -> Result<Reply, Fault> {
        // Like a real request, it lets the others that are under way go on.
        let mut has_yielded = false;
        poll_fn(|context| match std::mem::replace(&mut has_yielded, true) {
            true => Poll::Ready(()),
            false => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
        })
        .await;
        self.clock.set(self.now() + self.latency.get());
        let reply = self.operators[request.to as usize]
            .borrow_mut()
            .reply(request);
        let reply = self.tamper.borrow_mut()(request, reply);
        let reply_bytes = reply.as_ref().map_or(0, |reply| reply.body.len());
        self.record(Event::Sent {
            request: request.clone(),
            reply_bytes,
        });
        reply
    }

    fn send_unawaited(&self, request: Request) {
        self.record(Event::Sent {
            request,
            reply_bytes: 0,
        });
    }

    async fn disconnect(&self) {
        self.record(Event::Disconnected);
    }

    fn now(&self) -> Duration {
        self.clock.get()
    }

    fn unix_time(&self) -> u64 {
        self.now().as_secs()
    }

    async fn marks(&self, _: &PublicKey) -> Result<Vec<String>, Error> {
        Ok(self.marks.borrow().clone())
    }

    async fn replace_marks(&self, _: &PublicKey, new: &str, old: &[String]) -> Result<(), Error> {
        self.marks.borrow_mut().push(new.into());
        self.marks.borrow_mut().retain(|mark| !old.contains(mark));
        Ok(())
    }

    async fn sleep(&self, time: Duration) {
        self.clock.set(self.now() + time);
        self.record(Event::Slept(time));
    }

    /// Tells the steps of a lookup apart by the type that each gives.
    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let steps = [
            ("::Asked", Event::MadeQueries),
            ("::Decrypted", Event::Decrypted),
            ("::Retrieval", Event::SearchedSlots),
        ];
        let step = steps
            .into_iter()
            .find_map(|(name, event)| type_name::<T>().contains(name).then_some(event));
        let before = heap::allocated();
        let outcome = work();
        if step == Some(Event::Decrypted) {
            let bytes = heap::allocated() - before;
            self.decrypting_bytes.borrow_mut().push(bytes);
        }
        self.events.borrow_mut().extend(step);
        Ok(outcome)
    }

    fn report(&self, progress: Progress) {
        self.progress.borrow_mut().push(progress);
    }

    fn has_blob(&self, _store: RandomId, blob: &Blob) -> bool {
        self.cache.borrow().contains_key(&blob.hash)
    }

    async fn read_blob(&self, _store: RandomId, blob: &Blob) -> Result<Option<Bytes>, Error> {
        Ok(self.cache.borrow().get(&blob.hash).cloned())
    }

    async fn draft_blob(&self, _store: RandomId, blob: &Blob) -> Result<MemoryDraft, Error> {
        Ok(MemoryDraft {
            hash: blob.hash,
            bytes: Vec::new(),
            cache: self.cache.clone(),
        })
    }

    fn keep_only(&self, _store: RandomId, served: &[Hash]) {
        self.cache
            .borrow_mut()
            .retain(|hash, _| served.contains(hash));
    }
}

pub(crate) struct MemoryDraft {
    hash: Hash,
    bytes: Vec<u8>,
    cache: Cache,
}

impl Draft for MemoryDraft {
    fn length(&self) -> Result<u64, Error> {
        Ok(self.bytes.len() as u64)
    }

    fn append(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn contents(&self) -> Result<Bytes, Error> {
        Ok(self.bytes.clone().into())
    }

    fn clear(&mut self) -> Result<(), Error> {
        self.bytes.clear();
        Ok(())
    }

    fn keep(self) -> Result<(), Error> {
        self.cache.borrow_mut().insert(self.hash, self.bytes.into());
        Ok(())
    }
}
