//! Windows, in both directions (5.2 and 6.9).

use offramp_http::http2::ErrorCode::{Cancel, FlowControl, Protocol};
use offramp_http::http2::MAX_STREAMS;
use offramp_http::http2::properties::Seen;

use crate::peer::Outcome::{ConnectionError, Fine, StreamError};
use crate::peer::{Peer, check_all};
use crate::wire::*;

const FIRST: usize = 65_535;

/// How much the server has widened a window since its frames were last taken.
fn granted(peer: &mut Peer, stream: u32) -> usize {
    let updates = peer.frames().into_iter().filter(|sent| sent.kind == WINDOW_UPDATE);
    updates.filter(|sent| sent.stream == stream).map(|sent| sent.word(0) as usize).sum()
}

#[test]
fn window_grows_by_something_and_not_beyond_31_bits() {
    let room = LARGEST - FIRST as u32;
    check_all([
        ("6.9: the connection's by 0", vec![window(0, 0)], ConnectionError(Protocol)),
        ("6.9: a stream's by 0", vec![post(1), window(1, 0)], StreamError(1, Protocol)),
        ("6.9.1: both to the most", vec![get(1), window(0, room), window(1, room)], Fine),
        ("6.9.1: the connection's", vec![window(0, room + 1)], ConnectionError(FlowControl)),
        (
            "6.9.1: a stream's, twice",
            vec![post(1), window(1, room + 1), window(1, LARGEST)],
            StreamError(1, FlowControl),
        ),
        (
            "6.9.2: by a setting",
            vec![get(1), window(1, 1), settings(&[(INITIAL_WINDOW, LARGEST)])],
            ConnectionError(FlowControl),
        ),
    ]);
}

/// 6.9.1.
#[test]
fn capacity_is_the_lesser_window() {
    let mut peer = Peer::open();
    peer.accept(&[get(1), get(3), window(3, 1000)].concat());
    assert_eq!([1, 3].map(|id| peer.server.capacity(id)), [FIRST, FIRST]);
    peer.answer(1, 1 << 20);
    peer.send_body(1, 10_000, false);
    assert_eq!([1, 3].map(|id| peer.server.capacity(id)), [FIRST - 10_000; 2]);
    peer.accept(&window(0, 1 << 20));
    assert_eq!([1, 3].map(|id| peer.server.capacity(id)), [FIRST - 10_000, FIRST + 1000]);
}

/// 6.9.2.
#[test]
fn setting_moves_each_streams_window_even_below_zero() {
    let mut peer = Peer::open();
    peer.accept(&[settings(&[(INITIAL_WINDOW, 0)]), get(1)].concat());
    peer.answer(1, 100);
    assert_eq!(peer.server.capacity(1), 0);
    peer.accept(&settings(&[(INITIAL_WINDOW, 10)]));
    assert_eq!(peer.server.capacity(1), 10);
    peer.send_body(1, 10, false);
    peer.accept(&[settings(&[(INITIAL_WINDOW, 4)]), window(1, 6)].concat());
    assert_eq!(peer.server.capacity(1), 0);
    peer.accept(&window(1, 1));
    assert_eq!(peer.server.capacity(1), 1);
    // The connection's window is not moved.
    peer.accept(&settings(&[(INITIAL_WINDOW, 1 << 20)]));
    assert_eq!(peer.server.capacity(1), FIRST - 10);
}

/// 6.5.3.
#[test]
fn settings_apply_in_their_order() {
    let mut peer = Peer::open();
    peer.accept(&[settings(&[(INITIAL_WINDOW, 500), (INITIAL_WINDOW, 1)]), get(1)].concat());
    assert_eq!(peer.server.capacity(1), 1);
}

/// 5.2.1 and 6.9.1.
#[test]
fn closed_window_holds_back_only_content() {
    let mut peer = Peer::open();
    peer.accept(&[settings(&[(INITIAL_WINDOW, 0)]), get(1), ping()].concat());
    assert!(peer.answer(1, 1));
    peer.send_body(1, 0, true);
    let kinds = Vec::from_iter(peer.frames().iter().map(|sent| sent.kind));
    assert_eq!(kinds, [SETTINGS, PING, HEADERS, DATA]);
}

#[test]
fn upload_stays_within_its_window() {
    let beyond = StreamError(1, FlowControl);
    check_all([
        ("6.9.1: all of it", vec![post(1), upload(1, FIRST), data(1, END_STREAM, 0)], Fine),
        ("6.9.1: a byte more", vec![post(1), upload(1, FIRST + 1)], beyond),
        (
            "6.1: padding counts",
            vec![post(1), upload(1, FIRST - 2), frame(DATA, PADDED, 1, &[2, 0, 0])],
            beyond,
        ),
    ]);
}

/// 6.1.
#[test]
fn padding_is_given_back_without_a_release() {
    let mut peer = Peer::open();
    peer.accept(&post(1));
    let padded = frame(DATA, PADDED, 1, &[&[255][..], &[0; 265]].concat());
    assert_eq!(peer.accept(&padded.repeat(1024)).len(), 1024);
    assert!(granted(&mut peer, 1) >= 1024 * 256);
}

/// 5.1 and 6.9.
#[test]
fn data_on_a_stream_that_has_gone_counts_for_the_connection() {
    let mut peer = Peer::open();
    for id in ids(256) {
        peer.accept(&post(id));
        peer.server.reset(&mut peer.out, id, Cancel);
        assert_eq!(peer.accept(&upload(id, 2 * FULL)), []);
    }
    assert_eq!(granted(&mut peer, 0), 256 * 2 * FULL);
}

#[test]
fn only_what_has_come_is_given_back() {
    let mut peer = Peer::open();
    peer.accept(&[post(1), upload(1, 100)].concat());
    peer.release(1, usize::MAX);
    peer.expect(&[]);
}

#[test]
fn stalled_uploads_leave_room_for_a_small_one() {
    let mut peer = Peer::fresh(&offramp_config::Limits::default());
    peer.accept(&[PREFACE, &settings(&[])].concat());
    let mut room = FIRST + granted(&mut peer, 0);
    let mut held = 0;
    for (index, id) in ids(MAX_STREAMS - 1).enumerate() {
        // The origin takes enough for the window to widen, and then stalls.
        peer.accept(&[post(id), upload(id, FULL)].concat());
        peer.release(id, FULL);
        let sent = parse(&peer.out);
        let update = sent.iter().find(|sent| sent.stream == id).unwrap();
        let len = FIRST - FULL + update.word(0) as usize;
        peer.accept(&upload(id, len));
        if index % 2 == 0 {
            peer.accept(&data(id, END_STREAM, 0));
        }
        held += len;
        room = (room - FULL - len) + granted(&mut peer, 0);
    }
    assert!(held <= 12 << 20, "{held} bytes wait");
    assert!(room >= FIRST);
    let seen = peer.accept(&[post(1001), data(1001, END_STREAM, 2)].concat());
    assert_eq!(seen[1], Seen::Data(1001, b"xx".into(), true));
}

#[test]
fn upload_that_has_been_passed_on_frees_its_wide_window() {
    let mut peer = Peer::open();
    for id in ids(10) {
        peer.accept(&[post(id), upload(id, FULL)].concat());
        peer.release(id, FULL);
        assert!(granted(&mut peer, id) > FIRST);
        peer.accept(&data(id, END_STREAM, 100));
        peer.release(id, 100);
    }
}
