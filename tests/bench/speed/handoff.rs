//! Handoffs from `east` to the agent, beside relays over the same links.

use std::net::SocketAddr;
use std::time::Instant;

use aya::sys::{Stats, enable_stats};

use crate::browser::Protocol;
use crate::figures::{Figure, heading, in_turns, plot, save, short};
use crate::meter;
use crate::servers::{Kind, Setup};
use crate::stage::Stage;
use crate::support::http::get_request;
use crate::support::lab::options;
use crate::support::wait_until;
use crate::wrk::Load;

const SIZES: [&str; 7] = ["1KB", "2KB", "4KB", "13KB", "64KB", "256KB", "1MB"];
const LARGE: &str = "/objects/20MB/held";

/// One way to get an object from `east`.
struct Way {
    name: &'static str,
    address: SocketAddr,
    /// The process at the entry.
    pid: u32,
    /// The last part of its paths.
    leaf: &'static str,
}

impl Way {
    fn path(&self, size: &str) -> String {
        format!("/dynamic/{size}/{}", self.leaf)
    }
}

/// A handoff, Offramp's own relay, and nginx's.
fn stage() -> (Stage, [Way; 3]) {
    let options = options(&[
        "forwarding.threshold=1000000000",
        "forwarding.min_size=0",
        "north:forwarding.threshold=0",
        "site.rule=[{ paths = '*/relay', threshold = 0 }]",
    ]);
    let paths = SIZES
        .iter()
        .chain(&["20MB"])
        .flat_map(|size| ["handoff", "relay"].map(|leaf| format!("/dynamic/{size}/{leaf}")));
    let mut stage = Stage::new(&options, paths.chain([LARGE.into()]), "0,1");
    stage.lab.start_nodes(&options).unwrap();
    let (ip, pid) = (stage.lab.service("east", false), stage.lab.pid("east"));
    let setup = Setup { host: "east", ip, cores: "0,1", has_log: false, ..Setup::LOOPBACK };
    let nginx = stage.start(Kind::Nginx, setup);
    let own = |name: &'static str, leaf: &'static str| Way {
        name,
        address: SocketAddr::new(ip, 80),
        pid,
        leaf,
    };
    (
        stage,
        [
            own("handoff", "handoff"),
            own("relay", "relay"),
            Way {
                name: "nginx",
                address: nginx.address(Protocol::Plain),
                pid: nginx.pids[0],
                leaf: "relay",
            },
        ],
    )
}

/// Gets an object on a new connection. Returns the microseconds until its head, and until its end.
fn download(stage: &Stage, to: SocketAddr, path: &str, is_handoff: bool) -> [f64; 2] {
    let mut connection = stage.connect("client", to);
    let started = Instant::now();
    let head = connection.send(get_request(path, "")).read_head().unwrap();
    let first = started.elapsed();
    let (response, last) = (connection.read_body(head).unwrap(), started.elapsed());
    assert_eq!(response.intact(path).ends_with("handoff"), is_handoff, "{path}");
    [first, last].map(|took| took.as_secs_f64() * 1e6)
}

fn handoffs(stage: &Stage) -> f64 {
    stage.lab.status("east")["requests"]["handoff"].as_f64().unwrap()
}

pub fn cost() {
    let (stage, ways) = stage();
    heading(
        "One download: the busiest backbone link's bytes",
        "body | handoff | relay | handoff / body",
    );
    for size in SIZES.iter().chain(&["20MB"]) {
        let figures = in_turns(&ways[..2], |way| {
            // One at a time, so that no two share a packet.
            let once = |_| {
                stage.lab.busiest_link(|| {
                    _ = download(&stage, way.address, &way.path(size), way.leaf == "handoff")
                }) as f64
            };
            [(0..5).map(once).sum::<f64>() / 5.0]
        });
        let share = figures[0][0].median()
            / offramp_netns::content::Content::at(&ways[0].path(size)).unwrap().size as f64;
        println!("| {size} | {} | {} | {}% |", figures[0][0], figures[1][0], short(share * 100.0));
    }

    heading(
        "20MB: CPU us for each download",
        "way | the entry's process | its eBPF | both | the whole machine",
    );
    let _counting = enable_stats(Stats::RunTime).unwrap();
    let figures = in_turns(&ways, |way| {
        let used = || [meter::cpu(way.pid), meter::ebpf(way.pid), meter::machine()];
        let before = used();
        (0..10).for_each(|_| {
            _ = download(&stage, way.address, &way.path("20MB"), way.leaf == "handoff")
        });
        stage.lab.assert_settles();
        let [process, ebpf, machine] =
            std::array::from_fn(|kind| (used()[kind] - before[kind]) / 10.0);
        [process, ebpf, process + ebpf, machine]
    });
    for (way, [process, ebpf, both, machine]) in ways.iter().zip(&figures) {
        println!("| {} | {process} | {ebpf} | {both} | {machine} |", way.name);
    }
    println!(
        "\nThe handoff over the cheaper relay: {:.3}",
        figures[0][2].median() / figures[1][2].median().min(figures[2][2].median())
    );
}

fn typical(count: usize, once: impl Fn() -> f64) -> [f64; 1] {
    [Figure::from_iter((0..count).map(|_| once())).median()]
}

pub fn delay() {
    let (stage, ways) = stage();
    let lab = &stage.lab;
    lab.store("north", LARGE);
    let addresses = ["east", "north"].map(|border| SocketAddr::new(lab.service(border, false), 80));
    let first_bytes = |case: &str, count: usize| {
        let figures = in_turns(&ways, |way| {
            typical(count, || {
                download(&stage, way.address, &way.path("13KB"), way.leaf == "handoff")[0]
            })
        });
        let [handoff, relay, nginx] = [0, 1, 2].map(|index| &figures[index][0]);
        let best = relay.median().min(nginx.median());
        println!(
            "| {case} | {handoff} | {relay} | {nginx} | {:.2} | {:.0} |",
            handoff.median() / best,
            handoff.median() - best
        );
    };
    let downloads = |case: &str, count: usize| {
        let figures = in_turns(&addresses, |to| {
            typical(count, || download(&stage, *to, LARGE, *to == addresses[0])[1] / 1e3)
        });
        println!(
            "| {case} | {} | {} | {:.2} |",
            figures[0][0],
            figures[1][0],
            figures[0][0].median() / figures[1][0].median()
        );
    };
    let slow_backbone = || lab.fault("link east core1 --delay 5ms");

    heading(
        "13KB: us from the request to the first byte",
        "backbone round trip | handoff | relay | nginx | over the better relay | more, us",
    );
    first_bytes("none", 100);
    slow_backbone();
    first_bytes("10 ms", 9);
    lab.fault("clear");
    // A link that was impaired may have lost its neighbours.
    wait_until("the peers are up", || lab.peer_status("east", "north")["up"] == true);

    heading("20MB from a peer's cache: ms", "links | handoff | straight from the target | ratio");
    downloads("no delay", 5);
    lab.fault("link client internet --delay 10ms --rate 200Mbit");
    downloads("client at 200 Mbit/s and 20 ms", 1);
    slow_backbone();
    downloads("and the backbone at 10 ms", 1);
}

pub fn rate() {
    let (stage, ways) = stage();
    let heads = "body | handoffs/s | nginx's relays/s | ratio | entry's CPU us: handoff | relay | machine's: handoff | relay";
    heading("A new connection for each request, 32 at a time", heads);
    let row = |size: &str| {
        let figures = in_turns(&ways, |way| {
            let (path, is_handoff) = (way.path(size), way.leaf == "handoff");
            download(&stage, way.address, &path, is_handoff);
            let counting = enable_stats(Stats::RunTime).unwrap();
            let used =
                || [meter::cpu(way.pid) + meter::ebpf(way.pid), meter::machine(), handoffs(&stage)];
            let (before, load) = (
                used(),
                Load {
                    server: way.address,
                    path: &path,
                    objects: 1,
                    fields: &["Connection: close".into()],
                },
            );
            let outcome = load.run(&stage, "client", 0);
            let mut after = used();
            drop(counting);
            // The entry counts a handoff once it has heard of its end.
            stage.lab.assert_settles();
            after[2] = handoffs(&stage);
            let [entry, machine, moved] =
                std::array::from_fn(|kind| (after[kind] - before[kind]) / outcome.requests);
            assert!(
                if is_handoff { moved >= 1.0 } else { moved == 0.0 },
                "{moved} of {path} moved"
            );
            [outcome.requests / outcome.seconds, entry, machine]
        });
        let [handoff, relay, nginx] = &figures[..] else { unreachable!() };
        let ratio = handoff[0].median() / nginx[0].median();
        println!(
            "| {size} | {} | {} | {ratio:.2} | {} | {} | {} | {} |",
            handoff[0], nginx[0], handoff[1], relay[1], handoff[2], relay[2]
        );
        (
            size.to_owned(),
            vec![handoff[1].median() / relay[1].median(), handoff[2].median() / relay[2].median()],
        )
    };
    save(
        "break-even",
        &plot(
            ["A handoff's CPU time", "body", "over a relay's"],
            &["the entry", "the machine"],
            &SIZES.map(row),
        )
        .lines(),
    );
}
