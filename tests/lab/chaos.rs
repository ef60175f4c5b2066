//! Requests while nodes are killed and links cut at random. `OFFRAMP_CHAOS` sets how many.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use offramp_netns::Lab;
use offramp_netns::client::{Delivery, Download, How};
use offramp_netns::content::Content;
use offramp_netns::faults::{Impairment, NodeFault};
use offramp_sim::topology::Topology;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::support::lab::TestLab;
use crate::support::{BINARY, OnDrop, wait_until};

const AT_ONCE: usize = 16;
/// On each border's one connection.
const STREAMS: usize = 6;
/// How long after a fault is undone its victims may still be finding out.
const AFTERMATH: Duration = Duration::from_secs(4);
/// How long after its response a record may still be on its way to the log, on a busy machine.
const UNWRITTEN: Duration = Duration::from_millis(750);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Broken {
    Node(usize),
    Link(usize),
}

fn break_things(
    lab: &mut Lab,
    topology: &Topology,
    is_over: &AtomicBool,
) -> Vec<(Broken, Instant, Instant)> {
    let (mut random, mut faults, binary, names) =
        (Pcg64Mcg::seed_from_u64(6), Vec::new(), BINARY.as_ref(), topology.names());
    while !is_over.load(SeqCst) {
        let (started, lasts) =
            (Instant::now(), Duration::from_millis(random.random_range(200..2500)));
        let broken = if faults.len() % 2 == 0 {
            let node = random.random_range(0..=topology.origin());
            lab.fault_node(binary, &names[node], NodeFault::Kill).unwrap();
            std::thread::sleep(lasts / 4);
            lab.fault_node(binary, &names[node], NodeFault::Restart).unwrap();
            Broken::Node(node)
        } else {
            let link = random.random_range(0..topology.links().len());
            let (a, b) = topology.links()[link];
            let ways = [(&names[a], &names[b]), (&names[b], &names[a])];
            ways.iter().for_each(|(from, to)| {
                lab.impair(binary, from, to, &Impairment { loss: 1.0, ..Impairment::default() })
                    .unwrap()
            });
            std::thread::sleep(lasts);
            ways.iter().for_each(|(from, to)| lab.heal(from, to).unwrap());
            Broken::Link(link)
        };
        faults.push((broken, started, Instant::now()));
        std::thread::sleep(Duration::from_millis(random.random_range(500..2000)));
    }
    faults
}

/// Whether a response from `entry` may have depended on what was broken. Without a head, or for a
/// fetch, the client cannot tell which other node was involved.
fn was_using(topology: &Topology, entry: usize, head: Option<&Delivery>, broken: Broken) -> bool {
    let others: Vec<usize> = match head {
        Some(Delivery { how: How::Hit, .. }) => Vec::new(),
        Some(Delivery { how: How::Handoff, served_by, .. }) => {
            topology.names().iter().position(|name| name == served_by).into_iter().collect()
        }
        _ => (0..=topology.origin()).collect(),
    };
    match broken {
        Broken::Node(node) => node == entry || others.contains(&node),
        Broken::Link(link) => others.iter().any(|&other| {
            topology.path(entry, other).chain(topology.path(other, entry)).any(|used| used == link)
        }),
    }
}

/// A request as its client has seen it.
struct Counted {
    download: Download,
    /// `None` if no head has come.
    head: Option<Delivery>,
    is_whole: bool,
    ended_at: Instant,
}

/// For each border and URL, the logged bytes lie between those of the responses that no fault has
/// touched, and those of all that may have been sent.
fn assert_logs_agree(lab: &TestLab, counted: &[Counted], is_touched: impl Fn(&Counted) -> bool) {
    let mut records = Vec::from_iter(lab.plan().nodes().flat_map(|node| lab.records(node)));
    records.sort_by_key(|record| record["decision"] == "for_entry");
    let (mut ids, mut logged) = (HashSet::new(), HashMap::<_, u64>::new());
    for record in &records {
        if ids.insert(record["id"].as_str().unwrap()) {
            let key = ["entry", "url"].map(|name| record[name].as_str().unwrap());
            let (bytes, size) =
                (record["bytes"].as_u64().unwrap(), Content::at(key[1]).unwrap().size);
            // Acknowledgements count the head and the framing too, and do not tell streams apart.
            let excess =
                match [&record["outcome"], &record["protocol"]].map(|it| it.as_str().unwrap()) {
                    ["target_lost", "HTTP/2.0"] => STREAMS as u64 * 1_000_000,
                    ["target_lost", _] => 1000 + size / 100,
                    _ => 0,
                };
            assert!(bytes <= size + excess, "{record}");
            *logged.entry(key).or_default() += bytes.min(size);
        } else {
            assert_eq!(record["decision"], "for_entry", "a request has two records: {record}");
        }
    }
    let got = |request: &Counted| request.head.as_ref().map_or(0, |head| head.bytes);
    let mut bounds = HashMap::<_, (u64, u64)>::new();
    for request in counted {
        let Download { border, path } = &request.download;
        let (least, most) = bounds.entry([&*lab.plan().borders[*border].name, path]).or_default();
        *least += if request.is_whole && !is_touched(request) { got(request) } else { 0 };
        *most += Content::at(path).unwrap().size;
    }
    for (key, (least, most)) in &bounds {
        let bytes = logged.get(key).copied().unwrap_or(0);
        assert!((*least..=*most).contains(&bytes), "{key:?}: {bytes} is not in {least}..={most}");
    }
    let (total, certain): (u64, u64) =
        (counted.iter().map(got).sum(), bounds.values().map(|it| it.0).sum());
    let logged: u64 = logged.values().sum();
    println!(
        "clients counted {total} bytes, {certain} of them far from any fault; logged: {logged}"
    );
    assert!(certain > total / 4 && logged.abs_diff(total) < total / 20);
}

#[test]
fn no_wrong_byte_no_hang_and_no_leaked_flow() {
    run(false);
}

#[test]
fn nor_with_several_streams_open_on_each_connection() {
    run(true);
}

fn run(is_http2: bool) {
    let requests =
        std::env::var("OFFRAMP_CHAOS").map_or(12_000, |requests| requests.parse().unwrap());
    let mut lab = TestLab::up(&[
        "forwarding.router=adaptive",
        "forwarding.threshold=5",
        "cluster.suspect_after=500ms",
        "cluster.dead_after=1500ms",
        "limits.stall_timeout=10s",
        "log.access=-",
        "log.format=json",
    ]);
    let (topology, mut random) = (Topology::built_in().unwrap(), Pcg64Mcg::seed_from_u64(5));
    let download = |_| {
        let object = (random.random::<f64>().powi(3) * requests as f64 / 10.0) as usize;
        let size = if object % 40 == 7 { "1MB" } else { ["2KB", "20KB", "100KB"][object % 3] };
        Download {
            border: random.random_range(0..4),
            path: format!(
                "/{}/{size}/{object}",
                ["objects", "objects", "dynamic", "chunked"].choose(&mut random).unwrap()
            ),
        }
    };
    let downloads: Vec<_> = (0..requests).map(download).collect();
    let (view, is_over, mut failures, mut handoffs) =
        (Lab::open(lab.name()).unwrap(), AtomicBool::new(false), Vec::new(), 0);
    let mut counted = Vec::new();
    let faults = std::thread::scope(|scope| {
        let breaker = scope.spawn(|| break_things(&mut lab, &topology, &is_over));
        let stop = OnDrop(|| is_over.store(true, SeqCst));
        let note = |download: &Download, result: anyhow::Result<Delivery>| {
            let head = result.as_ref().map_or_else(|error| error.downcast_ref(), Some).cloned();
            let (is_whole, ended_at) = (result.is_ok(), Instant::now());
            counted.push(Counted { download: download.clone(), head, is_whole, ended_at });
            match result {
                Ok(delivery) => handoffs += usize::from(delivery.how == How::Handoff),
                Err(error) => failures.push((download.border, ended_at, error)),
            }
        };
        if is_http2 {
            view.download_multiplexed(&downloads, STREAMS, 60, note).unwrap();
        } else {
            view.download_all(&downloads, AT_ONCE, note).unwrap();
        }
        drop(stop);
        breaker.join().unwrap()
    });
    let mut refused = 0;
    for (entry, at, error) in &failures {
        let said = format!("{error:#}");
        assert!(!said.contains("was wrong") && !said.contains("deadline has elapsed"), "{said}");
        refused += usize::from(said.contains("refused"));
        let is_cause = |(broken, from, until): &(Broken, Instant, Instant)| {
            (*from..*until + AFTERMATH).contains(at)
                && if said.contains("refused") {
                    *broken == Broken::Node(*entry)
                } else {
                    // A stream may be lost with its connection, at whichever node that is.
                    let head = error.downcast_ref().filter(|_| !is_http2);
                    was_using(&topology, *entry, head, *broken)
                }
        };
        assert!(faults.iter().any(is_cause), "no fault explains, at border {entry}: {said}");
    }
    let cut = failures.len() - refused;
    println!(
        "{requests} requests, {handoffs} handoffs, {} faults: {refused} refused by a dead entry, {cut} cut",
        faults.len()
    );
    assert!(faults.len() >= 2 && handoffs > requests / 10 && cut <= faults.len() * AT_ONCE * 3);
    lab.settle().unwrap();
    wait_until("no flow is left", || lab.plan().nodes().all(|node| lab.status(node)["flows"] == 0));
    lab.plan().nodes().for_each(|node| lab.stop(node, nix::sys::signal::Signal::SIGTERM));
    assert_logs_agree(&lab, &counted, |Counted { download, head, ended_at, .. }| {
        let head = head.as_ref().filter(|_| !is_http2);
        faults.iter().any(|(broken, from, until)| {
            // Only a fault that begins before a record is written can lose it.
            (*from - UNWRITTEN..*until).contains(ended_at)
                && was_using(&topology, download.border, head, *broken)
        })
    });
}
