//! No text that a node reports can drive the terminal through `offramp ctl`.

use std::process::Output;

use serde_json::{Value, json};

use crate::support::mock::{Mock, response};
use crate::support::offramp;

const TEXT: &str = "a\u{1b}[2J\u{7}\r\u{7f}\u{9b}31m\u{202e}\u{2066}\u{200f}\u{61c}\u{2028}é";
const SHOWN: &str = r"a\u{1b}[2J\u{7}\r\u{7f}\u{9b}31m\u{202e}\u{2066}\u{200f}\u{61c}\u{2028}é";

/// Runs `ctl` against an admin port that gives this answer to every call.
fn ctl(line: &str, status: u16, answer: Value) -> String {
    let port = Mock::answering(move |_| response(status, "", answer.to_string()));
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, "sesame").unwrap();
    let start = [
        "ctl",
        "--admin",
        &port.address.to_string(),
        "--token-file",
        token.path().to_str().unwrap(),
    ];
    let Output { stdout, stderr, .. } =
        offramp(&Vec::from_iter(start.into_iter().chain(line.split(' '))));
    let said = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert!(
        said.chars().all(|letter| matches!(letter, ' '..='~' | '\n' | 'é')),
        "{line}: {said:?}"
    );
    said
}

#[test]
fn controls_are_spelled_out_in_values_names_and_errors() {
    let failures = json!({ "failed": 1, "failures": [{ "url": TEXT, "error": TEXT }] });
    for (line, status, answer, count) in [
        ("status", 200, json!({ TEXT: TEXT, "rows": [{ TEXT: [TEXT] }], "map": { TEXT: 1 } }), 5),
        ("history", 200, json!([{ "who": TEXT, "changes": [{ "key": TEXT, "to": TEXT }] }]), 3),
        ("get key", 200, json!({ "values": { "key": TEXT } }), 1),
        ("status", 400, json!({ "error": TEXT }), 1),
        (
            "--all status",
            200,
            json!({ "nodes": { TEXT: { "status": 502, "body": { "error": TEXT } } } }),
            3,
        ),
        ("--node n preload --watch", 200, failures, 2),
        ("--node n preload --watch", 400, json!({ "error": TEXT }), 1),
    ] {
        let said = ctl(line, status, answer);
        assert_eq!(said.matches(SHOWN).count(), count, "{line}: {said}");
    }
}

#[test]
fn line_feed_in_a_cell_forges_no_row() {
    assert_eq!(ctl("history", 200, json!([{ "who": "a\nb" }])), "who\na\\nb\n");
}

#[test]
fn json_keeps_its_value() {
    let answer = json!({ TEXT: [TEXT] });
    let said = ctl("--json status", 200, answer.clone());
    assert_eq!(serde_json::from_str::<Value>(&said).unwrap(), answer);
}
