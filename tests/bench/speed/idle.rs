//! What a connection takes in the process while it waits for its second request.

use std::net::TcpStream;
use std::time::Duration;

use crate::figures::heading;
use crate::meter;
use crate::servers::{KINDS, NAMES, Setup, Stage};
use crate::support::http::{Connection, get_request};
use crate::support::lab::options;
use crate::support::memory;

const PATH: &str = "/objects/1KiB/a";

pub fn run() {
    // nginx closes idle connections when it is near its limit.
    let count = 50_000.min(meter::open_files() / 10 * 9);
    heading(
        &format!("{count} idle connections, with a limit of {} open files", meter::open_files()),
        "server | bytes for each | still served afterwards",
    );
    for (kind, name) in KINDS.into_iter().zip(NAMES) {
        let mut stage = Stage::new(&options(&[]), [PATH.into()], "1");
        stage.lab.shell("dc", "echo 10000 65535 > /proc/sys/net/ipv4/ip_local_port_range");
        let server = stage.start(kind, Setup::LOOPBACK);
        stage.check(&server, &[PATH.into()]);
        let settled = || {
            std::thread::sleep(Duration::from_secs(1));
            meter::family(server.pid).into_iter().map(|pid| memory(pid, "RssAnon")).sum::<u64>()
        };
        let open = |_| {
            let mut connection = Connection::to(server.address);
            connection.get(PATH).intact(PATH);
            connection.0.into_inner()
        };
        let before = settled();
        let streams: Vec<TcpStream> =
            stage.lab.namespace("dc").unwrap().run(|| (0..count).map(open).collect()).unwrap();
        let each = settled().saturating_sub(before) / count as u64;
        let is_served = |stream: TcpStream| {
            Connection::new(stream)
                .send(get_request(PATH, ""))
                .read()
                .is_ok_and(|response| response.status() == 200)
        };
        println!(
            "| {name} | {each} | {} |",
            streams.into_iter().map(is_served).filter(|is_served| *is_served).count()
        );
    }
}
