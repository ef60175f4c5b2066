//! Deny and direct lists, limits, error pages, and the access log.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::mock::{Mock, response};
use crate::support::node::{Node, config};
use crate::support::{offramp, signal, succeeded, wait_until};

fn origin() -> Mock {
    Mock::answering(|_| response(200, "Cache-Control: max-age=60", "hello"))
}

#[test]
fn lists_deny_or_pass_the_cache_by() {
    let origin = origin();
    let lists = "[access]\ntrusted_proxies = '127.0.0.1'\ndeny_clients = '192.0.2.0/24'\ndeny_hosts = '*.bad.example'\ndeny_paths = '/admin/'\n\
                 direct_clients = '198.51.100.1'\ndirect_hosts = 'api.example'\ndirect_paths = '*.live'";
    let node = Node::before(&origin, lists);
    let cases = [
        ("/", "a", "192.0.2.7", 403, "edge"),
        ("/", "WWW.bad.example.", "203.0.113.1", 403, "edge"),
        ("/x/..//%61dmin/", "a", "203.0.113.1", 403, "edge"),
        ("/", "a", "203.0.113.1", 200, "edge; hit"),
        ("/", "a", "198.51.100.1", 200, "edge; fwd=bypass"),
        ("/", "api.example", "203.0.113.1", 200, "edge; fwd=bypass"),
        ("/a.live", "a", "203.0.113.1", 200, "edge; fwd=bypass"),
    ];
    for (path, host, client, status, second) in cases {
        let get = || {
            node.connect()
                .send(format!(
                    "GET {path} HTTP/1.1\r\nHost: {host}\r\nX-Forwarded-For: {client}\r\n\r\n"
                ))
                .read()
                .unwrap()
        };
        assert_eq!(
            (get().status(), &*get().field("cache-status")),
            (status, second),
            "{host}{path}"
        );
    }
    assert_eq!(origin.requests()[0].field("x-forwarded-for"), "203.0.113.1, 127.0.0.1");
}

#[test]
fn untrusted_client_cannot_claim_anything_or_reach_another_server() {
    let (origin, other) = (origin(), origin());
    let node = Node::before(&origin, "hosts = 'lab.example'");
    node.connect().get_with("/", "X-Forwarded-Host: evil\nX_Forwarded_For: 192.0.2.1\nX-Real-IP: 192.0.2.1\nX-Forwarded-Proto: https\nProxy: evil");
    let seen = format!("{:?}", origin.requests());
    assert!(["evil", "192.0.2.1", "https"].iter().all(|claim| !seen.contains(claim)), "{seen}");
    for (line, status) in [
        (format!("GET http://{}/", other.address), 421),
        (format!("CONNECT {}", other.address), 405),
    ] {
        assert_eq!(
            node.connect()
                .send(format!("{line} HTTP/1.1\r\nHost: lab.example\r\n\r\n"))
                .read()
                .unwrap()
                .status(),
            status
        );
    }
    assert_eq!(other.connections(), 0);
    assert_eq!(
        node.connect().get_with("/", &format!("Via: {}", ["1.1 edge"; 4].join(", "))).status(),
        508
    );
}

#[test]
fn limits_admit_a_heavy_browser_and_refuse_past_that() {
    let origin = origin();
    let node = Node::before(&origin, "[limits]\nconnections = 1");
    let mut first = node.connect();
    let fields: String = (0..90).map(|number| format!("X-{number}: y\n")).collect();
    assert_eq!(
        first
            .get_with(
                &format!("/{}", "u".repeat(8000)),
                &format!("{fields}Cookie: {}", "c".repeat(32_000))
            )
            .status(),
        200
    );
    assert_eq!(node.connect().read().unwrap().status(), 503);
    assert_eq!(first.get_with("/", &format!("Cookie: {}", "c".repeat(70_000))).status(), 431);
}

#[test]
fn pages_can_be_replaced_and_client_text_stays_text() {
    let (origin, pages) = (origin(), tempfile::tempdir().unwrap());
    fs::write(pages.path().join("403.html"), "<p>{{status}} at {{node}}: {{url}}</p>").unwrap();
    let node = Node::with_config(&config(
        origin.address,
        &format!("[access]\ndeny_paths = '/no'\n[errors]\npages = {:?}", pages.path()),
    ));
    assert_eq!(
        node.get("/no/\"'&{{node}}").text(),
        "<p>403 at edge: lab.example/no/&quot;&#39;&amp;{{node}}</p>"
    );
    let built_in = node.connect().send("GET /<script> HTTP/1.1\r\n\r\n").read().unwrap();
    assert!(
        built_in.text().contains("<h1>400 Bad Request</h1>") && !built_in.text().contains("script")
    );
    assert_eq!(built_in.field("content-type"), "text/html; charset=utf-8");
}

const AGENT: &str = "User-Agent: a\" \\ \t\u{e9}";

fn lines(node: &Node, file: &str, count: usize) -> Vec<String> {
    let read = || fs::read_to_string(node.file(file)).unwrap_or_default();
    wait_until("the lines are written", || read().matches('\n').count() == count);
    read().lines().map(str::to_owned).collect()
}

#[test]
fn combined_log_escapes_and_is_reopened_on_a_signal() {
    let origin = origin();
    let node = Node::before(&origin, "[log]\naccess = 'access.log'");
    node.connect().get_with("/a\"b", AGENT);
    let line = &lines(&node, "access.log", 1)[0];
    let expected = r#"] "GET /a\x22b HTTP/1.1" 200 5 "-" "a\x22 \x5C \x09\xC3\xA9" decision=fetch served_by=edge reason=off host="lab.example" seconds="#;
    assert!(line.starts_with("127.0.0.1 - - [") && line.contains(expected), "{line}");
    assert_eq!(simulated_bytes(&node), 5);

    for (round, how) in [Signal::SIGUSR1, Signal::SIGHUP].into_iter().enumerate() {
        fs::rename(node.file("access.log"), node.file(&format!("access.log.{round}"))).unwrap();
        let said = node.log().len();
        signal(node.child.id(), how);
        wait_until("it is reopened", || node.log().len() > said);
        node.get("/a\"b");
        assert!(lines(&node, "access.log", 1)[0].contains("decision=hit"));
    }
}

#[test]
fn json_log_has_a_line_for_each_request_and_refusal() {
    let origin = origin();
    let node = Node::before(&origin, "[log]\naccess = 'access.log'\nformat = 'json'");
    node.connect().get_with("/", AGENT).status();
    lines(&node, "access.log", 1);
    node.connect().send("nonsense\r\n\r\n").read().unwrap();
    let lines: Vec<Value> = lines(&node, "access.log", 2)
        .iter()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        [&lines[0]["user_agent"], &lines[0]["decision"], &lines[0]["served_by"]],
        [&AGENT[12..], "fetch", "edge"]
    );
    assert_eq!((&lines[1]["status"], &lines[1]["url"]), (&400.into(), &Value::Null));
    assert_eq!(simulated_bytes(&node), 5);
}

/// The body bytes that `offramp sim` finds in the node's own log.
fn simulated_bytes(node: &Node) -> Value {
    let shown = succeeded(offramp(&[
        "sim",
        "--json",
        "--trace",
        node.file("access.log").to_str().unwrap(),
    ]));
    serde_json::from_str::<Value>(&shown).unwrap()["body_bytes"].clone()
}
