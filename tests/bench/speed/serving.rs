//! Hits and relayed misses on loopback, in CPU time for each request.

use crate::figures::{Figure, heading, in_turns, plot, save};
use crate::meter;
use crate::servers::{KINDS, Kind, NAMES, Server, Setup, Stage};
use crate::support::lab::options;
use crate::wrk::Load;

const SIZES: [&str; 3] = ["1KiB", "13KiB", "1MiB"];
const HEADS: &str = "case | Offramp | nginx | HAProxy | Varnish | best peer / Offramp | p99, us: Offramp | best peer's";

struct Case {
    label: String,
    path: String,
    objects: usize,
    is_secure: bool,
    field: Option<&'static str>,
    load_cores: &'static str,
}

impl Case {
    fn of(kind: &str, size: &str) -> Self {
        Self {
            label: size.into(),
            path: format!("/{kind}/{size}/a"),
            objects: 1,
            is_secure: false,
            field: None,
            load_cores: "1",
        }
    }

    /// Each size, and then the small ones with a field that Offramp's short way does not take.
    fn both_ways(kind: &str) -> Vec<Self> {
        let long = SIZES[..2].iter().map(|size| Self {
            label: format!("{size}, long way"),
            field: Some("X-Request-Id: 1"),
            ..Self::of(kind, size)
        });
        SIZES.map(|size| Self::of(kind, size)).into_iter().chain(long).collect()
    }

    fn paths(&self) -> Vec<String> {
        match self.objects {
            1 => vec![self.path.clone()],
            objects => (0..objects).map(|number| format!("{}{number}", self.path)).collect(),
        }
    }

    /// For each server, its CPU time for a request and its p99.
    fn measure(&self, stage: &Stage, servers: &[Server]) -> Vec<[Figure; 2]> {
        let paths = self.paths();
        let check = |server: &Server| match self.is_secure {
            true => stage.check_tls(server, &self.path),
            false => stage.check(server, &paths),
        };
        servers.iter().for_each(check);
        // What has just been stored must not be written out during a turn.
        nix::unistd::sync();
        let mut turns = 0..;
        let figures = in_turns(servers, |server| {
            let (scheme, port) = [("http", 0), ("https", 1)][usize::from(self.is_secure)];
            let url =
                format!("{scheme}://{}:{}", server.address.ip(), server.address.port() + port);
            let load = Load {
                server: url,
                path: &self.path,
                objects: self.objects,
                field: self.field,
                cores: self.load_cores,
            };
            let (asked, before) = (stage.origin_requests(), meter::cpu(server.pid));
            let outcome = load.run(&stage.lab, server.host, turns.next().unwrap() / servers.len());
            let (used, asked) =
                (meter::cpu(server.pid) - before, stage.origin_requests() - asked - 1.0);
            let is_as_meant = if self.path.starts_with("/dynamic") {
                asked >= outcome.requests
            } else {
                asked == 0.0
            };
            assert!(
                is_as_meant,
                "{:?} asked the origin {asked} times for {} requests",
                server.kind, outcome.requests
            );
            [used / outcome.requests, outcome.p99_micros]
        });
        servers.iter().for_each(check);
        figures
    }
}

/// Prints a row for each case. Returns each kind's CPU time over Offramp's, or 0 if it took no part.
fn compare(cases: &[Case], kinds: &[Kind], setup: Setup) -> Vec<(String, Vec<f64>)> {
    let mut stage = Stage::new(&options(&[]), cases.iter().flat_map(Case::paths), "1");
    let servers: Vec<Server> = kinds.iter().map(|kind| stage.start(*kind, setup)).collect();
    let row = |case: &Case| {
        let figures = case.measure(&stage, &servers);
        let cpu = KINDS.map(|kind| {
            kinds.iter().position(|other| *other == kind).map(|index| &figures[index][0])
        });
        let best = |kind: usize| {
            figures[1..]
                .iter()
                .map(|figures| &figures[kind])
                .min_by(|a, b| a.median().total_cmp(&b.median()))
                .unwrap()
        };
        let (cells, own) = (
            cpu.map(|figure| figure.map_or("-".into(), Figure::to_string)).join(" | "),
            figures[0][0].median(),
        );
        println!(
            "| {} | {cells} | {:.2} | {} | {} |",
            case.label,
            best(0).median() / own,
            figures[0][1],
            best(1)
        );
        (
            case.label.clone(),
            cpu.map(|figure| figure.map_or(0.0, |figure| figure.median() / own)).into(),
        )
    };
    cases.iter().map(row).collect()
}

fn draw(name: &str, title: &str, rows: &[(String, Vec<f64>)]) {
    save(name, &plot([title, "", "CPU time, over Offramp's"], &NAMES, rows).bars());
}

pub fn hits() {
    heading("Hits: CPU us for each request", HEADS);
    draw("hits", "Cache hits", &compare(&Case::both_ways("objects"), &KINDS, Setup::LOOPBACK));
}

pub fn sets() {
    heading("Hits on many objects: CPU us for each request", HEADS);
    let many =
        Case { label: "100,000 of 4KiB".into(), objects: 100_000, ..Case::of("objects", "4KiB") };
    let mut rows = compare(&[many], &KINDS, Setup::LOOPBACK);
    // HAProxy has no disk.
    let large = Case {
        label: "20,000 of 13KiB, 64MiB of memory".into(),
        objects: 20_000,
        ..Case::of("objects", "13KiB")
    };
    rows.extend(compare(
        &[large],
        &[Kind::Offramp, Kind::Nginx, Kind::Varnish],
        Setup { memory_mib: 64, needs_disk: true, ..Setup::LOOPBACK },
    ));
    draw("sets", "Hits on many objects", &rows);
}

pub fn tls() {
    heading("Hits over TLS: CPU us for each request", HEADS);
    // Varnish has no TLS.
    let cases = SIZES.map(|size| Case { is_secure: true, ..Case::of("objects", size) });
    draw("tls", "Hits over TLS", &compare(&cases, &KINDS[..3], Setup::LOOPBACK));
}

pub fn relay() {
    heading("Relayed misses: CPU us for each request", HEADS);
    let setup = Setup { has_peer: true, ..Setup::LOOPBACK };
    draw("relay", "Relayed misses", &compare(&Case::both_ways("dynamic"), &KINDS, setup));
}

pub fn workers() {
    heading(
        "Hits of 13KiB with nothing pinned: CPU us for each request",
        "server | one worker | two | rise",
    );
    let case = Case { load_cores: "0,1", ..Case::of("objects", "13KiB") };
    let mut stage = Stage::new(&options(&[]), case.paths(), "0,1");
    for (kind, name) in KINDS.into_iter().zip(NAMES).take(3) {
        let servers = [1, 2]
            .map(|workers| stage.start(kind, Setup { workers, cores: "0,1", ..Setup::LOOPBACK }));
        let [[one, _], [two, _]] = &case.measure(&stage, &servers)[..] else { unreachable!() };
        println!(
            "| {name} | {one} | {two} | {:.0}% |",
            (two.median() / one.median() - 1.0) * 100.0
        );
    }
}
