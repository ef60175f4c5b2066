//! How a connection ends (5.4.1 and 6.8).

use offramp_http::http2::ErrorCode::{Cancel, Protocol};
use offramp_http::http2::properties::Seen;

use crate::peer::Peer;
use crate::wire::*;

/// 6.8.
#[test]
fn graceful_close_serves_the_streams_that_were_on_their_way() {
    let mut peer = Peer::open();
    peer.server.begin_closing(&mut peer.out);
    peer.server.begin_closing(&mut peer.out);
    let [first, probe] = &peer.frames()[..] else { panic!("not a GOAWAY and a PING") };
    assert_eq!(*first, parse(&goaway(LARGEST, 0))[0]);
    assert!(!peer.server.is_done());

    peer.request(&get(1));
    peer.accept(&frame(PING, ACK, 0, b"not that"));
    peer.send(&frame(PING, ACK, 0, &probe.payload));
    peer.expect(&[goaway(1, 0)]);
    assert!(!peer.server.is_done());
    peer.answer(1, 0);
    assert!(peer.server.is_done());
}

/// 6.8.
#[test]
fn streams_after_goaway_are_dropped_but_still_change_the_table() {
    let mut peer = Peer::open();
    peer.accept(&post(1));
    peer.server.go_away(&mut peer.out);
    peer.expect(&[goaway(1, 0)]);
    let head = frame(HEADERS, END_HEADERS, 3, &[block(&POST), kept("a", "b")].concat());
    assert_eq!(peer.accept(&[head, upload(3, 60_000), window(3, 9), cancel(3)].concat()), []);
    peer.expect(&[]);
    let seen = peer.accept(&frame(HEADERS, END_BOTH, 1, &[0xbe]));
    assert_eq!(seen, [Seen::Trailers(1, offramp_http::fields::from_lines("a: b"))]);
}

/// 6.8.
#[test]
fn last_stream_never_rises() {
    let mut peer = Peer::open();
    peer.accept(&get(1));
    peer.server.go_away(&mut peer.out);
    peer.server.begin_closing(&mut peer.out);
    peer.send(&[get(3), get(0)].concat());
    let told = Vec::from_iter(peer.frames().iter().map(|sent| (sent.word(0), sent.word(4))));
    assert_eq!(told, [(1, 0), (1, Protocol as u32)]);
}

/// 6.8.
#[test]
fn client_that_leaves_still_gets_its_responses() {
    let mut peer = Peer::open();
    let leaving = frame(GOAWAY, 0, 0, b"\0\0\0\0\0\0\0\0with a reason");
    peer.accept(&[get(1), leaving].concat());
    assert!(!peer.server.is_done());
    assert!(peer.answer(1, 1));
    peer.send_body(1, 1, true);
    assert!(peer.server.is_done());
}

/// 5.4.1.
#[test]
fn nothing_follows_a_connection_error() {
    let mut peer = Peer::open();
    peer.send(&[post(7), upload(7, 30_000), get(0), get(9)].concat());
    let [last] = &peer.frames()[..] else { panic!("not one frame") };
    assert_eq!((last.kind, last.word(0)), (GOAWAY, 7));
    peer.migrate();
    assert!(peer.server.is_done() && !peer.answer(7, 1));
    peer.release(7, 30_000);
    peer.server.reset(&mut peer.out, 7, Cancel);
    peer.server.begin_closing(&mut peer.out);
    peer.server.go_away(&mut peer.out);
    peer.expect(&[]);
}
