//! GETs of a URL that cannot be stored, once the node knows that.

use std::net::Shutdown;

use crate::support::http::get_request;
use crate::support::mock::{Mock, response};
use crate::support::node::Node;

const PERSONAL: &str =
    "Date: Mon, 21 Dec 2026 10:00:00 GMT\nCache-Control: private\nX-Mixed-Case: 1";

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
    client.send(get_request("/a", ""));
    client
}

#[test]
fn url_that_becomes_storable_is_stored_at_once() {
    let answers = std::sync::Mutex::new(1..);
    let origin = Mock::answering(move |_| match answers.lock().unwrap().next() {
        Some(1 | 2) => response(200, PERSONAL, "usual"),
        _ => response(200, "Cache-Control: max-age=600", "shared"),
    });
    let node = Node::before(&origin, "");
    let third = third_request(&node).read().unwrap();
    assert!(third.text() == "shared" && third.field("cache-status").contains("stored"));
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
