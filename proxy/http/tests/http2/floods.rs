//! What a client can make the server do is bounded (10.5).

use std::time::Duration;

use offramp_config::Limits;
use offramp_http::http2::ErrorCode::{Cancel, EnhanceYourCalm};
use offramp_http::http2::MAX_STREAMS;
use offramp_http::http2::properties::Seen;

use crate::peer::Outcome::ConnectionError;
use crate::peer::Peer;
use crate::wire::*;

const BURST: usize = 1000;

/// Sends `step` for one new stream number after another, and returns how many were taken.
#[track_caller]
fn flood(
    what: &str,
    peer: &mut Peer,
    first: u32,
    mut step: impl FnMut(&mut Peer, u32) -> Vec<u8>,
) -> usize {
    for (count, id) in (first..).step_by(2).take(3 * BURST).enumerate() {
        let bytes = step(peer, id);
        if let Some(Seen::Failure(error)) = peer.send(&bytes).last() {
            assert_eq!(error.0, EnhanceYourCalm, "{what}");
            assert!(peer.state().len() < 8 << 10, "{what}: {} bytes of state", peer.state().len());
            assert!(peer.out.len() < 48 << 10, "{what}: {} bytes of output", peer.out.len());
            return count;
        }
    }
    panic!("{what}: never refused");
}

#[test]
fn resets_are_refused_whoever_sends_them() {
    type Step = fn(u32) -> Vec<Vec<u8>>;
    let cases: [(&str, Step); 9] = [
        ("cancels", |id| vec![get(id), cancel(id)]),
        ("cancels with gaps", |id| vec![get(id * 3), cancel(id * 3)]),
        ("malformed heads", |id| vec![headers(id, END_STREAM, &GET[1..])]),
        ("empty window updates", |id| vec![get(id), window(id, 0)]),
        ("overflowing windows", |id| vec![get(id), window(id, LARGEST)]),
        ("DATA after the end", |id| vec![get(id), data(id, 0, 99)]),
        ("HEADERS after the end", |id| vec![get(id), get(id)]),
        ("bad trailers", |id| vec![post(id), get(id)]),
        ("bad priorities", |id| vec![get(id), priority(id, id)]),
    ];
    for (what, step) in cases {
        assert_eq!(flood(what, &mut Peer::open(), 1, |_, id| step(id).concat()), BURST, "{what}");
    }
    let taken = flood("too many streams", &mut Peer::open(), 1, |_, id| get(id));
    assert_eq!(taken, MAX_STREAMS + BURST);
}

#[test]
fn cancels_are_refused_however_they_are_timed() {
    let mut peer = Peer { answers_at_once: true, ..Peer::open() };
    let taken = flood("with their requests", &mut peer, 1, |peer, id| {
        peer.wait(Duration::from_micros(1));
        [get(id), cancel(id)].concat()
    });
    assert!(taken <= BURST * 4 / 3 + 1, "{taken}");

    let taken = flood("in a later read", &mut Peer::open(), 1, |peer, id| {
        peer.accept(&get(id));
        peer.wait(Duration::from_micros(1));
        cancel(id)
    });
    assert_eq!(taken, BURST);
}

#[test]
fn frames_that_serve_no_request_are_refused() {
    let cases = [
        ("SETTINGS", settings(&[(INITIAL_WINDOW, 7)])),
        ("acknowledgements", frame(SETTINGS, ACK, 0, &[])),
        ("PING", ping()),
        ("answers to no PING", frame(PING, ACK, 0, &[0; 8])),
        ("PRIORITY", priority(99, 0)),
        ("GOAWAY", goaway(0, 0)),
        ("no known kind", frame(UNKNOWN, 0, 0, &[])),
        ("empty DATA", data(1, 0, 0)),
        ("DATA of only padding", frame(DATA, PADDED, 1, &[&[99][..], &[0; 99]].concat())),
        ("tiny DATA", data(1, 0, 4)),
        ("tiny updates of a stream", window(1, 1)),
        ("tiny updates of the connection", window(0, 1)),
        ("updates for nothing sent", window(0, 1000)),
        ("updates after a reset", window(3, 1000)),
        ("empty DATA after a reset", data(3, END_STREAM, 0)),
        ("DATA after a reset", data(3, 0, 100)),
        ("HEADERS after a reset", get(3)),
        ("resets after a reset", cancel(3)),
    ];
    for (what, bytes) in cases {
        let mut peer = Peer::open();
        peer.accept(&[post(1), post(3)].concat());
        peer.server.reset(&mut peer.out, 3, Cancel);
        let taken = flood(what, &mut peer, 1, |peer, _| {
            peer.release(1, 100);
            bytes.clone()
        });
        let in_window = if what == "DATA after a reset" { 655 } else { 0 };
        assert_eq!(taken, BURST + in_window, "{what}");
    }
}

#[test]
fn download_through_a_tiny_window_is_refused() {
    let mut peer = Peer::open();
    peer.accept(&[settings(&[(INITIAL_WINDOW, 0)]), get(1)].concat());
    peer.answer(1, 1 << 30);
    let taken = flood("a byte at a time", &mut peer, 1, |peer, _| {
        if let len @ 1.. = peer.server.capacity(1) {
            peer.send_body(1, len, false);
        }
        window(1, 1)
    });
    assert_eq!(taken, BURST);
}

#[test]
fn ninth_continuation_is_refused() {
    for len in [0, 1, FULL] {
        let mut peer = Peer::open();
        let more = frame(CONTINUATION, 0, 1, &vec![0x82; len]);
        peer.accept(&[frame(HEADERS, 0, 1, &[0x82; FULL]), more.repeat(8)].concat());
        assert!(peer.state().len() < 9 * FULL + 100);
        peer.migrate();
        peer.check("CONTINUATION", &more, ConnectionError(EnhanceYourCalm));
    }
}

#[test]
fn larger_head_size_allows_the_continuations_that_it_needs() {
    let mut peer = Peer::with(&Limits { head_size: 1 << 20, ..Limits::default() });
    let value = "v".repeat(1_000_000);
    let request = peer.request(&headers(1, END_STREAM, &[&GET[..], &[("x", &value)]].concat()));
    assert_eq!(request.fields.all_spelled(b"x").next().unwrap().len(), value.len());
}

#[test]
fn frame_full_of_settings_is_refused() {
    let bytes = settings(&[(INITIAL_WINDOW, 1); 33]);
    Peer::open().check("33 settings", &bytes, ConnectionError(EnhanceYourCalm));
}

/// 10.5.1.
#[test]
fn header_list_that_is_too_large_is_not_kept() {
    let repeated = |name, len| [kept(name, &"v".repeat(len)), vec![0xbe; 140_000]].concat();
    let cases = [
        ("one long value", block(&[("x", &"v".repeat(100_000))])),
        ("560 MB from the table", repeated("x", 4000)),
        ("560 MB of cookies", repeated("cookie", 4000)),
        ("empty fields", repeated("x", 0)),
        ("empty cookies", repeated("cookie", 0)),
    ];
    for (what, fields) in cases {
        let mut peer = Peer::open();
        let seen = peer.accept(&fragments(1, END_STREAM, &[block(&GET), fields].concat(), FULL));
        assert!(matches!(seen[..], [Seen::Request(1, Err(why))] if why.0 == 431), "{what}");
        assert!(peer.state().len() < 4300 && peer.out.is_empty(), "{what}");
        peer.request(&get(3));
    }
}

#[test]
fn one_bomb_after_another_is_refused() {
    let mut peer = Peer::open();
    peer.accept(&frame(
        HEADERS,
        END_BOTH,
        1,
        &[block(&GET), kept("x", &"v".repeat(4000))].concat(),
    ));
    peer.answers_at_once = true;
    let bomb = [block(&GET), vec![0xbe; 100]].concat();
    let taken = flood("bombs", &mut peer, 3, |_, id| frame(HEADERS, END_BOTH, id, &bomb));
    assert!(taken <= BURST * 4 / 3 + 1, "{taken}");
}

#[test]
fn allowance_moves_with_the_connection_and_refills_up_to_its_burst() {
    let kinds: [(fn(u32) -> Vec<u8>, usize); 2] =
        [(|id| [get(id), cancel(id)].concat(), 33), (|_| ping(), 330)];
    for (step, rate) in kinds {
        for (seconds, expected) in [(0, 0), (2, 2 * rate), (100_000_000, BURST)] {
            let mut peer = Peer::open();
            peer.wait(Duration::from_secs(60));
            peer.accept(&Vec::from_iter(ids(BURST).flat_map(step)));
            // Time counts on both sides of a move.
            peer.wait(Duration::from_secs(seconds / 2));
            peer.migrate();
            peer.wait(Duration::from_secs(seconds / 2));
            assert_eq!(flood("refilled", &mut peer, 9001, |_, id| step(id)), expected);
        }
    }
}

#[test]
fn time_that_goes_back_earns_nothing() {
    let mut peer = Peer::open();
    let times = [peer.now, peer.now + Duration::from_secs(1)];
    let taken = flood("two clocks", &mut peer, 1, |peer, id| {
        peer.now = times[(id / 2 % 2) as usize];
        ping()
    });
    assert!(taken <= BURST + 3, "{taken}");
}
