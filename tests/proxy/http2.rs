//! A node's HTTP/2 streams, with a real origin behind them. The protocol's rules are tested in `proxy/http`.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use offramp_netns::content::Content;

use crate::support::http2::{DATA, GOAWAY, Http2, PING, RST_STREAM, WINDOW_UPDATE, frame, request};
use crate::support::mock::{Gate, Mock, response, send_object};
use crate::support::node::{Node, config};
use crate::support::{signal, wait_until};
use crate::tls::certify;

const WINDOW: usize = 65_535;
const CANCEL: [u8; 4] = [0, 0, 0, 8];

pub fn start(origin: &Mock, more: &str) -> (Node, Http2) {
    let folder = tempfile::tempdir().unwrap();
    certify(folder.path(), "a", "a.example", 2100);
    let more =
        format!("cert_file = 'a.pem'\nkey_file = 'a.key'\n[tls]\nlisten = '127.0.0.1:0'\n{more}");
    fs::write(folder.path().join("offramp.toml"), config(origin.address, &more)).unwrap();
    fs::write(folder.path().join("admin.token"), "sesame").unwrap();
    let node = Node::start(folder, &["run", "--config", "offramp.toml"]);
    let client = Http2::to(node.bound("tls.listen"));
    (node, client)
}

/// It says how each request was framed, and never answers `/stall` or reads its body.
fn telling_origin() -> Mock {
    Mock::scripted(|head, connection| {
        if head.path() == "/stall" {
            Gate::default().pass();
        }
        let framing = [head.field("content-length"), head.field("transfer-encoding")].concat();
        if let Ok(request) = connection.read_body(head) {
            connection.send(response(200, "", format!("{framing}:{}", request.body.len())));
        }
    })
}

#[test]
fn bad_fields_and_cancels_leave_the_other_streams_alone() {
    let origin = telling_origin();
    let (_node, mut client) = start(&origin, "");
    let tiles = || (5..250).step_by(2);
    let mut burst =
        [request(1, "GET /a", &[], true), request(3, "GET /b", &[("x", "a\rb")], true)].concat();
    burst.extend(tiles().flat_map(|stream| request(stream, "GET /stall", &[], true)));
    burst.extend(tiles().flat_map(|stream| frame(RST_STREAM, 0, stream, &CANCEL)));
    client.send(burst).send(request(251, "GET /c", &[], true));
    assert_eq!(client.outcome(3).reset, Some(1));
    for stream in [1, 251] {
        assert_eq!(client.outcome(stream).body, b":0");
    }
}

#[test]
fn request_with_no_body_reaches_the_origin_unchunked() {
    let origin = telling_origin();
    let (_node, mut client) = start(&origin, "");
    let cases: [(&str, Option<&[u8]>, &str); 5] = [
        ("POST", None, "0:0"),
        ("POST", Some(b""), "0:0"),
        ("GET", None, ":0"),
        ("GET", Some(b""), ":0"),
        ("POST", Some(b"abc"), "chunked:3"),
    ];
    for (stream, (method, data, expected)) in (1..).step_by(2).zip(cases) {
        let head = request(stream, &format!("{method} /"), &[], data.is_none());
        client.send(
            [head, data.map(|data| frame(DATA, 1, stream, data)).unwrap_or_default()].concat(),
        );
        assert_eq!(client.outcome(stream).body, expected.as_bytes(), "{method} {data:?}");
    }
}

#[test]
fn stalled_uploads_leave_room_for_a_small_one() {
    let origin = telling_origin();
    let (_node, mut client) = start(&origin, "");
    let mut sent = [1, 3, 5, 7, 9, 11].map(|stream: u32| (stream, 0));
    for (stream, _) in sent {
        client.send(request(stream, "POST /stall", &[("content-length", "1000000000")], false));
    }
    let room = |client: &mut Http2, stream: u32, used: usize| {
        WINDOW + client.streams.entry(stream).or_default().granted - used
    };
    let total = |sent: &[(u32, usize)]| sent.iter().map(|(_, len)| len).sum::<usize>();
    // Until the kernel's buffers towards the origin are full too, and no window opens any more.
    loop {
        for index in 0..sent.len() {
            let stream = sent[index].0;
            while let len @ 1.. = room(&mut client, stream, sent[index].1)
                .min(room(&mut client, 0, total(&sent)))
                .min(16_384)
            {
                client.send(frame(DATA, 0, stream, &vec![7; len]));
                sent[index].1 += len;
            }
        }
        if client.next_within(Duration::from_secs(1)).is_err() {
            break;
        }
    }
    assert!(sent.iter().all(|(_, len)| (WINDOW + 1..100 << 20).contains(len)), "{sent:?}");
    assert!(room(&mut client, 0, total(&sent)) >= 1000);
    client.send(request(13, "POST /small", &[("content-length", "1000")], false));
    assert_eq!(client.send(frame(DATA, 1, 13, &[7; 1000])).outcome(13).body, b"1000:1000");
}

#[test]
fn stream_with_no_window_holds_up_no_other_and_goes_on_later() {
    let origin = Mock::of_objects();
    let (_node, mut client) = start(&origin, "");
    client.send(frame(WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes()));
    // The second round is of hits, and the long one is then read from its file.
    for [long, short] in [[1, 3], [5, 7]] {
        client.send(request(long, "GET /objects/3MB/a", &[], true));
        client.wait_for(long, |stream| stream.body.len() == WINDOW);
        client.send(request(short, "GET /objects/20KB/a", &[], true));
        assert_eq!(client.outcome(short).body.len(), 20_000);
        assert_eq!(client.streams[&long].body.len(), WINDOW);
        client.send(frame(WINDOW_UPDATE, 0, long, &(1_u32 << 30).to_be_bytes()));
        assert!(
            client.outcome(long).body
                == Content::at("/objects/3MB/a").unwrap().bytes(0, usize::MAX)
        );
    }
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn interim_responses_come_first_and_a_refused_upload_is_stopped() {
    let origin = Mock::scripted(|head, connection| {
        if connection.send("HTTP/1.1 103 Early Hints\r\n\r\n").read_body(head).is_ok() {
            connection.send(response(200, "", "ok"));
        }
    });
    let (_node, mut client) = start(&origin, "[access]\ndeny_paths = '/denied'");
    assert_eq!(client.send(request(1, "GET /", &[], true)).outcome(1).statuses, [103, 200]);
    let fields = [("content-length", "1"), ("expect", "100-continue")];
    client
        .send(request(3, "PUT /", &fields, false))
        .wait_for(3, |stream| stream.statuses.contains(&100));
    assert_eq!(client.send(frame(DATA, 1, 3, b"x")).outcome(3).body, b"ok");
    client.send(request(5, "PUT /denied", &fields, false));
    let refused = client.wait_for(5, |stream| stream.reset.is_some());
    assert_eq!(
        (&refused.statuses[..], refused.has_ended, refused.reset),
        (&[403][..], true, Some(0))
    );
}

#[test]
fn flood_ends_only_its_own_connection() {
    let origin = telling_origin();
    let (node, mut client) = start(&origin, "");
    let mut flooder = Http2::to(node.bound("tls.listen"));
    assert_eq!(flooder.send(frame(PING, 0, 0, &[0; 8]).repeat(3000)).until(GOAWAY).word(4), 11);
    flooder.assert_closes();
    assert_eq!(client.send(request(1, "GET /", &[], true)).outcome(1).statuses, [200]);
}

#[test]
fn silent_idle_and_stalled_clients_are_let_go() {
    let origin = Mock::of_objects();
    let limits = "[limits]\nkeep_alive = '1s'\nhead_timeout = '1s'\nstall_timeout = '100ms'";
    let (node, mut client) = start(&origin, limits);
    let mut silent = Http2::silent(node.bound("tls.listen"));
    client.send(request(1, "GET /objects/1MB/a", &[], true));
    assert_eq!(client.outcome(1).reset, Some(8));
    let farewell = client.until(GOAWAY);
    assert_eq!([farewell.word(0), farewell.word(4)], [1, 0]);
    client.assert_closes();
    silent.assert_closes();
}

#[test]
fn stopping_node_finishes_its_streams() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Mock::scripted(move |head, connection| {
        send_object(&head, connection, || held.pass()).unwrap()
    });
    let (mut node, mut client) = start(&origin, "[log]\naccess = 'access.log'");
    client.send(frame(WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes()));
    client
        .send(request(1, "GET /objects/1MB/a", &[], true))
        .wait_for(1, |stream| !stream.body.is_empty());
    signal(node.child.id(), Signal::SIGTERM);
    client.until(GOAWAY);
    let ping = client.until(PING);
    assert_eq!(client.send(frame(PING, 1, 0, &ping.payload)).until(GOAWAY).word(0), 1);
    gate.open();
    client.send(frame(WINDOW_UPDATE, 0, 1, &(1_u32 << 30).to_be_bytes()));
    assert_eq!(client.outcome(1).body.len(), 1_000_000);
    client.assert_closes();
    wait_until("it has stopped", || node.child.try_wait().unwrap().is_some());
    assert!(
        fs::read_to_string(node.file("access.log")).unwrap().contains("HTTP/2.0\" 200 1000000 ")
    );
}

#[test]
fn half_a_head_is_not_waited_for_as_long_as_a_request() {
    let origin = telling_origin();
    let (_node, mut client) = start(&origin, "[limits]\nhead_timeout = '1s'");
    client.send(request(1, "GET /", &[], true)).outcome(1);
    client.send(&request(3, "GET /", &[], true)[..12]).assert_closes();
}

#[test]
fn cancelled_writes_count_against_the_limit_on_streams() {
    let origin = telling_origin();
    let (_node, mut client) = start(&origin, "");
    let streams = || (1..256).step_by(2);
    streams().for_each(|stream| _ = client.send(request(stream, "POST /stall", &[], true)));
    wait_until("all are at the origin", || origin.requests().len() == 128);
    streams().for_each(|stream| _ = client.send(frame(RST_STREAM, 0, stream, &CANCEL)));
    assert_eq!(client.send(request(257, "POST /", &[], true)).outcome(257).reset, Some(7));
    assert_eq!(client.send(request(259, "GET /", &[], true)).outcome(259).statuses, [200]);
}

#[test]
fn idle_time_counts_from_the_last_response_and_the_farewell_from_the_stop() {
    let origin = Mock::answering(|request| {
        sleep(Duration::from_millis(request.path()[1..].parse().unwrap()));
        response(200, "", "ok")
    });
    let (node, mut client) = start(&origin, "[limits]\nkeep_alive = '3s'");
    let start = Instant::now();
    client.send(request(1, "GET /9000", &[], true)).until(GOAWAY);
    assert!(start.elapsed() >= Duration::from_secs(12));

    let mut client = Http2::to(node.bound("tls.listen"));
    sleep(Duration::from_millis(1200));
    let start = Instant::now();
    signal(node.child.id(), Signal::SIGTERM);
    client.assert_closes();
    assert!(start.elapsed() >= Duration::from_secs(1));
}

#[test]
fn response_that_a_stop_cuts_is_logged() {
    let origin = Mock::of_objects();
    let (mut node, mut client) =
        start(&origin, "[log]\naccess = 'access.log'\n[limits]\ndrain_timeout = '100ms'");
    client.send(request(1, "GET /objects/1MB/a", &[], true));
    client.wait_for(1, |stream| stream.body.len() == WINDOW);
    signal(node.child.id(), Signal::SIGTERM);
    wait_until("it has stopped", || node.child.try_wait().unwrap().is_some());
    assert!(fs::read_to_string(node.file("access.log")).unwrap().contains("\" 200 65535 "));
}
