//! How control traffic and memory grow with the nodes of an array, and with their objects.

use std::thread::sleep;
use std::time::{Duration, Instant};

use offramp_netns::client::Download;
use offramp_netns::{Lab, LinkKind, Options};
use offramp_sim::topology::{Roles, Topology};

use crate::figures::{heading, plot, save, short};
use crate::support::lab::{TestLab, options};
use crate::support::{memory, wait_until};

/// A multiple of the 5 s at which pings and comparisons of purges recur.
const QUIET: Duration = Duration::from_secs(15);

/// Each node has one link, to a hub. They hand nothing off, and send summaries as by default.
fn array(nodes: usize) -> TestLab {
    let borders: Vec<String> = (1..nodes).map(|number| format!("b{number}")).collect();
    let links: Vec<[&str; 2]> =
        borders.iter().map(String::as_str).chain(["dc"]).map(|node| [node, "hub"]).collect();
    let topology = Topology::parse(
        &format!("borders = {borders:?}\norigin = 'dc'\nlinks = {links:?}"),
        &Roles::default(),
    )
    .unwrap();
    let settings = [
        "forwarding.threshold=0",
        "cluster.summary_interval=1s",
        "cache.disk=0",
        "cache.memory=4GiB",
    ];
    TestLab(Lab::up(&Options { topology, ..options(&settings) }).unwrap())
}

/// What has crossed the link of `b1`, which has no clients.
fn control_bytes(lab: &TestLab) -> f64 {
    let link = lab
        .link_bytes()
        .unwrap()
        .into_iter()
        .find(|link| {
            link.kind == LinkKind::Backbone && [&link.from, &link.to].contains(&&"b1".into())
        })
        .unwrap();
    (link.sent + link.returned) as f64
}

fn quiet_rate(lab: &TestLab) -> f64 {
    let before = control_bytes(lab);
    sleep(QUIET);
    (control_bytes(lab) - before) / QUIET.as_secs_f64()
}

fn resident(lab: &TestLab) -> f64 {
    memory(lab.pid("b1"), "RssAnon") as f64
}

pub fn nodes() {
    heading("An array at rest, at one border", "nodes | control bytes/s | memory, MB");
    let row = |nodes: usize| {
        let lab = array(nodes);
        let rate = quiet_rate(&lab);
        println!("| {nodes} | {} | {} |", short(rate), short(resident(&lab) / 1e6));
        (nodes.to_string(), vec![rate / 1e3, resident(&lab) / 1e6])
    };
    save(
        "nodes",
        &plot(
            ["One border at rest", "nodes", ""],
            &["control, kB/s", "memory, MB"],
            &[4, 8, 16, 32].map(row),
        )
        .lines(),
    );
}

pub fn objects() {
    let heads = "objects on its peers | control bytes for each new one | memory, MB | more for each new one, bytes | control bytes/s at rest";
    heading("32 nodes, at one border", heads);
    let lab = array(32);
    // Memory can fall for a while after the start, so its growth counts from row to row.
    let (idle, mut stored, mut last_memory) = (quiet_rate(&lab), 0, None);
    for objects in [30_000, 120_000, 480_000] {
        let (started, before) = (Instant::now(), control_bytes(&lab));
        std::thread::scope(|scope| {
            for border in 1..31 {
                let mut connection = lab.connect(&lab.plan().borders[border].name);
                let paths = (stored..objects)
                    .skip(border - 1)
                    .step_by(30)
                    .map(|number| format!("/objects/100B/{number}"));
                scope.spawn(move || {
                    paths.for_each(|path| drop(connection.get(&path).intact(&path)))
                });
            }
        });
        let known = || {
            lab.status("b1")["peers"]
                .as_array()
                .unwrap()
                .iter()
                .map(|peer| peer["objects"].as_u64().unwrap())
                .sum::<u64>()
        };
        // A few fingerprints coincide.
        wait_until("the summaries arrive", || known() as usize >= objects - objects / 10_000);
        let each = (control_bytes(&lab) - before - idle * started.elapsed().as_secs_f64())
            / (objects - stored) as f64;
        let (rate, memory) = (quiet_rate(&lab), resident(&lab));
        println!(
            "| {objects} | {} | {} | {} | {} |",
            short(each),
            short(memory / 1e6),
            last_memory
                .replace(memory)
                .map_or("-".into(), |last| short((memory - last) / (objects - stored) as f64)),
            short(rate)
        );
        stored = objects;
    }
    // The summaries are of use.
    let download = Download { border: 0, path: "/objects/100B/0".into() };
    lab.download_all(&[download], 1, |_, result| drop(result.unwrap())).unwrap();
    assert_eq!(lab.status("b1")["origin_requests"], 0);
}
