//! Requests that an HTTP/2 origin refuses unprocessed, or has no room for on a connection.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use crate::support::http::get_request;
use crate::support::http2::{GOAWAY, RST_STREAM, SETTINGS, frame};
use crate::support::http2_origin::{Link, Received, serve};
use crate::support::node::Node;
use crate::support::wait_until;

const REFUSED_STREAM: [u8; 4] = [0, 0, 0, 7];

fn node(origins: &[SocketAddr], more: &str) -> Node {
    let origins = Vec::from_iter(origins.iter().map(|origin| format!("http://{origin}")));
    Node::with_config(&format!(
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n\
         [[site]]\norigin = {origins:?}\norigin_http2 = true\nbalance = 'failover'\n{more}"
    ))
}

/// No part of it is like another, so bytes that are lost, doubled or out of order show.
fn body_of(len: usize) -> String {
    (0..)
        .flat_map(|number: u32| format!("{number},").into_bytes())
        .take(len)
        .map(char::from)
        .collect()
}

/// Tells the length of a body that is intact, and the trailers.
fn describe(link: &mut Link, Received { stream, body, trailers, .. }: Received) {
    let len = Some(body.len()).filter(|len| body == body_of(*len).as_bytes());
    link.answer(stream, &format!("{len:?} {trailers:?}"));
}

fn describe_all(link: &mut Link) {
    while let Some(request) = link.whole_request() {
        describe(link, request);
    }
}

/// Its first connection goes away once this holds of a request.
fn origin_that_goes_away(when: impl Fn(&Received) -> bool + Send + Sync + 'static) -> SocketAddr {
    serve(move |link| match link.number {
        0 => drop(link.until(&when).map(|_| link.go_away(0))),
        _ => describe_all(link),
    })
}

#[test]
fn post_beyond_a_goaway_is_sent_again_however_much_of_it_had_gone() {
    for (len, taken) in [(0, 0), (7, 0), (7, 7), (3 << 20, 3 << 20), (6 << 20, 100_000)] {
        let node = node(&[origin_that_goes_away(move |request| request.body.len() >= taken)], "");
        let answer = node.connect().request("POST", "/", "", &body_of(len));
        assert_eq!(answer.text(), format!("Some({len}) []"), "after {taken}");
    }
}

#[test]
fn trailers_are_sent_again_too() {
    let node = node(&[origin_that_goes_away(|request| request.has_ended)], "");
    let mut client = node.connect();
    client.send("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n0,\r\n0\r\nMac: 7\r\n\r\n");
    assert_eq!(client.read().unwrap().text(), "Some(2) [\"mac: 7\"]");
}

#[test]
fn body_that_has_outgrown_its_copy_is_not_sent_again_in_part() {
    let node = node(&[origin_that_goes_away(|request| request.has_ended)], "");
    assert_eq!(node.connect().request("POST", "/", "", &body_of(5 << 20)).status(), 502);
    assert!(node.log().contains("too much had been sent"), "{}", node.log());
}

#[test]
fn post_that_a_goaway_covers_is_not_sent_again() {
    for code in [0, 2] {
        let posts = Arc::new(AtomicUsize::new(0));
        let seen = posts.clone();
        let origin = serve(move |link| {
            let request = link.whole_request().unwrap();
            seen.fetch_add(1, SeqCst);
            link.send(frame(
                GOAWAY,
                0,
                0,
                &[request.stream.to_be_bytes(), [0, 0, 0, code]].concat(),
            ));
        });
        assert_eq!(node(&[origin], "").connect().request("POST", "/", "", "pay").status(), 502);
        assert_eq!(posts.load(SeqCst), 1);
    }
}

#[test]
fn server_that_refuses_every_stream_leaves_the_request_to_the_next() {
    let refusals = Arc::new(AtomicUsize::new(0));
    let counted = refusals.clone();
    let refusing = serve(move |link| {
        while let Some(request) = link.whole_request() {
            counted.fetch_add(1, SeqCst);
            link.send(frame(RST_STREAM, 0, request.stream, &REFUSED_STREAM));
        }
    });
    let node = node(&[refusing, serve(describe_all)], "");
    assert_eq!(node.connect().request("POST", "/", "", &body_of(900)).text(), "Some(900) []");
    assert_eq!(refusals.load(SeqCst), 10);
}

#[test]
fn burst_outlasts_connections_that_serve_three_requests_each() {
    let served = Arc::new(AtomicUsize::new(0));
    let counted = served.clone();
    let origin = serve(move |link| {
        while let Some(request) = link.progress().cloned() {
            if request.stream > 5 {
                link.go_away(5);
            } else if request.has_ended {
                counted.fetch_add(1, SeqCst);
                describe(link, request);
            }
        }
    });
    let node = node(&[origin], "");
    let mut clients = Vec::from_iter((0..24).map(|_| node.connect()));
    for client in &mut clients {
        client.send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n0,");
    }
    for client in &mut clients {
        assert_eq!(client.read().unwrap().text(), "Some(2) []");
    }
    assert_eq!(served.load(SeqCst), 24);
}

#[test]
fn request_takes_a_free_seat_while_another_connection_is_being_made() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let node = node(&[address], "connect_timeout = '2m'");
    let ask = |path: &str| {
        let mut client = node.connect();
        client.send(get_request(path, ""));
        client
    };
    let mut first = ask("/first");
    let mut link = Link::open(listener.accept().unwrap().0, 0);
    link.send(frame(SETTINGS, 0, 0, &[0, 3, 0, 0, 0, 1]));
    let answer_next = |link: &mut Link| {
        let request = link.whole_request().unwrap();
        link.answer(request.stream, &request.path);
    };
    answer_next(&mut link);
    assert_eq!(first.read().unwrap().text(), "/first");

    // The kernel ignores a SYN while the listener's queue is full.
    SockRef::from(&listener).listen(0).unwrap();
    let _queued = TcpStream::connect(address).unwrap();
    let mut seated = ask("/seated");
    let held = link.whole_request().unwrap();
    let _connecting = ask("/connecting");
    wait_until("a second connection is being made", || is_connecting_to(address));
    let mut waiting = ask("/waiting");
    thread::sleep(Duration::from_millis(200));
    link.answer(held.stream, "done");
    assert_eq!(seated.read().unwrap().text(), "done");
    thread::spawn(move || (0..2).for_each(|_| answer_next(&mut link)));
    assert_eq!(waiting.read().unwrap().text(), "/waiting");
    assert_eq!(ask("/later").read().unwrap().text(), "/later");
    assert!(is_connecting_to(address));
}

fn is_connecting_to(address: SocketAddr) -> bool {
    const SYN_SENT: &str = "02";
    let mark = format!("0100007F:{:04X} {SYN_SENT} ", address.port());
    std::fs::read_to_string("/proc/net/tcp").unwrap().contains(&mark)
}
