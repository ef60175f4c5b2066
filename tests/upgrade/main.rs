//! This build beside the last release, whose peer protocol differs: `cargo xtask test-upgrade`.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use offramp_netns::client::{Delivery, Download, How};
use offramp_netns::faults::NodeFault;
use offramp_netns::{Lab, Options};
use serde_json::{Value, json};
use support::lab::{TestLab, options};
use support::{BINARY, OnDrop, wait_until};

const NODES: [&str; 5] = ["dc", "east", "north", "south", "west"];
const MISMATCH: &str = "speaks version 2 of the peer protocol, and this node version 3";
/// `north` has stored it under the last release.
const HELD: &str = "/objects/2MB/held";
const DEAD_AFTER: Duration = Duration::from_secs(3);

/// Every node is of the last release.
fn released_array() -> TestLab {
    let binary = std::env::var_os("OFFRAMP_RELEASED").expect("run `cargo xtask test-upgrade`");
    let options = options(&[
        "north:forwarding.threshold=0",
        "east:forwarding.threshold=100",
        &format!("cluster.dead_after={}s", DEAD_AFTER.as_secs()),
    ]);
    let lab = TestLab(Lab::up(&Options { binary: binary.into(), ..options }).unwrap());
    assert_eq!(lab.peer_status("east", "dc")["version"], 2);
    lab.store("north", HELD);
    lab
}

fn upgrade(lab: &mut Lab, nodes: &[&str]) {
    nodes.iter().for_each(|node| lab.take_over(BINARY.as_ref(), node).unwrap());
}

/// An old process keeps its links until it ends, and passes purges on over them.
fn upgrade_and_outwait(lab: &mut Lab, nodes: &[&str]) {
    let mut old = lab.processes().to_vec();
    old.retain(|process| nodes.contains(&process.name.as_str()));
    upgrade(lab, nodes);
    wait_until("the old processes end", || !old.iter().any(|process| process.is_running()));
}

fn all_but(node: &str) -> Vec<&'static str> {
    NODES.into_iter().filter(|other| *other != node).collect()
}

fn await_links(lab: &TestLab) {
    NODES.iter().for_each(|node| lab.wait_until_linked(node).unwrap());
}

fn times_origin_was_asked(lab: &TestLab, path: &str) -> usize {
    lab.log("origin-server").matches(&format!(" {path} ")).count()
}

/// The `new` border has no link to the `old` node, and says why.
fn assert_names_mismatch(lab: &TestLab, new: &str, old: &str) {
    let problem = format!("{old} {MISMATCH}");
    wait_until("the status names the mismatch", || {
        lab.peer_status(new, old)["problem"].as_str().is_some_and(|said| said.contains(&problem))
    });
    assert_eq!(lab.peer_status(new, old)["up"], false);
    wait_until("the log names the mismatch", || lab.log(new).contains(&problem));
}

/// `east` has no links, and answers over both protocols.
fn assert_east_serves_from_the_origin(lab: &TestLab) {
    wait_until("east has no links", || {
        all_but("east").iter().all(|peer| lab.peer_status("east", peer)["up"] == false)
    });
    let paths = ["/dynamic/2MB/a", HELD, "/dynamic/1KB/a"];
    assert_eq!(paths.map(|path| lab.get("east", path)), ["east fetch"; 3]);
    let paths = ["/dynamic/2MB/b".into(), "/objects/2MB/other".into()];
    let deliveries = lab.multiplex(0, async |east| east.get_all(&paths).await).unwrap();
    assert_eq!(Vec::from_iter(deliveries.iter().map(|delivery| delivery.how)), [How::Fetch; 2]);
}

fn assert_hands_off_again(lab: &TestLab) {
    await_links(lab);
    for peer in all_but("east") {
        let status = lab.peer_status("east", peer);
        assert_eq!([&status["version"], &status["problem"]], [&json!(3), &Value::Null], "{peer}");
    }
    assert_eq!(lab.get("east", "/dynamic/2MB/after"), "dc handoff");
    let delivery = lab.multiplex(0, async |east| east.get("/dynamic/2MB/after").await);
    assert_eq!(delivery.unwrap().how, How::Handoff);
}

/// `east` purges an object that `north` has. That takes effect there once the `old` nodes are upgraded.
fn assert_purge_waits_for(lab: &mut TestLab, old: &[&str]) {
    let [purged, kept] = ["/objects/100KB/purged", "/objects/100KB/kept"];
    assert_eq!([purged, kept].map(|path| lab.get("north", path)), ["north fetch"; 2]);
    let line = format!("$OFFRAMP ctl -c east.toml --json purge --url http://lab.example{purged}");
    let outcome: Value = serde_json::from_slice(&lab.try_shell("east", &line).stdout).unwrap();
    assert_eq!(outcome["purged_on"], json!(["east"]));
    assert_eq!(outcome["pending"], json!(all_but("east")));
    assert_eq!(lab.get("north", purged), "north hit");
    upgrade(lab, old);
    await_links(lab);
    assert_eq!([purged, kept].map(|path| lab.get("north", path)), ["north fetch", "north hit"]);
}

#[test]
fn new_entry_among_old_nodes_serves_alone_and_its_purge_waits() {
    let mut lab = released_array();
    upgrade_and_outwait(&mut lab, &["east"]);
    all_but("east").iter().for_each(|old| assert_names_mismatch(&lab, "east", old));
    assert_east_serves_from_the_origin(&lab);
    assert_purge_waits_for(&mut lab, &all_but("east"));
    assert_hands_off_again(&lab);
}

#[test]
fn old_entry_among_new_nodes_serves_alone_and_its_purge_waits() {
    let mut lab = released_array();
    upgrade_and_outwait(&mut lab, &all_but("east"));
    assert_names_mismatch(&lab, "north", "east");
    // An agent dials nobody, so only its log can tell.
    wait_until("the agent names it", || lab.log("dc").contains(&format!("east {MISMATCH}")));
    assert_east_serves_from_the_origin(&lab);
    assert_purge_waits_for(&mut lab, &["east"]);
    assert_hands_off_again(&lab);
}

#[test]
fn downloads_and_cache_outlive_the_upgrade_of_an_entry() {
    let (mut lab, hot) = (released_array(), "/objects/1MB/hot");
    let fetched = lab.connect_from("customer", lab.service("east", false)).get(hot).intact(hot);
    assert_eq!(fetched, "east fetch");
    TestLab(lab.latest()).assert_downloads_outlast("the entry's upgrade", || {
        upgrade(&mut lab, &["east"]);
        assert_names_mismatch(&lab, "east", "dc");
        std::thread::sleep(DEAD_AFTER * 2);
    });
    upgrade(&mut lab, &all_but("east"));
    await_links(&lab);
    assert_eq!(lab.get("east", hot), "east hit");
    wait_until("the summary arrives", || lab.known_objects("north") == 1);
    assert_eq!(lab.get("east", HELD), "north handoff");
    assert_eq!([hot, HELD].map(|path| times_origin_was_asked(&lab, path)), [1, 1]);
}

#[test]
fn downloads_and_cache_outlive_the_upgrade_of_an_agent() {
    let (mut lab, shielded) = (released_array(), "/objects/1MB/shielded");
    assert_eq!(lab.get("east", shielded), "dc handoff");
    TestLab(lab.latest()).assert_downloads_outlast("the agent's upgrade", || {
        upgrade(&mut lab, &["dc"]);
        wait_until("the link is gone", || lab.peer_status("east", "dc")["up"] == false);
        std::thread::sleep(DEAD_AFTER * 2);
    });
    upgrade(&mut lab, &all_but("dc"));
    await_links(&lab);
    assert_eq!(lab.get("east", shielded), "dc handoff");
    assert_eq!(times_origin_was_asked(&lab, shielded), 1);
}

/// The new process inherits the flows, and cannot ask the agent what has become of them.
#[test]
fn downloads_outlive_the_restart_of_their_entry_as_the_new_release() {
    let mut lab = released_array();
    TestLab(lab.latest()).assert_downloads_outlast("the entry's restart", || {
        lab.fault_node(BINARY.as_ref(), "east", NodeFault::Upgrade).unwrap();
        assert_names_mismatch(&lab, "east", "dc");
        std::thread::sleep(DEAD_AFTER * 2);
    });
}

/// Whether a GOAWAY has kept a request from being sent, or has said that it will not be processed.
/// A browser sends such a request on a new connection (RFC 9113, 6.8).
fn is_turned_away(error: &str) -> bool {
    error.starts_with("operation was canceled")
        || error == "http2 error: connection error received: not a result of an error"
}

/// Requests to every border, until `is_over`. Returns the failures.
fn load(lab: &Lab, is_http2: bool, served: &AtomicUsize, is_over: &AtomicBool) -> Vec<String> {
    let mut failures = Vec::new();
    let downloads = Vec::from_iter((0..48).map(|number| {
        let (kind, size) = (["objects", "dynamic", "chunked"], ["2KB", "100KB", "1MB", "20KB"]);
        let path = format!("/{}/{}/{}", kind[number % 3], size[number / 12], number % 5);
        Download { border: number % 4, path }
    }));
    let mut note = |download: &Download, result: Result<Delivery, String>| match result {
        Ok(_) => _ = served.fetch_add(1, SeqCst),
        Err(why) => {
            failures.push(format!("{} at border {}: {why}", download.path, download.border))
        }
    };
    let in_words = |result: Result<Delivery, _>| result.map_err(|error| format!("{error:#}"));
    while !is_over.load(SeqCst) {
        if !is_http2 {
            lab.download_all(&downloads, 8, |download, result| note(download, in_words(result)))
                .unwrap();
            continue;
        }
        let mut again = Vec::new();
        lab.download_multiplexed(&downloads, 3, 12, |download, result| match in_words(result) {
            Err(why) if is_turned_away(&why) => again.push(download.clone()),
            result => note(download, result),
        })
        .unwrap();
        lab.download_multiplexed(&again, 1, 1, |download, result| note(download, in_words(result)))
            .unwrap();
    }
    failures
}

#[test]
fn rolling_upgrade_under_load_fails_no_request() {
    let (mut lab, is_over) = (released_array(), AtomicBool::new(false));
    let view = lab.latest();
    let served = [AtomicUsize::new(0), AtomicUsize::new(0)];
    let await_requests = || {
        let before = served.each_ref().map(|count| count.load(SeqCst));
        wait_until("more requests are served", || {
            served.iter().zip(before).all(|(count, before)| count.load(SeqCst) >= before + 100)
        });
    };
    let failures = std::thread::scope(|scope| {
        let stop = OnDrop(|| is_over.store(true, SeqCst));
        let loads = [false, true].map(|is_http2| {
            let (view, served, is_over) = (&view, &served[usize::from(is_http2)], &is_over);
            scope.spawn(move || load(view, is_http2, served, is_over))
        });
        await_requests();
        // Old entries lose a border and then the agent, and new entries then meet old borders.
        for node in ["north", "dc", "east", "south", "west"] {
            upgrade(&mut lab, &[node]);
            await_requests();
        }
        drop(stop);
        loads.map(|load| load.join().unwrap())
    });
    assert!(failures.iter().all(Vec::is_empty), "over HTTP/1 and HTTP/2: {failures:#?}");
    assert_hands_off_again(&lab);
    lab.assert_settles();
}
