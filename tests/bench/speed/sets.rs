//! Hits among many objects. The load is wrk's, since h2load sends the same list on each connection.

use crate::browser::Protocol;
use crate::comparison::Comparison;
use crate::figures::in_turns;
use crate::servers::{Kind, Server, Setup};
use crate::stage::Stage;
use crate::support::lab::options;
use crate::turns::Cost;
use crate::wrk::Load;
use crate::{arguments, meter};

const TITLE: &str = "Hits on many objects";
const CHECKERS: usize = 8;

struct Set {
    label: &'static str,
    /// Each object has its number after this.
    prefix: &'static str,
    objects: usize,
    setup: Setup,
}

const SETS: [Set; 2] = [
    Set {
        label: "100,000 of 4KiB",
        prefix: "/objects/4KiB/a",
        objects: 100_000,
        setup: Setup { memory_mib: 1024, ..Setup::LOOPBACK },
    },
    Set {
        label: "20,000 of 13KiB, 64MiB of memory",
        prefix: "/objects/13KiB/a",
        objects: 20_000,
        setup: Setup { memory_mib: 64, needs_disk: true, ..Setup::LOOPBACK },
    },
];

pub fn run() {
    let kinds = &arguments::given().kinds;
    let mut comparison = Comparison::start(TITLE, kinds);
    for set in &SETS {
        let paths: Vec<_> =
            (0..set.objects).map(|number| format!("{}{number}", set.prefix)).collect();
        let mut stage = Stage::new(&options(&[]), paths.clone(), "1");
        // HAProxy has no disk.
        let suited = kinds.iter().filter(|kind| **kind != Kind::HaProxy || !set.setup.needs_disk);
        let servers: Vec<Server> = suited.map(|kind| stage.start(*kind, set.setup)).collect();
        servers.iter().for_each(|server| check(&stage, server, &paths));
        // What has just been stored must not be written out during a turn.
        nix::unistd::sync();
        let costs = set.measure(&stage, &servers);
        servers.iter().for_each(|server| check(&stage, server, &paths));
        servers.iter().for_each(Server::assert_fair);
        comparison.add(set.label, set.label, &Vec::from_iter(&servers), &costs);
    }
    if *kinds == Kind::ALL {
        comparison.draw("sets", TITLE);
    }
}

impl Set {
    fn measure(&self, stage: &Stage, servers: &[Server]) -> Vec<Cost> {
        let mut turns = 0..;
        let figures = in_turns(servers, |server| {
            let load = Load {
                server: server.address(Protocol::Plain),
                path: self.prefix,
                objects: self.objects,
                fields: &Protocol::Plain.fields(),
            };
            let round = turns.next().unwrap() / servers.len();
            let clock = meter::Clock::start(server.processes());
            let (asked, outcome) =
                stage.origin_requests(|| load.run(stage, server.setup.host, round));
            let cpu = clock.once_quiet();
            assert_eq!(asked, 0, "{} asked the origin", server.kind.name());
            server.log.expect(outcome.requests as usize);
            server.log.consume();
            [cpu / outcome.requests, outcome.p99_micros]
        });
        figures.into_iter().map(|[cpu, p99]| Cost { cpu, p99 }).collect()
    }
}

/// Gets each object through `server`, and checks every byte.
fn check(stage: &Stage, server: &Server, paths: &[String]) {
    let fields = &Protocol::Plain.fields().join("\n");
    std::thread::scope(|scope| {
        for share in paths.chunks(paths.len().div_ceil(CHECKERS)) {
            let mut connection = stage.connect(server.setup.host, server.address(Protocol::Plain));
            scope.spawn(move || {
                for path in share {
                    connection.get_with(path, fields).intact(path);
                }
            });
        }
    });
    server.log.expect(paths.len());
    server.log.consume();
}
