//! What a second worker adds to the cost of a hit.

use crate::figures::heading;
use crate::rows::{Row, SMALL_HIT};
use crate::servers::{Kind, Server, Setup};
use crate::stage::Stage;
use crate::support::lab::options;
use crate::{arguments, turns};

const ROW: Row = Row { label: "HTTP/1.1 hit, 13 KiB", path: "/objects/13KiB/a", ..SMALL_HIT };
const CORES: &str = "0,1";

pub fn run() {
    heading(
        "Hits of 13KiB with nothing pinned: CPU us for each request",
        "server | one worker | two | rise",
    );
    let mut stage = Stage::new(&options(&[]), [ROW.path.into()], CORES);
    for &kind in &arguments::given().kinds {
        // It has a thread for each request, and no workers to count.
        if kind == Kind::Varnish {
            println!("| {} | - | - | - |", kind.name());
            continue;
        }
        let servers = [1, 2]
            .map(|workers| stage.start(kind, Setup { workers, cores: CORES, ..Setup::LOOPBACK }));
        let costs = turns::measure(&stage, &ROW, &servers.each_ref());
        servers.iter().for_each(Server::assert_fair);
        let [one, two] = [&costs[0].cpu, &costs[1].cpu];
        let rise = (two.median() / one.median() - 1.0) * 100.0;
        println!("| {} | {one} | {two} | {rise:.0}% |", kind.name());
    }
}
