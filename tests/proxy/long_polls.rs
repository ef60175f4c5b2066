//! Answers that the origin holds back until it has news, with the default settings.

use std::thread::sleep;
use std::time::Duration;

use crate::support::http::{Connection, get_request};
use crate::support::mock::{Gate, Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::wait_until;

/// The body is the request's `X-Name`, or else `news`.
fn holding(control: &'static str) -> (Mock, Gate) {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Mock::answering(move |request| {
        held.pass();
        let name = Some(request.field("x-name")).filter(|name| !name.is_empty());
        response(200, &format!("Cache-Control: {control}"), name.unwrap_or("news".into()))
    });
    (origin, gate)
}

fn poll(node: &Node, fields: &str) -> Connection {
    let mut client = node.connect();
    client.send(get_request("/feed?after=7", fields));
    client
}

#[test]
fn poll_that_is_held_past_its_lifetime_and_past_five_seconds_is_shared() {
    let (origin, gate) = holding("public, max-age=1");
    let node = Node::before(&origin, ADMIN);
    let mut clients = Vec::from_iter((0..20).map(|_| poll(&node, "")));
    // The node makes one more after five seconds, in case the first has hung.
    wait_until("the second request is made", || origin.requests().len() >= 2);
    clients.extend((0..5).map(|_| poll(&node, "")));
    wait_until("the others wait", || node.status()["waiting"] == clients.len() - 2);
    gate.open();
    for client in &mut clients {
        assert_eq!(client.read().unwrap().text(), "news");
    }
    assert_eq!(origin.requests().len(), 2);
    assert_eq!(node.status()["waiting"], 0);
}

#[test]
fn polls_with_cookies_wait_as_long_once_their_path_has_had_a_slow_answer_for_all() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Mock::answering(move |request| {
        // The node counts an answer as slow from one second on.
        if request.path() == "/feed?after=6" {
            sleep(Duration::from_millis(1100))
        } else {
            held.pass()
        }
        response(200, "Cache-Control: max-age=1", "news")
    });
    let node = Node::before(&origin, "");
    node.connect().get_with("/feed?after=6", "Cookie: _ga=0");
    let mut clients = Vec::from_iter((0..20).map(|it| poll(&node, &format!("Cookie: _ga={it}"))));
    wait_until("the poll is made a second time", || origin.requests().len() >= 3);
    gate.open();
    for client in &mut clients {
        assert_eq!(client.read().unwrap().text(), "news");
    }
    assert_eq!(origin.requests().len(), 3);
}

#[test]
fn polls_of_several_users_all_reach_the_origin_while_the_first_is_held() {
    let (origin, gate) = holding("private");
    let node = Node::before(&origin, "");
    let as_user = |user: usize| {
        let credential = ["Cookie: user=", "X-Api-Key: "][user % 2];
        poll(&node, &format!("{credential}{user}\nX-Name: {user}"))
    };
    // One after another, at five seconds each, they would take longer than a test waits.
    let mut clients = Vec::from_iter((0..20).map(as_user));
    wait_until("each has its own request", || origin.requests().len() == clients.len());
    gate.open();
    for (user, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.read().unwrap().text(), user.to_string());
    }
}
