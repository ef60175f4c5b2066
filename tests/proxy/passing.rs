//! Plain GETs of a URL that cannot be stored. From the second on, they go past the cache.

use std::net::Shutdown;

use crate::support::http::{Message, get_request};
use crate::support::mock::{Mock, response};
use crate::support::node::Node;
use crate::support::wait_until;

const PERSONAL: &str =
    "Date: Mon, 21 Dec 2026 10:00:00 GMT\nCache-Control: private\nX-Mixed-Case: 1";

fn sorted(mut message: Message) -> (String, Vec<(String, String)>, Vec<u8>) {
    message.fields.retain(|(name, _)| name != "x-other");
    message.fields.sort_by_key(|(name, _)| name.clone());
    (message.first_line, message.fields, message.body)
}

/// With `closes`, the origin hangs up after its third answer.
fn origin_whose_third_answer_is(third: impl Into<Vec<u8>>, closes: bool) -> Mock {
    let (third, answers) = (third.into(), std::sync::Mutex::new(1..));
    Mock::scripted(move |_, connection| {
        let is_third = answers.lock().unwrap().next() == Some(3);
        connection.send(if is_third { third.clone() } else { response(200, PERSONAL, "usual") });
        if is_third && closes {
            connection.stream().shutdown(Shutdown::Both).unwrap();
        }
    })
}

fn third_request(node: &Node) -> crate::support::http::Connection {
    let mut client = node.connect();
    assert_eq!([client.get("/a").text(), client.get("/a").text()], ["usual"; 2]);
    // A new connection tries the short way first.
    client = node.connect();
    client.send(get_request("/a", ""));
    client
}

/// An unknown field sends a request the long way, where field names lose their case.
#[test]
fn both_ways_give_the_same_request_response_and_log_line() {
    let chunked =
        format!("HTTP/1.1 200 OK\n{PERSONAL}\nTransfer-Encoding: chunked\n\n2\nab\n0\n\n");
    let answers = [
        response(200, &format!("{PERSONAL}\nVia: 1.1 inner\nConnection: keep-alive"), "ab"),
        response(200, PERSONAL, vec![7; 1 << 20]),
        chunked.replace('\n', "\r\n").into(),
    ];
    for answer in answers {
        let origin = Mock::answering(move |_| answer.clone());
        let node = Node::before(&origin, "[log]\naccess = 'access.log'\nformat = 'json'");
        node.get("/a");
        let mut client = node.connect();
        let fields = "Cookie: a=1\nConnection: keep-alive";
        let [short, long] = [fields, &format!("{fields}\nX-Other: 1")]
            .map(|fields| sorted(client.get_with("/a", fields)));
        assert!(short == long, "{:?}\n{:?}", short.1, long.1);
        let [_, short, long] = origin.requests().try_into().ok().unwrap();
        assert_eq!((sorted(short), origin.connections()), (sorted(long), 1));

        let log = || std::fs::read_to_string(node.file("access.log")).unwrap();
        wait_until("all are logged", || log().lines().count() == 3);
        let facts = |line: &str| {
            let entry: serde_json::Value = serde_json::from_str(line).unwrap();
            ["status", "bytes", "decision", "reason"].map(|key| entry.get(key).unwrap().clone())
        };
        assert!(log().lines().map(facts).all(|line| line == facts(log().lines().next().unwrap())));

        let mut head = [0; 80];
        std::io::Read::read_exact(
            &mut node.connect().send(get_request("/a", "")).stream(),
            &mut head,
        )
        .unwrap();
        assert!(head.starts_with(b"HTTP/1.1 200 OK\r\nDate:"), "it went the long way");
    }
}

#[test]
fn url_that_becomes_storable_is_stored_by_the_next_request() {
    let answers = std::sync::Mutex::new(1..);
    let origin = Mock::answering(move |_| match answers.lock().unwrap().next() {
        Some(1 | 2) => response(200, PERSONAL, "usual"),
        _ => response(200, "Cache-Control: max-age=600", "shared"),
    });
    let node = Node::before(&origin, "");
    assert_eq!(third_request(&node).read().unwrap().text(), "shared");
    assert!(node.get("/a").field("cache-status").contains("stored"));
    assert!(node.get("/a").field("cache-status").contains("hit"));
}

#[test]
fn unusual_answer_is_asked_for_once() {
    let hints = [&b"HTTP/1.1 103 Early Hints\r\n\r\n"[..], &response(404, "", "gone")].concat();
    let origin = origin_whose_third_answer_is(hints, false);
    let node = Node::before(&origin, "");
    let mut client = third_request(&node);
    assert_eq!(client.read_head().unwrap().status(), 103);
    assert_eq!((client.read().unwrap().text(), origin.requests().len()), ("gone", 3));
    assert_eq!((client.get("/a").text(), origin.connections()), ("usual", 1));
}

#[test]
fn closed_link_is_retried_and_a_silent_one_times_out() {
    for (closes, status, requests) in [(true, 200, 4), (false, 504, 3)] {
        let origin = origin_whose_third_answer_is("", closes);
        let node = Node::before(&origin, "read_timeout = '1s'");
        assert_eq!(
            (third_request(&node).read().unwrap().status(), origin.requests().len()),
            (status, requests)
        );
    }
}

#[test]
fn cut_body_shows() {
    let whole = response(200, PERSONAL, "usual");
    let origin = origin_whose_third_answer_is(&whole[..whole.len() - 1], true);
    let node = Node::before(&origin, "");
    assert_eq!(third_request(&node).read().unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
}
