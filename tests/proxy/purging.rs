//! Purges, in a cluster of plain caches on loopback.

use std::process::Output;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::collapsing::gated_objects;
use crate::support::http::get_request;
use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node, config};
use crate::support::{assert_fails_with, cluster_addresses, offramp, succeeded, wait_until};

/// Nodes named `n0`, `n1` and so on. Each listens for its peers on a loopback address of its own.
fn cluster<const N: usize>(origin: &Mock) -> [Node; N] {
    let address = cluster_addresses();
    let nodes: [Node; N] = std::array::from_fn(|node| {
        let peers: String = (0..N)
            .filter(|peer| *peer != node)
            .map(|peer| format!("[[peer]]\nname = 'n{peer}'\naddress = '{}'\n", address(peer)))
            .collect();
        let more = format!(
            "[forwarding]\nmode = 'off'\n[cluster]\nlisten = '{}'\nsummary_interval = '20ms'\n{peers}{ADMIN}",
            address(node)
        );
        Node::with_config(&config(origin.address, &more).replace("edge", &format!("n{node}")))
    });
    let is_linked = |node: &Node| {
        node.status()["peers"].as_array().unwrap().iter().all(|peer| peer["up"] == true)
    };
    wait_until("all are linked", || nodes.iter().all(is_linked));
    nodes
}

fn ctl(node: &Node, args: &[&str]) -> Output {
    let (admin, file) = (node.bound("admin.listen").to_string(), node.file("offramp.toml"));
    offramp(&[&["ctl", "--config", file.to_str().unwrap(), "--admin", &admin], args].concat())
}

fn purge(node: &Node, kind: &str, what: &str) -> Value {
    serde_json::from_str(&succeeded(ctl(node, &["purge", kind, what, "--json"]))).unwrap()
}

/// Each response is numbered, and tagged with its path's first folder.
fn numbering() -> Mock {
    let count = std::sync::atomic::AtomicUsize::new(0);
    Mock::answering(move |request| {
        let fields = format!(
            "Cache-Control: max-age=600\nVary: X-V\nCache-Tag: all, {}",
            request.path().split('/').nth(1).unwrap()
        );
        response(200, &fields, count.fetch_add(1, std::sync::atomic::Ordering::SeqCst).to_string())
    })
}

const PATHS: [&str; 4] = ["/url/a", "/prefix/a", "/tag/a", "/kept/a"];

/// The number of each path's response, in two variants.
fn versions(node: &Node) -> Vec<usize> {
    let variants = |path: &'static str| {
        ["X-V: 1", "X-V: 2"]
            .map(|variant| node.connect().get_with(path, variant).text().parse().unwrap())
    };
    PATHS.into_iter().flat_map(variants).collect()
}

fn purge_each_way(node: &Node) -> [Value; 3] {
    [
        ("--url", "HTTP://Lab.example:80/url/a"),
        ("--prefix", "http://lab.example/pre"),
        ("--tag", "tag"),
    ]
    .map(|(kind, what)| purge(node, kind, what))
}

#[track_caller]
fn assert_only_the_purged_are_new(node: &Node, old: &[usize], first_new: usize) {
    let now = versions(node);
    assert!(
        now[..6].iter().all(|version| *version >= first_new) && now[6..] == old[6..],
        "{old:?} became {now:?}"
    );
}

#[test]
fn purge_by_url_prefix_and_tag_reaches_every_node_and_its_disk() {
    let origin = numbering();
    let nodes: [Node; 3] = cluster(&origin);
    let old = nodes.each_ref().map(versions);
    let first_new = origin.requests().len();
    wait_until("all are on the disk", || nodes[2].object_files().len() == 8);
    for outcome in purge_each_way(&nodes[0]) {
        assert_eq!(
            outcome,
            json!({ "purged_on": ["n0", "n1", "n2"], "pending": [], "durable": true })
        );
    }
    wait_until("the files are removed", || nodes[2].object_files().len() == 2);
    nodes
        .iter()
        .zip(&old)
        .for_each(|(node, old)| assert_only_the_purged_are_new(node, old, first_new));
}

#[test]
fn peer_that_was_down_learns_of_it_even_once_the_issuer_is_gone() {
    let origin = numbering();
    let [mut issuer, mut witness, mut absent] = cluster(&origin);
    let old = versions(&absent);
    let first_new = origin.requests().len();
    absent.stop(Signal::SIGTERM);
    assert_eq!(purge_each_way(&issuer)[2]["pending"], json!(["n2"]));
    let entry = format!("[[peer]]\nname = 'n0'\naddress = '{}'\n", issuer.bound("cluster.listen"));
    issuer.stop(Signal::SIGKILL);
    // Nodes that still waited for its word would validate every copy, purged or not.
    [&witness, &absent].iter().for_each(|node| node.edit(|config| config.replace(&entry, "")));
    witness.restart(Signal::SIGTERM);
    absent.resume();
    wait_until("it has caught up", || absent.status()["cache"]["in_doubt"] == false);
    assert_only_the_purged_are_new(&absent, &old, first_new);
}

#[test]
fn purge_outlasts_a_crash_and_a_damaged_record_purges_all() {
    let origin = numbering();
    let mut node = Node::before(&origin, ADMIN);
    let old = versions(&node);
    wait_until("all are on the disk", || node.object_files().len() == 8);
    purge_each_way(&node);
    node.restart(Signal::SIGKILL);
    assert_only_the_purged_are_new(&node, &old, 8);

    node.stop(Signal::SIGTERM);
    std::fs::write(node.file("state/edge.cache/purges"), "rubbish").unwrap();
    node.resume();
    assert!(versions(&node).iter().all(|version| *version >= 14));
    node.restart(Signal::SIGTERM);
    assert_eq!(node.get("/kept/a").served(), "edge fetch");
    assert_eq!(node.connect().get_with("/kept/a", "X-V: 1").served(), "edge hit");
}

#[test]
fn fill_under_way_is_finished_but_neither_joined_nor_stored() {
    const PATH: &str = "/objects/1MB/a";
    for (kind, joins) in [("--url", false), ("--prefix", true)] {
        let (origin, gate) = gated_objects();
        let [issuer, filling] = cluster(&origin);
        let (mut early, mut late) = (filling.connect(), filling.connect());
        let head = early.send(get_request(PATH, "")).read_head().unwrap();
        purge(&issuer, kind, &format!("http://lab.example{PATH}"));
        if joins {
            assert_eq!(
                late.send(get_request(PATH, "")).read_head().unwrap().field("cache-status"),
                "n1; fwd=uri-miss; stored"
            );
        }
        gate.open();
        early.read_body(head).unwrap().intact(PATH);
        filling.get(PATH).intact(PATH);
        assert_eq!(origin.requests().len(), 2);
    }
}

#[test]
fn write_through_one_node_invalidates_on_the_others() {
    let origin = numbering();
    let [writer, reader] = cluster(&origin);
    assert_eq!(reader.get("/url/a").text(), "0");
    writer.connect().send("DELETE /url/a HTTP/1.1\r\nHost: lab.example\r\n\r\n").read().unwrap();
    assert_eq!(writer.get("/url/a").text(), "2");
    wait_until("the other node has dropped it", || reader.get("/url/a").text() != "0");
}

#[test]
fn peers_learn_again_what_a_restarted_node_holds() {
    let origin = numbering();
    let [asker, mut holder] = cluster(&origin);
    holder.get("/kept/a");
    holder.stop(Signal::SIGTERM);
    wait_until("it is missed", || asker.status()["peers"][0]["up"] == false);
    holder.resume();
    wait_until("its summary arrives", || asker.status()["peers"][0]["objects"] == 1);
    assert_eq!(asker.get("/kept/a").field("cache-status"), "n0; fwd=uri-miss; stored; detail=peer");
}

#[test]
fn bad_purge_gets_a_clear_error() {
    let origin = numbering();
    let node = Node::before(&origin, &format!("hosts = 'a.example'\n{ADMIN}"));
    assert_fails_with(ctl(&node, &["purge", "--url", "/no/host"]), &["is not a URL such as"]);
    assert_fails_with(
        ctl(&node, &["purge", "--prefix", "http://b.example/"]),
        &["no site has the host b.example"],
    );
    assert_fails_with(ctl(&node, &["purge", "--tag", "a b"]), &["is not one tag"]);
    let unsigned =
        "POST /api/v1/purge HTTP/1.1\r\nHost: a\r\nContent-Length: 11\r\n\r\n{\"tag\":\"a\"}";
    assert_eq!(
        crate::support::http::Connection::to(node.bound("admin.listen"))
            .send(unsigned)
            .read()
            .unwrap()
            .status(),
        401
    );
    assert!(
        succeeded(ctl(&node, &["status"]))
            .lines()
            .any(|line| line.split_whitespace().eq(["name", "edge"]))
    );
}
