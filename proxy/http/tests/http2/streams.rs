//! What each state of a stream takes, and how streams are numbered and counted (5).

use offramp_http::http2::ErrorCode::{self, Protocol, RefusedStream, StreamClosed};
use offramp_http::http2::MAX_STREAMS;
use offramp_http::http2::properties::Seen;

use crate::peer::Outcome::{ConnectionError, Fine, StreamError};
use crate::peer::{Outcome, Peer, check_all};
use crate::wire::*;

/// 5.1, 6.1, 6.3, 6.4 and 6.9.
#[test]
fn each_state_takes_only_its_own_frames() {
    let idle = ConnectionError(Protocol);
    let ended = StreamError(1, StreamClosed);
    let reused = ConnectionError(StreamClosed);
    let frames = [
        ("DATA", data(1, END_STREAM, 4)),
        ("HEADERS", headers(1, END_STREAM, &[("a", "b")])),
        ("WINDOW_UPDATE", window(1, 100)),
        ("RST_STREAM", cancel(1)),
        ("PRIORITY", priority(1, 0)),
    ];
    let states: [(&str, fn(&mut Peer), [Outcome; 5]); 8] = [
        ("idle", |_| {}, [idle, StreamError(1, Protocol), idle, idle, Fine]),
        ("open", |peer| _ = peer.accept(&post(1)), [Fine; 5]),
        ("ended by the client", |peer| _ = peer.accept(&get(1)), [ended, ended, Fine, Fine, Fine]),
        ("ended by the server", |peer| answer(peer, &post(1)), [Fine; 5]),
        ("ended by both", |peer| answer(peer, &get(1)), [ended, reused, Fine, Fine, Fine]),
        (
            "reset by the client",
            |peer| _ = peer.accept(&[post(1), cancel(1)].concat()),
            [ended, reused, Fine, Fine, Fine],
        ),
        ("reset by the server", abandon, [Fine; 5]),
        ("skipped", |peer| _ = peer.accept(&get(3)), [ended, idle, Fine, Fine, Fine]),
    ];
    for (state, reach, outcomes) in states {
        for ((kind, bytes), outcome) in frames.iter().zip(outcomes) {
            let mut peer = Peer::open();
            reach(&mut peer);
            peer.check(&format!("{kind} when {state}"), bytes, outcome);
        }
    }
}

fn answer(peer: &mut Peer, request: &[u8]) {
    peer.accept(request);
    assert!(!peer.answer(1, 0));
}

fn abandon(peer: &mut Peer) {
    peer.accept(&post(1));
    peer.server.reset(&mut peer.out, 1, ErrorCode::Cancel);
    peer.expect(&[cancel(1)]);
}

/// 5.1 and 5.4.2.
#[test]
fn frames_that_cross_our_reset_are_dropped_but_still_change_the_table() {
    let mut peer = Peer::open();
    abandon(&mut peer);
    let trailers = frame(HEADERS, END_BOTH, 1, &kept("x-late", "yes"));
    let late = [data(1, 0, 100), window(1, 0), priority(1, 1), trailers, cancel(1)];
    assert_eq!(peer.accept(&late.concat()), []);
    peer.expect(&[]);
    let request = peer.request(&frame(HEADERS, END_BOTH, 3, &[block(&GET), vec![0xbe]].concat()));
    assert_eq!(request.fields.all_spelled(b"x-late").next(), Some(&b"yes"[..]));
}

/// 5.1, 5.4.2 and 6.4.
#[test]
fn nothing_is_sent_on_a_stream_that_is_closed_or_idle() {
    let mut peer = Peer::open();
    peer.accept(&[post(1), upload(1, 30_000), get(3)].concat());
    assert_eq!(peer.accept(&cancel(1)), [Seen::Reset(1)]);
    peer.expect(&[]);
    peer.answer(3, 0);
    peer.out.clear();
    for id in [1, 2, 3, 5] {
        assert!(!peer.answer(id, 1));
        assert!(!peer.server.send_data(&mut peer.out, id, 0, true));
        assert_eq!(peer.server.capacity(id), 0);
        peer.release(id, 30_000);
        peer.server.reset(&mut peer.out, id, ErrorCode::Internal);
    }
    peer.expect(&[]);
}

/// 5.1.1.
#[test]
fn numbers_are_odd_and_rise() {
    let fatal = ConnectionError(Protocol);
    check_all([
        ("an even one", vec![get(2)], fatal),
        ("a lower one", vec![get(5), get(3)], fatal),
        ("a lower even one", vec![get(5), get(4)], fatal),
        ("DATA on a lower even one", vec![get(5), data(4, 0, 9)], fatal),
        ("gaps", vec![get(7), get(101)], Fine),
        ("PRIORITY uses none up", vec![priority(9, 0), priority(2, 0), get(1)], Fine),
    ]);
}

/// 5.3.2, and RFC 7540, 5.3.1.
#[test]
fn stream_may_depend_on_any_but_itself() {
    let head = |parent| {
        frame(HEADERS, END_BOTH | HAS_PRIORITY, 1, &[depends_on(parent, 0), block(&GET)].concat())
    };
    check_all([
        ("HEADERS", vec![head(3)], Fine),
        ("PRIORITY, exclusive", vec![get(1), priority(1, RESERVED_BIT | 3)], Fine),
        ("HEADERS on itself", vec![head(1)], StreamError(1, Protocol)),
        ("exclusive on itself", vec![head(RESERVED_BIT | 1)], StreamError(1, Protocol)),
        ("PRIORITY on itself", vec![get(1), priority(1, 1)], StreamError(1, Protocol)),
        ("an idle one on itself", vec![priority(1, 1)], ConnectionError(Protocol)),
    ]);
}

/// 5.1.2 and 8.7: a stream that is refused has not been seen.
#[test]
fn stream_beyond_the_limit_is_refused() {
    let mut peer = Peer::open();
    for id in ids(MAX_STREAMS) {
        peer.request(&if id == 1 { post(id) } else { get(id) });
    }
    // One that either side has ended still counts.
    peer.answer(1, 0);
    peer.out.clear();
    let head = frame(HEADERS, END_HEADERS, 1001, &[block(&POST), kept("x-kept", "1")].concat());
    assert_eq!(peer.send(&[head, data(1001, END_STREAM, 9)].concat()), []);
    peer.expect(&[reset(1001, RefusedStream as u32)]);

    peer.accept(&data(1, END_STREAM, 0));
    assert_eq!(peer.server.open_streams(), MAX_STREAMS - 1);
    let again = peer.request(&frame(HEADERS, END_BOTH, 1003, &[block(&GET), vec![0xbe]].concat()));
    assert_eq!(again.fields.all_spelled(b"x-kept").count(), 1);
}

/// 5.4.2.
#[test]
fn stream_error_leaves_the_others_alone() {
    let mut peer = Peer::open();
    peer.accept(&[post(1), get(3)].concat());
    assert_eq!(peer.send(&data(3, 0, 9)), [Seen::Reset(3)]);
    assert_eq!(peer.accept(&data(1, END_STREAM, 1)), [Seen::Data(1, b"x".into(), true)]);
    assert!(peer.answer(1, 1));
}
