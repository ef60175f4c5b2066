//! This build in one array with the first release, as entry and as target: `cargo xtask test-upgrade`.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::path::PathBuf;

use offramp_netns::client::How;
use offramp_netns::faults::NodeFault;
use support::lab::TestLab;
use support::{BINARY, wait_until};

fn released() -> PathBuf {
    std::env::var_os("OFFRAMP_RELEASED").expect("run `cargo xtask test-upgrade`").into()
}

fn replace(lab: &mut TestLab, node: &str, binary: &std::path::Path) {
    lab.fault_node(binary, node, NodeFault::Upgrade).unwrap();
    wait_until("the old link is gone", || lab.node_status(node).is_ok());
    for node in lab.plan().clone().nodes() {
        lab.wait_until_linked(node).unwrap();
    }
}

/// `north` holds `/objects/2MB/held`, by HTTP and by HTTPS.
fn mixed(old: &[&str]) -> TestLab {
    let mut lab = TestLab::up(&["north:forwarding.threshold=0", "east:forwarding.threshold=100"]);
    for node in old {
        replace(&mut lab, node, &released());
        assert!(lab.status(node)["moves"].is_null(), "{node} is not of the first release");
    }
    lab.store("north", "/objects/2MB/held");
    lab.multiplex(2, async |north| north.get("/objects/2MB/held").await).unwrap();
    wait_until("the summary arrives", || lab.known_objects("north") == 2);
    lab
}

fn assert_hands_off(lab: &TestLab) {
    // With these delays a snapshot has a warm start in it, which the first release must pass over.
    lab.delay("5ms", "1ms");
    let on_backbone = lab.busiest_link(|| {
        let mut client = lab.connect("east");
        let paths = ["/dynamic/2MB/a", "/objects/2MB/held", "/dynamic/1KB/a", "/dynamic/2MB/b"];
        let served = paths.map(|path| client.get(path).intact(path));
        assert_eq!(served, ["dc handoff", "north handoff", "east fetch", "dc handoff"]);
        for (path, target) in [("/dynamic/2MB/c", "dc"), ("/objects/2MB/held", "north")] {
            let line = format!("curl -sS --http2 --cacert ca.pem --resolve lab.example:443:203.0.113.10 -w '%header{{cache-status}}' -o body https://lab.example{path} -o small https://lab.example/dynamic/1KB/d");
            let status = lab.shell("client", &line);
            assert!(status.starts_with(target) && status.contains("detail=handoff"), "{status}");
            lab.assert_saved("body", path);
            lab.assert_saved("small", "/dynamic/1KB/d");
        }
    });
    assert!(on_backbone < 300_000, "{on_backbone}");
}

#[test]
fn new_entry_hands_off_to_old_targets() {
    let lab = mixed(&["dc", "north"]);
    assert_eq!(lab.peer_status("east", "dc")["version"], 1);
    assert_eq!(lab.peer_status("east", "west")["version"], 2);
    assert_hands_off(&lab);
    // An old target cannot take a connection that is in use, so its response is fetched.
    let later = lab.multiplex(0, async |east| {
        east.get("/dynamic/1KB/first").await?;
        east.get_all(&["/dynamic/2MB/e".into(), "/objects/2MB/held".into()]).await
    });
    assert!(later.unwrap().iter().all(|delivery| delivery.how == How::Fetch));
    assert_eq!(lab.status("east")["fetches"]["multiplexed"], 2);
    assert!(!lab.log("origin-server").contains("held 198.18.0.2"));
}

#[test]
fn old_entry_hands_off_to_new_targets() {
    assert_hands_off(&mixed(&["east"]));
}

#[test]
fn connection_goes_between_an_old_and_a_new_target() {
    assert_hands_off(&mixed(&["north"]));
}

#[test]
fn download_and_cache_outlive_the_upgrade_of_their_entry() {
    let mut lab = mixed(&["east", "dc"]);
    let hot = "/objects/1MB/hot";
    lab.connect_from("customer", lab.service("east", false)).get(hot).intact(hot);
    let (mut client, path) = (lab.connect("east"), "/dynamic/50MB/a");
    let head = client.send(support::http::get_request(path, "")).read_head().unwrap();
    replace(&mut lab, "east", BINARY.as_ref());
    assert_eq!(client.read_body(head).unwrap().intact(path), "dc handoff");
    drop(client);
    assert_eq!(lab.get("east", hot), "east hit");
    replace(&mut lab, "dc", BINARY.as_ref());
    let later = lab.multiplex(0, async |east| {
        east.get("/dynamic/1KB/first").await?;
        east.get("/dynamic/2MB/b").await
    });
    assert_eq!(later.unwrap().how, How::Handoff);
}

#[test]
fn large_object_that_the_first_release_has_stored_whole_is_served_as_it_is() {
    const FILM: &str = "/objects/20MB/film";
    let mut lab = mixed(&["north"]);
    lab.store("north", FILM);
    replace(&mut lab, "north", BINARY.as_ref());
    assert_eq!(lab.connect("north").get_range(FILM, 5_000_000..9_000_000), "north hit");
    wait_until("east knows", || lab.explain(FILM)["holders"][0] == "north");
    assert_eq!([lab.get("north", FILM), lab.get("east", FILM)], ["north hit", "north handoff"]);
    assert_eq!(lab.log("origin-server").matches(FILM).count(), 1);
}

#[test]
fn rest_of_a_response_is_fetched_if_only_an_old_target_could_send_it() {
    const FILM: &str = "/objects/20MB/film";
    let lab = mixed(&["dc"]);
    lab.connect_from("customer", lab.service("east", false)).get_range(FILM, 0..3_000_000);
    assert_eq!(lab.get("east", FILM), "east hit");
    assert_eq!(lab.status("east")["cache"]["slices"], 20);
}

#[test]
fn node_is_taken_over_beside_peers_of_the_first_release() {
    for (old, new) in [("dc", "east"), ("east", "dc")] {
        let lab = mixed(&[old]);
        lab.assert_downloads_outlast(new, || drop(lab.fault(&format!("node {new} take-over"))));
        wait_until("it hands off again", || lab.get("east", "/dynamic/1MB/a") == "dc handoff");
        lab.assert_settles();
    }
}

#[test]
fn old_target_is_given_nothing_that_a_route_has_a_say_in() {
    let lab = mixed(&["dc", "north"]);
    lab.reload("east", |config| config + "[[site.route]]\npaths = '/objects/'\nstatus = 403\n[[site.route]]\npaths = '/v/'\nstrip_prefix = '/v'\n");
    let path = "/dynamic/2MB/a";
    assert_eq!(
        [lab.get("east", path), lab.connect("east").get(&format!("/v{path}")).intact(path)],
        ["dc handoff", "east fetch"]
    );
    // It would decide the later streams by its own config.
    let urls = [path, "/objects/2MB/held"].map(|path| format!("https://lab.example{path}"));
    assert_eq!(
        Vec::from_iter(lab.curl("east", "--http2", &urls).iter().map(|response| response.status())),
        [200, 403]
    );
}
