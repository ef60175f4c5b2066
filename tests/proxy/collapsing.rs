//! Concurrent misses.

use std::io::Read;
use std::net::Shutdown;

use offramp_netns::content::Content;

use crate::support::http::{Connection, get_request};
use crate::support::mock::{Gate, Mock, response, send_object};
use crate::support::node::{ADMIN, Node};
use crate::support::{memory_growth, wait_until};

/// Sends each request on a connection of its own, and returns once the node has accepted all.
fn ask_at_once(node: &Node, requests: impl IntoIterator<Item = String>) -> Vec<Connection> {
    let ask = |request: String| {
        let mut client = node.connect();
        client.send(request);
        client
    };
    let clients: Vec<_> = requests.into_iter().map(ask).collect();
    wait_until("all are accepted", || node.status()["connections"] == clients.len());
    clients
}

/// An origin of the lab's objects that stops after each one's first chunk, until the gate opens.
pub fn gated_objects() -> (Mock, Gate) {
    let gate = Gate::default();
    let held = gate.clone();
    (
        Mock::scripted(move |request, connection| {
            drop(send_object(&request, connection, || held.pass()))
        }),
        gate,
    )
}

#[test]
fn thousand_clients_of_one_cold_100_mb_object_cause_one_request() {
    const PATH: &str = "/objects/100MB/a";
    let (_, most_files) =
        nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE).unwrap();
    nix::sys::resource::setrlimit(
        nix::sys::resource::Resource::RLIMIT_NOFILE,
        most_files,
        most_files,
    )
    .unwrap();
    let (origin, gate) = gated_objects();
    let node = Node::before(&origin, &format!("[cache]\nmemory = '32MiB'\n{ADMIN}"));
    let expected = Content::at(PATH).unwrap().bytes(0, usize::MAX);
    let [growth] = memory_growth([node.child.id()], || {
        let mut clients = ask_at_once(&node, vec![get_request(PATH, ""); 1000]);
        // Each has its first bytes while the origin has sent no more than those.
        for client in &mut clients {
            // Or the clients' own buffers would take all of the kernel's memory for TCP.
            socket2::SockRef::from(client.stream()).set_recv_buffer_size(128 << 10).unwrap();
            assert_eq!(client.read_head().unwrap().field("content-length"), "100000000");
            assert!(client.read_exactly(1000).unwrap() == expected[..1000]);
        }
        gate.open();
        // All 1,000 take 100 GB to the end, so most stay connected without reading unless asked to.
        let readers = if std::env::var_os("OFFRAMP_ALL_READ").is_some() { 1000 } else { 20 };
        let mut buffer = vec![0; 1 << 20];
        for block in expected[1000..].chunks(buffer.len()) {
            for client in &mut clients[..readers] {
                client.0.read_exact(&mut buffer[..block.len()]).unwrap();
                assert!(buffer[..block.len()] == *block);
            }
        }
    });
    println!("memory grew by {growth} bytes");
    assert_eq!(origin.requests().len(), 1);
    assert!(growth < 32 << 20, "memory grew by {growth} bytes");
}

#[test]
fn slow_or_vanished_client_stalls_no_other() {
    for (path, cache) in
        [("/objects/30MB/a", ""), ("/chunked/30MB/a", ""), ("/chunked/30MB/a", "disk = 0")]
    {
        let (origin, gate) = gated_objects();
        let node = Node::before(&origin, &format!("[cache]\n{cache}\n{ADMIN}"));
        let mut first = node.connect();
        first.send(get_request(path, "")).read_head().unwrap();
        let [mut stalled, mut reader] = [(); 2].map(|()| node.connect());
        let heads = [&mut stalled, &mut reader]
            .map(|client| client.send(get_request(path, "")).read_head().unwrap());
        assert_eq!(heads[1].field("cache-status"), "edge; fwd=uri-miss; collapsed");
        drop(first);
        gate.open();
        reader.read_body(heads[1].clone()).unwrap().intact(path);
        assert_eq!(node.get(path).intact(path), "edge hit");
        stalled.read_body(heads[0].clone()).unwrap().intact(path);
        assert_eq!(origin.requests().len(), 1);
    }
}

#[test]
fn waiters_get_their_own_response_if_it_is_personal_or_another_variant() {
    let cases = [
        ("private, max-age=60", "", 6),
        ("max-age=60", "Set-Cookie: a=b", 6),
        ("max-age=60", "Vary: X-User", 3),
    ];
    for (control, field, requests) in cases {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Mock::answering(move |request| {
            held.pass();
            response(200, &format!("Cache-Control: {control}\n{field}"), request.field("x-user"))
        });
        let node = Node::before(&origin, ADMIN);
        let users = ["a", "b", "c", "a", "b", "c"];
        let clients =
            ask_at_once(&node, users.map(|user| get_request("/", &format!("X-User: {user}"))));
        wait_until("the others wait", || node.status()["waiting"] == users.len() - 1);
        gate.open();
        clients
            .into_iter()
            .zip(users)
            .for_each(|(mut client, user)| assert_eq!(client.read().unwrap().text(), user));
        assert_eq!(origin.requests().len(), requests, "{control} {field}");
    }
}

#[test]
fn cut_body_is_cut_for_every_waiter_and_is_not_stored() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Mock::scripted(move |request, connection| {
        let stream = connection.stream().try_clone().unwrap();
        let _ = send_object(&request, connection, || {
            held.pass();
            let _ = stream.shutdown(Shutdown::Both);
        });
    });
    let node = Node::before(&origin, ADMIN);
    let paths = ["/objects/100KB/a", "/objects/1MB/a", "/chunked/1MB/a"];
    let clients = ask_at_once(&node, paths.repeat(2).iter().map(|path| get_request(path, "")));
    gate.open();
    clients.into_iter().for_each(|mut client| assert!(client.read().is_err()));
    assert_eq!(node.status()["cache"]["objects"], 0);
}

#[test]
fn every_waiter_gets_a_body_that_turns_out_too_long_to_store() {
    const PATH: &str = "/chunked/5MB/a";
    for cache in ["memory = '1MB'\ndisk = 0", "disk = '2MB'"] {
        let (origin, gate) = gated_objects();
        let node = Node::before(&origin, &format!("[cache]\n{cache}\n{ADMIN}"));
        let mut clients = ask_at_once(&node, vec![get_request(PATH, ""); 3]);
        let heads: Vec<_> = clients.iter_mut().map(|client| client.read_head().unwrap()).collect();
        gate.open();
        clients
            .into_iter()
            .zip(heads)
            .for_each(|(mut client, head)| drop(client.read_body(head).unwrap().intact(PATH)));
        assert_eq!(node.status()["cache"]["objects"], 0);
    }
}

#[test]
fn request_waits_for_another_only_so_long() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Mock::scripted(move |request, connection| {
        let answer = response(200, "Cache-Control: max-age=60", "whole");
        let (start, rest) = answer.split_at(match (request.path(), &*request.field("cookie")) {
            ("/before-the-head", "slow") => 0,
            ("/in-the-body", "slow") => answer.len() - 2,
            _ => answer.len(),
        });
        connection.send(start);
        if !rest.is_empty() {
            held.pass();
            connection.send(rest);
        }
    });
    let node = Node::before(&origin, "collapse_timeout = '100ms'");
    let mut slow = node.connect();
    slow.send(get_request("/before-the-head", "Cookie: slow"));
    wait_until("the origin has it", || origin.requests().len() == 1);
    assert_eq!(node.get("/before-the-head").text(), "whole");

    let mut stalled = node.connect();
    stalled.send(get_request("/in-the-body", "Cookie: slow")).read_head().unwrap();
    wait_until("a new request no longer joins the stalled fill", || {
        let head = node.connect().send(get_request("/in-the-body", "")).read_head().unwrap();
        !head.field("cache-status").contains("collapsed")
    });
    gate.open();
    assert_eq!(slow.read().unwrap().text(), "whole");
    assert_eq!(stalled.read_exactly(5).unwrap(), b"whole");
}

#[test]
fn request_that_breaks_the_origin_fails_no_other() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Mock::answering(move |request| match &*request.field("cookie") {
        "poison" => {
            held.pass();
            b"this is no answer\r\n\r\n".into()
        }
        _ => response(200, "", "fine"),
    });
    let node = Node::before(&origin, ADMIN);
    let mut first = node.connect();
    first.send(get_request("/", "Cookie: poison"));
    wait_until("the origin has it", || origin.requests().len() == 1);
    let mut second = node.connect();
    second.send(get_request("/", ""));
    wait_until("the second waits", || node.status()["waiting"] == 1);
    gate.open();
    assert_eq!([first.read().unwrap().status(), second.read().unwrap().status()], [502, 200]);
}
