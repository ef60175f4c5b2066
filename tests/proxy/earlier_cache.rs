//! The cache folder in `cache-386a5d6`, which that release wrote.
//!
//! All under `/shared/` had `max-age=2147483647`. The other pages were answers to Alice's cookie, and a route's
//! `ttl` of 20,000 days covered `/no-store/`, `/expired/` and `/bare/`. The files of the three purged objects were
//! put back, as a crash before their removal leaves them.

use std::fs;
use std::process::Command;

use crate::support::node::{ADMIN, Node, config};
use crate::support::pages::{BOB, Health, Pages};
use crate::support::succeeded;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/proxy/cache-386a5d6");

fn open(origin: &Pages, site: &str) -> Node {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name);
    fs::create_dir(file("state")).unwrap();
    succeeded(
        Command::new("cp").args(["-r", SAMPLE]).arg(file("state/edge.cache")).output().unwrap(),
    );
    fs::write(file("offramp.toml"), config(origin.mock.address, &format!("{site}\n{ADMIN}")))
        .unwrap();
    fs::write(file("admin.token"), "sesame").unwrap();
    Node::start(folder, &["run", "--config", "offramp.toml"])
}

#[test]
fn what_was_shared_is_still_a_hit() {
    let origin = Pages::start();
    let node = open(&origin, "[[site.route]]\npaths = '/no-store/'\nttl = '20000d'");
    for (path, fields, expected) in [
        ("/shared/a", BOB, "all 0"),
        ("/shared/caf%c3%a9", "", "all 0"),
        ("/shared/variants", "X-V: 1", "all 0"),
        ("/shared/variants", "X-V: 2", "all 0"),
        ("/shared/sliced", "Range: bytes=65536-", "last slice"),
        // The rule that has stored this one still stands.
        ("/no-store/a", "", "alice 0"),
    ] {
        let response = node.connect().get_with(path, fields);
        assert_eq!([&response.served(), response.text()], ["edge hit", expected], "{path}");
    }
    assert!(origin.mock.requests().is_empty());
}

#[test]
fn its_purges_hold_and_new_ones_find_its_objects() {
    let origin = Pages::start();
    let node = open(&origin, "");
    assert_eq!(node.purge("url", "http://lab.example/shared/café").status(), 200);
    for name in ["purged-url", "purged-prefix/a", "purged-tag", "caf%c3%a9"] {
        let path = format!("/shared/{name}");
        origin.change(&path);
        assert_eq!(node.page(&path, ""), "all 1", "{path}");
    }
}

#[test]
fn what_it_should_not_have_shared_is_not_used_without_the_origins_word() {
    for (health, expected) in [(Health::Up, "bob 0"), (Health::Closing, "502")] {
        let origin = Pages::start();
        origin.set_health(health);
        let node = open(&origin, "");
        for kind in ["dated", "etag", "no-store", "expired", "bare"] {
            let page =
                node.page(&format!("/{kind}/a"), &format!("{BOB}\nCache-Control: max-stale"));
            assert_eq!(page, expected, "{kind}");
        }
    }
}

#[test]
fn page_that_the_origin_confirms_is_not_sent_again() {
    let origin = Pages::start();
    let node = open(&origin, "");
    assert_eq!(node.page("/etag/a", "Cookie: user=alice"), "alice 0");
    assert_eq!((origin.mock.requests().len(), origin.bodies_sent()), (1, 0));
}

#[test]
fn default_ttl_does_not_cover_what_only_a_routes_ttl_could_have_stored() {
    let origin = Pages::start();
    let node = open(&origin, "default_ttl = '20000d'");
    assert_eq!(["/no-store/a", "/expired/a"].map(|path| node.page(path, BOB)), ["bob 0"; 2]);
}

#[test]
fn fragment_is_fetched_again() {
    let origin = Pages::start();
    let node = open(&origin, "");
    // That release took a short 206 for the object's end, and so answered this with a space.
    let response = node.connect().get_with("/shared/fragment", "Range: bytes=-1");
    assert_eq!([response.field("content-range").as_str(), response.text()], ["bytes 4-4/5", "0"]);
}
