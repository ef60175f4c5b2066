//! Requests and responses on their way through.

use std::io::ErrorKind;
use std::net::Shutdown;

use crate::support::http::get_request;
use crate::support::mock::{Gate, Mock, response};
use crate::support::node::{Node, config};
use crate::support::reserved_address;

fn echo() -> Mock {
    Mock::answering(|request| {
        response(200, "", [request.path().as_bytes(), &request.body].concat())
    })
}

#[test]
fn pipelined_requests_are_answered_in_order_over_one_origin_connection() {
    let origin = echo();
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    client.send(get_request("/1", ""));
    client.send("POST /2 HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\nabc");
    client.send("PUT /3 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nde\r\n1\r\nf\r\n0\r\n\r\n");
    client.send(get_request("/4", "Connection: close"));
    for expected in ["/1", "/2abc", "/3def", "/4"] {
        assert_eq!(client.read().unwrap().text(), expected);
    }
    client.assert_closed();
    assert!(origin.connections() <= 2, "{} connections", origin.connections());
}

#[test]
fn bodies_stream_both_ways_at_once() {
    let origin = Mock::scripted(|_, connection| {
        connection.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        while let Ok(chunk) = connection.read_chunk() {
            connection
                .send([format!("{:x}\r\n", chunk.len()).as_bytes(), &chunk, b"\r\n"].concat());
        }
    });
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    client.send(
        "POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n",
    );
    assert_eq!(client.read_head().unwrap().status(), 100);
    assert_eq!(client.send("3\r\none\r\n").read_head().unwrap().status(), 200);
    assert_eq!(client.read_chunk().unwrap(), b"one");
    assert_eq!(client.send("3\r\ntwo\r\n").read_chunk().unwrap(), b"two");
    assert_eq!(client.send("0\r\n\r\n").read_chunk().unwrap(), b"");
}

#[test]
fn origin_sees_the_real_client_and_no_hop_by_hop_fields() {
    let origin = echo();
    let node = Node::before(&origin, "");
    node.connect().get_with(
        "/",
        "X-Forwarded-For: 192.0.2.1\nForwarded: for=192.0.2.1\nConnection: x-hop\nX-Hop: 1",
    );
    let seen = &origin.requests()[0];
    assert_eq!(seen.field("x-forwarded-for"), "127.0.0.1");
    assert!(seen.field("forwarded").starts_with("for=127.0.0.1;"));
    assert_eq!(
        [seen.field("host"), seen.field("via"), seen.field("x-hop")],
        ["lab.example", "1.1 edge", ""]
    );
}

#[test]
fn host_picks_the_site() {
    let (one, two) = (
        Mock::answering(|_| response(200, "", "one")),
        Mock::answering(|_| response(200, "", "two")),
    );
    let more = format!(
        "hosts = ['a.example']\n[[site]]\nhosts = ['*.b.example']\norigin = 'http://{}'",
        two.address
    );
    let node = Node::before(&one, &more);
    let get = |host: &str| {
        node.connect().send(format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n")).read().unwrap()
    };
    assert_eq!(get("A.example:80").text(), "one");
    assert_eq!(get("www.b.example").text(), "two");
    assert_eq!(get("c.example").status(), 421);
}

#[test]
fn origin_that_is_down_silent_or_cut_shows_as_such() {
    let closed = reserved_address();
    assert_eq!(Node::with_config(&config(closed, "")).get("/").status(), 502);

    let origin = Mock::scripted(|request, connection| {
        if request.path() == "/cut" {
            connection.send("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n");
            connection.stream().shutdown(Shutdown::Both).unwrap();
        }
    });
    let node = Node::before(&origin, "read_timeout = '300ms'");
    assert_eq!(node.get("/silent").status(), 504);
    assert_eq!(
        node.connect()
            .send("POST /silent HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx")
            .read()
            .unwrap()
            .status(),
        504
    );
    assert_eq!(
        node.connect().send(get_request("/cut", "")).read().unwrap_err().kind(),
        ErrorKind::UnexpectedEof
    );
    let old_request = "GET /cut HTTP/1.0\r\nHost: lab.example\r\n\r\n";
    assert_eq!(
        node.connect().send(old_request).read().unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
    assert_eq!(origin.requests().len(), 4);
}

#[test]
fn doubtful_requests_get_an_error_and_a_close() {
    let origin = echo();
    let node = Node::before(&origin, "[limits]\nhead_timeout = '200ms'");
    let cases = [
        (
            "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
            400,
        ),
        ("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n", 400),
        ("GET / HTTP/1.1\r\nHost: a\r\n", 408),
    ];
    for (request, status) in cases {
        let mut client = node.connect();
        assert_eq!(client.send(request).read().unwrap().status(), status);
        client.assert_closed();
    }
}

#[test]
fn websocket_passes_both_ways_until_it_closes() {
    let origin = Mock::scripted(|request, connection| {
        assert_eq!(
            [request.field("upgrade"), request.field("connection")],
            ["websocket", "upgrade"]
        );
        connection.send("HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\nhi");
        while let Ok(byte) = connection.read_exactly(1) {
            connection.send(byte.to_ascii_uppercase());
        }
        connection.send("!");
    });
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    let head = client
        .send(get_request("/", "Connection: keep-alive, Upgrade\nUpgrade: websocket") + "early")
        .read_head()
        .unwrap();
    assert_eq!(
        (head.status(), &*head.field("upgrade"), &*head.field("connection")),
        (101, "websocket", "upgrade")
    );
    assert_eq!(client.read_exactly(7).unwrap(), b"hiEARLY");
    client.send("late").stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.read_exactly(5).unwrap(), b"LATE!");
    client.assert_closed();
}

#[test]
fn switch_that_nobody_asked_for_or_to_http2_is_refused() {
    let origin = Mock::answering(|_| {
        b"HTTP/1.1 101 X\r\nUpgrade: h2c\r\nConnection: upgrade\r\n\r\n".into()
    });
    let node = Node::before(&origin, "");
    assert_eq!(node.connect().get_with("/", "Connection: upgrade\nUpgrade: h2c").status(), 502);
    assert_eq!(origin.requests()[0].field("upgrade"), "");
}

#[test]
fn early_hints_and_events_arrive_as_they_are_sent() {
    let gates = [Gate::default(), Gate::default()];
    let [hinted, first_event] = gates.clone();
    let origin = Mock::scripted(move |_, connection| {
        connection.send("HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n");
        hinted.pass();
        connection.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nCache-Control: max-age=60\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n");
        first_event.pass();
        connection.send("1\r\nb\r\n0\r\n\r\n");
    });
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    assert_eq!(client.send(get_request("/", "")).read_head().unwrap().field("link"), "</a.css>");
    gates[0].open();
    assert_eq!(client.read_head().unwrap().status(), 200);
    assert_eq!(client.read_chunk().unwrap(), b"a");
    gates[1].open();
    assert_eq!(client.read_chunk().unwrap(), b"b");
    // An HTTP/1.0 client gets no interim response and no chunks.
    let old = node.connect().send("GET / HTTP/1.0\r\nHost: lab.example\r\n\r\n").read().unwrap();
    assert_eq!((old.status(), old.text(), &*old.served()), (200, "ab", "edge fetch"));
}

#[test]
fn origin_can_refuse_an_upload_before_it_is_sent() {
    let origin = Mock::scripted(|_, connection| _ = connection.send(response(413, "", "")));
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    client.send("PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 999\r\n\r\n");
    let refusal = std::iter::repeat_with(|| client.read().unwrap())
        .find(|head| head.status() != 100)
        .unwrap();
    assert_eq!((refusal.status(), &*refusal.field("connection")), (413, "close"));
}

#[test]
fn http_1_0_client_can_keep_its_connection() {
    let origin = echo();
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    assert_eq!(
        client
            .send("GET /1 HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
            .read()
            .unwrap()
            .field("connection"),
        "keep-alive"
    );
    assert_eq!(client.send("GET /2 HTTP/1.0\r\n\r\n").read().unwrap().text(), "/2");
    client.assert_closed();
}

#[test]
fn long_bodies_stay_apart_when_clients_leave_midway() {
    let origin = Mock::of_objects();
    let node = Node::before(&origin, "[access]\ndirect_paths = '/'");
    // More than there are pipes to splice through.
    let mut stalled: Vec<_> = (0..80).map(|_| node.connect()).collect();
    for client in &mut stalled {
        client.send(get_request("/dynamic/50MB/left", "")).read_head().unwrap();
        client.read_exactly(200_000).unwrap();
    }
    let mut client = node.connect();
    while stalled.pop().is_some() {
        let path = format!("/dynamic/{}/stayed", 700_000 + stalled.len());
        client.get(&path).intact(&path);
    }
}

#[test]
fn origin_connection_is_reused_only_after_an_exact_answer() {
    let cases = [
        ("Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nA: b\r\n\r\n", 1),
        ("Transfer-Encoding: chunked\r\n\r\n2  \r\nok\r\n0\r\n\r\n", 2),
        ("Content-Length: 2\r\n\r\nokHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nno", 2),
        ("Content-Length: 2\r\nConnection: close\r\n\r\nok", 2),
    ];
    for (rest, connections) in cases {
        let origin = Mock::answering(move |_| format!("HTTP/1.1 200 OK\r\n{rest}").into());
        let node = Node::before(&origin, "");
        let mut client = node.connect();
        assert_eq!([client.get("/a").text(), client.get("/b").text()], ["ok"; 2]);
        assert_eq!(origin.connections(), connections, "{rest}");
    }
}

#[test]
fn upload_goes_on_after_an_early_answer() {
    let (sender, received) = std::sync::mpsc::channel();
    let origin = Mock::scripted(move |head, connection| {
        connection.send(response(202, "", ""));
        sender.send(connection.read_body(head).unwrap().body).unwrap();
    });
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    assert_eq!(
        client
            .send("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nab")
            .read()
            .unwrap()
            .status(),
        202
    );
    client.send("cd");
    assert_eq!(received.recv_timeout(crate::support::PATIENCE).unwrap(), b"abcd");
}

#[test]
fn small_body_reaches_the_origin_with_its_head() {
    let origin = Mock::scripted(|head, connection| {
        let with_head = connection.0.buffer().to_vec();
        connection.read_body(head).unwrap();
        connection.send(response(200, "", with_head));
    });
    let node = Node::before(&origin, "");
    let mut client = node.connect();
    // A body that is written apart is often in time for the origin's first read.
    for _ in 0..200 {
        client.send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\na=1");
        assert_eq!(client.read().unwrap().text(), "a=1");
    }
}

#[test]
fn endless_interim_responses_are_given_up() {
    let origin = Mock::scripted(|_, connection| {
        while std::io::Write::write_all(connection.0.get_mut(), b"HTTP/1.1 102 Processing\r\n\r\n")
            .is_ok()
        {}
    });
    let node = Node::before(&origin, "");
    assert_eq!(node.connect().send("GET / HTTP/1.0\r\n\r\n").read().unwrap().status(), 502);
}
