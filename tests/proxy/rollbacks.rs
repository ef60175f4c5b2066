//! What a site's `ttl` or `default_ttl` has stored, once that rule goes or shrinks.

use nix::sys::signal::Signal;

use crate::support::films::{Films, film};
use crate::support::node::{ADMIN, Node};
use crate::support::pages::{ALICE, BOB, Health, Pages};
use crate::support::{succeeded, wait_until};

const ROUTE_TTL: &str = "[[site.route]]\nttl = '1d'";
const DEFAULT_TTL: &str = "default_ttl = '1d'";

/// Puts `new` in place of the rule's line, by a reload or while the node is down.
fn replace_rule(node: &mut Node, rule: &str, new: &str, restarts: bool) {
    node.edit(|config| config.replace(rule.lines().last().unwrap(), new));
    if restarts { node.restart(Signal::SIGKILL) } else { drop(succeeded(node.ctl("reload"))) }
}

#[test]
fn pages_that_a_rule_has_shared_go_with_it() {
    let cases = [
        (
            ROUTE_TTL,
            ["", "ttl = 0"],
            &["no-store", "no-cache", "expired", "etag", "dated", "bare"][..],
        ),
        (DEFAULT_TTL, ["", "default_ttl = 0"], &["etag", "dated", "both", "bare"]),
    ];
    for (rule, replacements, kinds) in cases {
        for (new, restarts) in replacements.into_iter().flat_map(|it| [(it, false), (it, true)]) {
            let origin = Pages::start();
            let mut node = Node::before(&origin.mock, &format!("{rule}\n{ADMIN}"));
            let paths = |name: &str| Vec::from_iter(kinds.iter().map(|it| format!("/{it}/{name}")));
            for path in [paths("up"), paths("down")].concat() {
                assert_eq!([ALICE, BOB].map(|user| node.page(&path, user)), ["alice 0"; 2]);
            }
            node.wait_for_files(2 * kinds.len());
            replace_rule(&mut node, rule, new, restarts);
            let bob = format!("{BOB}\nCache-Control: max-stale");
            for (health, name, expected) in
                [(Health::Up, "up", "bob 0"), (Health::Closing, "down", "502")]
            {
                origin.set_health(health);
                for path in paths(name) {
                    assert_eq!(node.page(&path, &bob), expected, "{path} {new:?} {restarts}");
                }
            }
        }
    }
}

#[test]
fn rollback_leaves_what_the_origin_itself_has_shared() {
    let origin = Pages::start();
    let node =
        Node::before(&origin.mock, &format!("[[site.route]]\npaths = '/no-store/'\n{ADMIN}"));
    succeeded(node.ctl("set site.0.route.0.ttl=1d site.0.default_ttl=1d"));
    assert_eq!([ALICE, BOB].map(|user| node.page("/no-store/a", user)), ["alice 0"; 2]);
    node.get("/shared/a");
    succeeded(node.ctl("rollback 1"));
    assert_eq!(node.page("/no-store/a", BOB), "bob 0");
    assert_eq!(node.get("/shared/a").served(), "edge hit");
}

#[test]
fn shorter_rule_holds_for_what_is_stored() {
    for (rule, new) in [(ROUTE_TTL, "ttl = '1s'"), (DEFAULT_TTL, "default_ttl = '1s'")] {
        for restarts in [false, true] {
            let origin = Pages::start();
            let mut node = Node::before(&origin.mock, &format!("{rule}\n{ADMIN}"));
            node.get("/bare/a");
            node.wait_for_files(1);
            origin.change("/bare/a");
            assert_eq!(node.page("/bare/a", ""), "guest 0");
            replace_rule(&mut node, rule, new, restarts);
            wait_until("the copy is stale", || node.page("/bare/a", "") == "guest 1");
        }
    }
}

#[test]
fn slices_go_with_the_rule_too() {
    const FILM: &str = "/objects/3MB/film";
    for (rule, fields) in
        [(ROUTE_TTL, "Cache-Control: no-store\nETag: TAG"), (DEFAULT_TTL, "ETag: TAG")]
    {
        for restarts in [false, true] {
            let (origin, films) = Films::start();
            films.set_fields(fields);
            let mut node = Node::before(&origin, &format!("{rule}\n{ADMIN}"));
            node.connect().get_range(FILM, 5..3_000_000);
            wait_until("it is stored", || node.status()["cache"]["slices"] == 3);
            node.wait_for_files(4);
            let version = films.replace();
            assert_eq!(node.connect().get_range(FILM, 2_000_000..2_000_100), "edge hit");
            replace_rule(&mut node, rule, "", restarts);
            let asked = "Range: bytes=2000000-2000099\nCache-Control: max-stale";
            let body = node.connect().get_with(FILM, asked).body;
            assert_eq!(body, film(FILM, version, "").bytes(2_000_000, 100), "{rule} {restarts}");
        }
    }
}
