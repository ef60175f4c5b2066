//! A border that may have missed a purge.

use nix::sys::signal::Signal;

use crate::support::node::{ADMIN, Node, config};
use crate::support::pages::{Health, Pages};
use crate::support::{cluster_addresses, signal, wait_until};

const PATHS: [&str; 3] = ["/shared/changed", "/shared/same", "/shared/later"];

fn is_in_doubt(node: &Node) -> bool {
    node.status()["cache"]["in_doubt"].as_bool().unwrap()
}

/// Two linked borders, of which `n0` has stored [`PATHS`]. Each keeps its cluster address over a restart.
fn pair(origin: &Pages, site: &str) -> [Node; 2] {
    let address = cluster_addresses();
    let nodes = [(0, 1), (1, 0)].map(|(own, peer)| {
        let more = format!(
            "{site}\n[forwarding]\nmode = 'off'\n[cluster]\nlisten = '{}'\n\
             [[peer]]\nname = 'n{peer}'\naddress = '{}'\n{ADMIN}",
            address(own),
            address(peer)
        );
        Node::with_config(&config(origin.mock.address, &more).replace("edge", &format!("n{own}")))
    });
    let is_linked = |node: &Node| node.status()["peers"][0]["up"] == true && !is_in_doubt(node);
    wait_until("they are linked", || nodes.iter().all(is_linked));
    PATHS.iter().for_each(|path| drop(nodes[0].get(path)));
    nodes[0].wait_for_files(PATHS.len());
    nodes
}

/// Both are stopped, and the first starts again by itself.
fn lone_start(origin: &Pages, site: &str) -> [Node; 2] {
    let [mut node, mut peer] = pair(origin, site);
    node.stop(Signal::SIGTERM);
    origin.change(PATHS[0]);
    assert_eq!(
        peer.purge("url", &format!("http://lab.example{}", PATHS[0])).json()["pending"][0],
        "n0"
    );
    peer.stop(Signal::SIGTERM);
    node.resume();
    [node, peer]
}

#[track_caller]
fn assert_validates(node: &Node) {
    assert_eq!(node.page(PATHS[0], ""), "all 1");
    assert_eq!(node.get(PATHS[1]).field("cache-status"), "n0; fwd=stale; fwd-status=304; stored");
}

#[test]
fn border_that_starts_alone_validates_each_copy_once_until_it_has_caught_up() {
    let origin = Pages::start();
    let [node, mut peer] = lone_start(&origin, "");
    assert!(is_in_doubt(&node));
    assert_validates(&node);
    assert_eq!(node.get(PATHS[1]).served(), "n0 hit");

    peer.resume();
    wait_until("it has caught up", || !is_in_doubt(&node));
    assert_eq!(node.get(PATHS[2]).served(), "n0 hit");
}

#[test]
fn border_whose_peers_are_silent_validates_until_one_answers() {
    let origin = Pages::start();
    let [node, peer] = pair(&origin, "");
    signal(peer.child.id(), Signal::SIGSTOP);
    origin.change(PATHS[0]);
    wait_until("it notices", || is_in_doubt(&node));
    assert_validates(&node);

    origin.set_health(Health::Closing);
    assert_eq!(node.page(PATHS[2], ""), "all 0");

    signal(peer.child.id(), Signal::SIGCONT);
    wait_until("it has caught up", || !is_in_doubt(&node));
    assert_eq!(node.get(PATHS[2]).served(), "n0 hit");
}

#[test]
fn lone_border_serves_while_its_origin_is_down_too_and_validates_once_that_is_back() {
    let origin = Pages::start();
    let [node, _peer] = lone_start(&origin, "read_timeout = '2s'");
    for health in [Health::Closing, Health::Unavailable, Health::Hanging] {
        origin.set_health(health);
        assert_eq!(node.page(PATHS[1], ""), "all 0", "{health:?}");
    }
    // One time-out spares the next requests theirs.
    assert_eq!(node.get(PATHS[2]).served(), "n0 hit");

    origin.set_health(Health::Up);
    wait_until("it asks the origin again", || node.page(PATHS[0], "") == "all 1");
    assert_validates(&node);
}

/// With this many, the first may refuse before the last has been dialled.
#[test]
fn peers_that_refuse_at_once_do_not_end_the_doubt() {
    let origin = Pages::start();
    let address = cluster_addresses();
    let peer = |node| format!("[[peer]]\nname = 'n{node}'\naddress = '{}'\n", address(node));
    let more = format!(
        "[forwarding]\nmode = 'off'\n[cluster]\nlisten = '{}'\n{}{ADMIN}",
        address(0),
        String::from_iter((1..60).map(peer))
    );
    let mut node = Node::with_config(&config(origin.mock.address, &more));
    for start in 0..25 {
        assert!(is_in_doubt(&node), "start {start}");
        node.stop(Signal::SIGTERM);
        node.resume();
    }
}
