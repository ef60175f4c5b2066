//! Load of new TLS connections, each with one request.

use std::thread;
use std::time::Instant;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::client;
use crate::rows::{Request, Row};
use crate::servers::Server;
use crate::stage::Stage;
use crate::tls::{self, Session};

/// Makes `count` connections. Returns the microseconds from the start of each to its body's end.
/// Each client's first has no ticket to resume, and is left out.
pub fn run(stage: &Stage, server: &Server, row: &Row, count: usize) -> Vec<f64> {
    let config = tls::config(stage, row.protocol);
    let address = server.address(row.protocol);
    let body = row.body();
    let connect_in_turn = || {
        let mut ticket = None;
        let mut times = Vec::new();
        for _ in 0..count / row.connections() {
            let started = Instant::now();
            let mut session = Session::open(&config, address, ticket.as_deref());
            let received = client::get(&mut session, row.protocol, row.path, 0).unwrap();
            times.push(started.elapsed().as_secs_f64() * 1e6);
            assert!(received == body, "{address} sent a wrong body");
            if row.request == Request::AfterResumption {
                // h2o gives no new ticket to a client that has resumed.
                ticket = session.ticket().or(ticket);
                assert!(ticket.is_some(), "{address} gave no ticket");
            }
        }
        times.split_off(1)
    };
    let mut cores = CpuSet::new();
    for core in stage.cores.split(',') {
        cores.set(core.parse().unwrap()).unwrap();
    }
    stage.inside(server.setup.host, || {
        sched_setaffinity(Pid::from_raw(0), &cores).unwrap();
        thread::scope(|scope| {
            let clients: Vec<_> =
                (0..row.connections()).map(|_| scope.spawn(connect_in_turn)).collect();
            clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
        })
    })
}
