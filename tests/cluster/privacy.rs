//! What an operator sees of `cbpir get` on a real socket.

use std::{
    io::{self, Read},
    net::{Shutdown, TcpListener, TcpStream},
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
};

use cbpir_core::format::random_record;

use crate::harness::{Process, Site, wait_until};

/// What has passed a relay in front of a server.
#[derive(Default)]
struct Wire {
    opened: AtomicU64,
    closed: AtomicU64,
    /// The bytes that clients sent, on the connections that they have closed.
    sent: AtomicU64,
}

impl Wire {
    /// Starts a relay to `server`, and returns its URL too.
    fn to(server: &Process) -> (Arc<Self>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (wire, address) = (Arc::<Self>::default(), server.address().to_owned());
        let shared = wire.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                shared
                    .clone()
                    .relay(client, TcpStream::connect(&address).unwrap());
            }
        });
        (wire, url)
    }

    fn relay(self: Arc<Self>, client: TcpStream, server: TcpStream) {
        self.opened.fetch_add(1, SeqCst);
        let (mut from, mut to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
        thread::spawn(move || io::copy(&mut from, &mut to));
        thread::spawn(move || {
            let sent = io::copy(&mut &client, &mut &server).unwrap_or(0);
            self.sent.fetch_add(sent, SeqCst);
            self.closed.fetch_add(1, SeqCst);
            server.shutdown(Shutdown::Both)
        });
    }

    fn is_quiet(&self) -> bool {
        self.closed.load(SeqCst) == self.opened.load(SeqCst)
    }
}

#[test]
fn the_connection_closes_while_the_value_still_waits_for_its_reader() {
    // No pipe holds a value this large.
    const SIZE: u64 = 300_000;
    let site = Site::with_records(&format!("--random {} --record-size {SIZE}", 2 * SIZE));
    let server = site.serve("", &[]);
    let (wire, url) = Wire::to(&server);
    let mut get = site.command(&format!("get --url {url} --index 1"));
    let mut get = get.stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut value) = (get.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut value).unwrap();
    wait_until("the client has hung up", || wire.is_quiet());
    assert!(get.try_wait().unwrap().is_none());
    output.read_to_end(&mut value).unwrap();
    assert!(get.wait().unwrap().success() && value == random_record(1, 1, SIZE));
}

#[test]
fn an_index_out_of_range_sends_as_much_as_one_in_range() {
    let site = Site::with_records("--random 64000 --record-size 1000");
    let server = site.serve("", &[]);
    let (wire, url) = Wire::to(&server);
    let [inside, outside] = [(63, 0), (64, 2)].map(|(index, code)| {
        let ran = site.run(&format!("get --url {url} --index {index}"));
        assert_eq!(ran.0.status.code(), Some(code), "{}", ran.stderr());
        wait_until("the client has hung up", || wire.is_quiet());
        wire.sent.swap(0, SeqCst)
    });
    assert!(
        inside == outside && inside > 10_000,
        "{inside} and {outside}"
    );
}
