//! What a connection takes in a server's processes while it waits for its second request.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use crate::browser::Protocol;
use crate::figures::heading;
use crate::rows::{Row, SMALL_HIT};
use crate::servers::{Kind, Server, Setup};
use crate::stage::Stage;
use crate::support::http::Connection;
use crate::support::lab::options;
use crate::support::memory;
use crate::tls::{self, Session};
use crate::{arguments, client, curl, meter};

/// These are open before the first reading, so that what is allocated only once is left out.
const FIRST: usize = 300;
const MEASURED: usize = 2_900;
/// Time for a server to give back what it needs only during a request.
const REST: Duration = Duration::from_secs(3);

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub fn run() {
    let kinds = &arguments::given().kinds;
    let needed = (FIRST + MEASURED) * Kind::ALL.len() + 200;
    assert!(meter::open_files() >= needed, "this needs a limit of {needed} open files");
    let names = Vec::from_iter(kinds.iter().map(|kind| kind.name())).join(" | ");
    heading(
        &format!("Bytes for each of {MEASURED} idle connections"),
        &format!("protocol | {names}"),
    );
    for (label, protocol) in [
        ("HTTP/1.1", Protocol::Plain),
        ("HTTP/1.1 over TLS", Protocol::Tls),
        ("HTTP/2", Protocol::Http2),
    ] {
        let cells: Vec<String> = measure(kinds, protocol).iter().map(i64::to_string).collect();
        println!("| {label} | {} |", cells.join(" | "));
    }
}

/// The servers are new, so that none has freed memory to use again.
fn measure(kinds: &[Kind], protocol: Protocol) -> Vec<i64> {
    let row = Row { protocol, ..SMALL_HIT };
    let mut stage = Stage::new(&options(&[]), [row.path.into()], "1");
    let setup = Setup { keep_alive: 600, ..Setup::LOOPBACK };
    let start = |kind: &Kind| match kind {
        // Else a thread waits on each new connection, and the figure grows with the rate of opening.
        Kind::Varnish => stage.start_with(*kind, setup, "-p timeout_linger=0.001"),
        _ => stage.start(*kind, setup),
    };
    let servers: Vec<Server> = kinds.iter().map(start).collect();
    for server in &servers {
        curl::prime(&stage, server, &row);
    }
    let mut streams: Vec<Vec<_>> = servers.iter().map(|_| Vec::new()).collect();
    let [before, after] = [FIRST, MEASURED].map(|count| {
        for (streams, more) in streams.iter_mut().zip(open(&stage, &servers, &row, count)) {
            streams.extend(more);
        }
        thread::sleep(REST);
        Vec::from_iter(servers.iter().map(own_memory))
    });
    // A server that had closed some would have had less to keep.
    for (server, streams) in servers.iter().zip(&mut streams) {
        for stream in streams.iter_mut() {
            get(server.kind, stream, &row, 1);
        }
        server.log.expect(2 * streams.len());
    }
    // Varnish logs an HTTP/2 connection's last request only when it closes.
    drop(streams);
    servers.iter().for_each(Server::assert_fair);
    before.iter().zip(after).map(|(before, after)| (after - before) / MEASURED as i64).collect()
}

/// Opens `count` connections to each server, one after another, and sends a request on each.
fn open(stage: &Stage, servers: &[Server], row: &Row, count: usize) -> Vec<Vec<Box<dyn Stream>>> {
    let config = tls::config(stage, row.protocol);
    let open_one = |kind: Kind, address: SocketAddr| {
        let mut stream: Box<dyn Stream> = match row.protocol {
            Protocol::Plain => Box::new(Connection::to(address).0.into_inner()),
            _ => Box::new(Session::open(&config, address, None)),
        };
        get(kind, &mut stream, row, 0);
        stream
    };
    let targets: Vec<_> =
        servers.iter().map(|server| (server.kind, server.address(row.protocol))).collect();
    stage.inside(Setup::LOOPBACK.host, || {
        thread::scope(|scope| {
            let start = |(kind, address)| {
                scope.spawn(move || (0..count).map(|_| open_one(kind, address)).collect())
            };
            let clients: Vec<_> = targets.into_iter().map(start).collect();
            clients.into_iter().map(|client| client.join().unwrap()).collect()
        })
    })
}

fn get(kind: Kind, stream: &mut Box<dyn Stream>, row: &Row, earlier: u32) {
    let name = kind.name();
    match client::get(stream, row.protocol, row.path, earlier) {
        Ok(body) => assert!(body == row.body(), "{name} sent a wrong body"),
        Err(error) => panic!("{name} failed after {earlier} requests on a connection: {error}"),
    }
}

fn own_memory(server: &Server) -> i64 {
    server.processes().into_iter().map(|pid| memory(pid, "RssAnon") as i64).sum()
}
