//! The read-only token sees nothing that a site sends to its origin.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::http::Connection;
use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node, config};
use crate::support::{assert_fails_with, succeeded, wait_until};

/// Every way to write such a value. Each has `s3cret` in it.
const SITE: &str = "health_path = '/up?s3cret'
request_headers = { set = { X-Verify = 's3cret-1', remove = 's3cret-2' }, remove = ['X-Gone'] }
[[site.route]]
paths = '/dotted/*'
add_prefix = '/s3cret-3'
request_headers.add.'X.Dotted' = ['s3cret-4', 's3cret-5 {client}']
[[site.route]]
paths = '/table/*'
[site.route.request_headers.set]
Host = 's3cret-6'
[[site.route]]
paths = '/listed/*'
request_headers = [{ name = 's3cret-7' }]
[[site]]
hosts = 'inline.test'
origin = 'http://127.0.0.1:9'
route = [{ request_headers = { set = { X-Inline = 's3cret-8' } } }]
[acme]
directory = 'https://me:s3cret-9@127.0.0.1:9/dir?s3cret'
";

fn node(origin: &Mock, name: &str, peers: &str) -> Node {
    let more = format!(
        "{SITE}[forwarding]\nmode = 'off'\n[cluster]\nlisten = '127.0.0.1:0'\n{peers}{ADMIN}read_only_token_file = 'read-only.token'"
    );
    Node::with_config(&config(origin.address, &more).replace("edge", name))
}

fn as_viewer(node: &Node, path: &str) -> String {
    let answer =
        Connection::to(node.bound("admin.listen")).get_with(path, "Authorization: Bearer peek");
    answer.text().into()
}

#[test]
fn no_route_of_the_api_shows_such_a_value_on_any_node() {
    let origin = Mock::answering(|_| response(200, "Cache-Control: max-age=60", "ok"));
    let far = node(&origin, "far", "");
    let peer = format!("[[peer]]\nname = 'far'\naddress = '{}'\n", far.bound("cluster.listen"));
    let near = node(&origin, "near", &peer);
    wait_until("they are linked", || near.status()["peers"][0]["up"] == true);
    for node in [&near, &far] {
        succeeded(node.ctl("set site.0.request_headers.set.X-Verify=s3cret-new site.1="));
        succeeded(node.ctl("rollback 1"));
        assert_eq!(node.get("/dotted/a").status(), 200);
    }
    let description = near.admin("/api/v1/openapi.json").json();
    for path in description["paths"].as_object().unwrap().keys() {
        for node in ["", "&node=far", "&node=*"] {
            let shown = as_viewer(&near, &format!("{path}?url=http://a.test/dotted/a{node}"));
            assert!(!shown.contains("s3cret"), "{path} {node}: {shown}");
        }
    }
    for (path, expected) in [
        ("config?", r#""site.0.request_headers.set.X-Verify":"(hidden)""#),
        ("config?", r#""site.0.request_headers.remove":["X-Gone"]"#),
        (
            "config/history?",
            r#"{"from":"(hidden)","key":"site.0.request_headers.set.X-Verify","to":"(hidden)"}"#,
        ),
        ("sites?", "the request gets"),
        ("explain?url=http://a.test/dotted/a&", "becomes (hidden)"),
    ] {
        let shown = as_viewer(&near, &format!("/api/v1/{path}node=far"));
        assert!(shown.contains(expected), "{path}: {shown}");
    }
    assert_eq!(succeeded(near.ctl("get site.0.request_headers.set.X-Verify")), "s3cret-1\n");
}

#[test]
fn value_that_an_earlier_release_put_in_the_history_is_hidden() {
    let mut node = node(&Mock::of_objects(), "edge", "");
    node.stop(Signal::SIGTERM);
    let change = json!({ "key": "site.0.request_headers.set.X-Old", "from": "s3cret", "to": null });
    let record = json!({ "version": 1, "revision": 2, "time": "", "who": "a", "changes": [change], "text": "" });
    fs::write(node.file("state/edge.history/2.json"), record.to_string()).unwrap();
    node.resume();
    let shown = as_viewer(&node, "/api/v1/config/history");
    assert!(shown.contains("X-Old") && !shown.contains("s3cret"), "{shown}");
}

#[test]
fn placeholder_is_never_written_to_the_file() {
    let node = node(&Mock::of_objects(), "edge", "");
    succeeded(node.ctl("set site.0.request_headers.set.Authorization=s3cret"));
    let before = fs::read(node.file("offramp.toml")).unwrap();
    for key in ["site.0.request_headers.set.Authorization", "acme.directory"] {
        let shown = succeeded(node.ctl(&format!("get {key}")));
        assert_fails_with(
            node.ctl(&format!("set {key}={}", shown.trim())),
            &[key, "in place of a secret"],
        );
    }
    let nested = "set site.0.request_headers={set={A=['(hidden)']}}";
    assert_fails_with(node.ctl(nested), &["in place of a secret"]);
    assert_eq!(fs::read(node.file("offramp.toml")).unwrap(), before);
}
