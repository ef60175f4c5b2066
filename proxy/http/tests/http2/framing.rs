//! The preface, and the form of each kind of frame (3.4, 4 and 6).

use offramp_config::Limits;
use offramp_http::http2::ErrorCode::{FlowControl, FrameSize, Protocol};
use offramp_http::http2::properties::Seen;

use crate::peer::Outcome::{ConnectionError, Fine, StreamError};
use crate::peer::{Peer, check_all};
use crate::wire::*;

/// 3.4 and 6.5.2.
#[test]
fn server_speaks_first_with_its_settings() {
    let mut peer = Peer::fresh(&Limits::default());
    let sent = peer.frames();
    assert_eq!(sent[..1], parse(&settings(&[(MAX_CONCURRENT, 128), (MAX_LIST_SIZE, 65_536)])));
    peer.accept(PREFACE);
    assert!(peer.server.awaits_head(b""));
    peer.accept(&settings(&[]));
    assert!(!peer.server.awaits_head(b""));
    peer.expect(&[frame(SETTINGS, ACK, 0, &[])]);
}

/// 3.4.
#[test]
fn wrong_preface_is_a_connection_error() {
    let cases = [
        ("HTTP/1.1", b"GET / HTTP/1.1\r\n".to_vec()),
        ("its last byte", [&PREFACE[..23], b"\r"].concat()),
        ("no SETTINGS", [PREFACE, &ping()].concat()),
        ("only an acknowledgement", [PREFACE, &frame(SETTINGS, ACK, 0, &[])].concat()),
    ];
    for (what, bytes) in cases {
        Peer::fresh(&Limits::default()).check(what, &bytes, ConnectionError(Protocol));
    }
}

/// 4.1, 5.5 and 7.
#[test]
fn what_is_unknown_is_ignored() {
    let odd_frames = [
        frame(PING, 0xfe, 0, b"any byte"),
        frame(PING, 0, RESERVED_BIT, b"any byte"),
        [frame(UNKNOWN, 0xff, 0, b"what"), frame(UNKNOWN, 0, 7, &[]), ping()].concat(),
    ];
    for bytes in odd_frames {
        let mut peer = Peer::open();
        peer.accept(&bytes);
        peer.expect(&[frame(PING, ACK, 0, b"any byte")]);
    }
    let mut peer = Peer::open();
    let seen = peer.accept(&frame(HEADERS, END_BOTH | 0xd2, RESERVED_BIT | 1, &block(&GET)));
    assert!(matches!(seen[..], [Seen::Request(1, Ok(_))]));
    peer.accept(&window(1, RESERVED_BIT | 1));
    assert_eq!(peer.accept(&reset(1, 0xabcd)), [Seen::Reset(1)]);
    check_all([("7: a GOAWAY's code", vec![goaway(0, 0xabcd)], Fine)]);
}

#[test]
fn frame_of_a_wrong_size_is_an_error() {
    let sized = |kind, flags, stream, len| vec![post(1), frame(kind, flags, stream, &vec![0; len])];
    let fatal = ConnectionError(FrameSize);
    check_all([
        ("4.2: the largest DATA", sized(DATA, 0, 1, FULL), Fine),
        ("4.2: the largest of no known kind", sized(UNKNOWN, 0, 0, FULL), Fine),
        ("4.2: DATA", sized(DATA, 0, 1, FULL + 1), fatal),
        ("4.2: HEADERS", sized(HEADERS, END_BOTH, 3, FULL + 1), fatal),
        ("4.2: no known kind", sized(UNKNOWN, 0, 0, FULL + 1), fatal),
        ("4.2: before its payload comes", vec![data(1, 0, FULL + 1)[..9].to_vec()], fatal),
        ("4.2: DATA with no pad length", sized(DATA, PADDED, 1, 0), fatal),
        ("4.2: HEADERS with no pad length", sized(HEADERS, PADDED, 3, 0), fatal),
        ("4.2: HEADERS with a cut priority", sized(HEADERS, HAS_PRIORITY, 3, 4), fatal),
        ("4.2: GOAWAY", sized(GOAWAY, 0, 0, 7), fatal),
        ("6.3: short PRIORITY", sized(PRIORITY, 0, 1, 4), StreamError(1, FrameSize)),
        ("6.3: long PRIORITY", sized(PRIORITY, 0, 1, 6), StreamError(1, FrameSize)),
        ("6.4: an idle stream cannot be reset", sized(PRIORITY, 0, 3, 4), fatal),
        ("6.4: short RST_STREAM", sized(RST_STREAM, 0, 1, 3), fatal),
        ("6.4: long RST_STREAM", sized(RST_STREAM, 0, 1, 5), fatal),
        ("6.5: an acknowledgement with settings", sized(SETTINGS, ACK, 0, 6), fatal),
        ("6.5: a cut setting", sized(SETTINGS, 0, 0, 9), fatal),
        ("6.7: short PING", sized(PING, 0, 0, 7), fatal),
        ("6.7: long PING", sized(PING, ACK, 0, 9), fatal),
        ("6.9: short WINDOW_UPDATE", sized(WINDOW_UPDATE, 0, 0, 3), fatal),
        ("6.9: long WINDOW_UPDATE", sized(WINDOW_UPDATE, 0, 1, 5), fatal),
    ]);
}

#[test]
fn frame_in_a_wrong_place_is_a_connection_error() {
    let promise = [&2_u32.to_be_bytes()[..], &block(&GET)].concat();
    let cases = [
        ("6.1: DATA on stream 0", data(0, 0, 9)),
        ("6.2: HEADERS on stream 0", get(0)),
        ("6.3: PRIORITY on stream 0", priority(0, 1)),
        ("6.4: RST_STREAM on stream 0", cancel(0)),
        ("6.5: SETTINGS on a stream", frame(SETTINGS, 0, 1, &[])),
        ("6.6: PUSH_PROMISE on stream 0", frame(PUSH_PROMISE, END_HEADERS, 0, &promise)),
        ("6.7: PING on a stream", frame(PING, 0, 1, &[0; 8])),
        ("6.8: GOAWAY on a stream", frame(GOAWAY, 0, 1, &[0; 8])),
        ("6.10: CONTINUATION on stream 0", frame(CONTINUATION, END_HEADERS, 0, &[])),
        ("8.4: a client pushes", frame(PUSH_PROMISE, END_HEADERS, 1, &promise)),
    ];
    check_all(cases.map(|(rule, bytes)| (rule, vec![post(1), bytes], ConnectionError(Protocol))));
}

/// 6.1 and 6.2.
#[test]
fn padding_and_priority_are_not_content() {
    let mut peer = Peer::open();
    let head = [vec![255], depends_on(RESERVED_BIT | 9, 255), block(&POST), vec![0; 255]].concat();
    let request = peer.request(&frame(HEADERS, END_HEADERS | PADDED | HAS_PRIORITY, 1, &head));
    assert_eq!(request.method, "POST");
    let seen = peer.accept(&frame(DATA, PADDED, 1, b"\x03body\0\0\0"));
    assert_eq!(seen, [Seen::Data(1, b"body".into(), false)]);
    let seen = peer.accept(&frame(DATA, PADDED | END_STREAM, 1, b"\x02\0\0"));
    assert_eq!(seen, [Seen::Data(1, vec![], true)]);
}

#[test]
fn padding_beyond_its_frame_is_a_connection_error() {
    let fatal = ConnectionError(Protocol);
    let over_priority = [vec![1], depends_on(0, 0)].concat();
    check_all([
        ("6.1: DATA", vec![post(1), frame(DATA, PADDED, 1, &[3, 0, 0])], fatal),
        ("6.2: HEADERS", vec![frame(HEADERS, PADDED | END_BOTH, 1, &[2, 0x82])], fatal),
        (
            "6.2: over the priority",
            vec![frame(HEADERS, PADDED | HAS_PRIORITY, 1, &over_priority)],
            fatal,
        ),
    ]);
}

/// 4.3 and 6.10.
#[test]
fn field_block_may_be_cut_anywhere() {
    let whole = block(&GET);
    let expected = Peer::open().request(&get(1));
    for at in 0..=whole.len() {
        let mut peer = Peer::open();
        assert_eq!(peer.accept(&frame(HEADERS, END_STREAM, 1, &whole[..at])), []);
        assert_eq!(peer.accept(&frame(CONTINUATION, 0, 1, &whole[at..])), []);
        assert!(peer.server.awaits_head(b""));
        assert_eq!(peer.request(&frame(CONTINUATION, END_HEADERS, 1, &[])), expected);
        assert!(!peer.server.is_receiving(1));
    }
}

/// 4.3, 5.5, 6.2 and 6.10.
#[test]
fn nothing_may_interrupt_a_field_block() {
    let intruders = [
        data(1, 0, 9),
        data(3, 0, 9),
        get(3),
        get(5),
        priority(3, 0),
        cancel(3),
        settings(&[]),
        ping(),
        goaway(0, 0),
        window(0, 100),
        frame(UNKNOWN, 0, 3, &[]),
        frame(CONTINUATION, END_HEADERS, 0, &[]),
        frame(CONTINUATION, END_HEADERS, 1, &[]),
    ];
    for intruder in intruders {
        for between in [vec![], frame(CONTINUATION, 0, 3, &[])] {
            let frames =
                vec![post(1), frame(HEADERS, 0, 3, &block(&GET)), between, intruder.clone()];
            check_all([("4.3", frames, ConnectionError(Protocol))]);
        }
    }
}

#[test]
fn continuation_needs_an_unfinished_block() {
    let cases = [
        ("5.1: on an idle stream", vec![]),
        ("6.10: after END_HEADERS", get(1)),
        ("6.10: after a last CONTINUATION", fragments(1, 0, &block(&GET), 30)),
        ("6.10: after DATA", [post(1), data(1, END_STREAM, 9)].concat()),
        ("6.10: after RST_STREAM", [post(1), cancel(1)].concat()),
    ];
    let stray = frame(CONTINUATION, END_HEADERS, 1, &block(&[("a", "b")]));
    check_all(
        cases.map(|(rule, before)| (rule, vec![before, stray.clone()], ConnectionError(Protocol))),
    );
}

/// 6.5.2.
#[test]
fn setting_out_of_range_is_a_connection_error() {
    let cases = [
        ("push of 2", (ENABLE_PUSH, 2), ConnectionError(Protocol)),
        ("a window of 2^31", (INITIAL_WINDOW, 1 << 31), ConnectionError(FlowControl)),
        ("frames below 2^14", (MAX_FRAME_SIZE, 16_383), ConnectionError(Protocol)),
        ("frames of 2^24", (MAX_FRAME_SIZE, 1 << 24), ConnectionError(Protocol)),
    ];
    check_all(cases.map(|(rule, setting, outcome)| (rule, vec![settings(&[setting])], outcome)));
}

/// 6.5.2 and 6.5.3.
#[test]
fn each_valid_or_unknown_setting_is_acknowledged() {
    let mut peer = Peer::open();
    let ranges = [
        (TABLE_SIZE, [0, u32::MAX]),
        (ENABLE_PUSH, [0, 1]),
        (MAX_CONCURRENT, [0, u32::MAX]),
        (INITIAL_WINDOW, [0, LARGEST]),
        (MAX_FRAME_SIZE, [1 << 14, (1 << 24) - 1]),
        (MAX_LIST_SIZE, [0, u32::MAX]),
        (0xfafa, [0, u32::MAX]),
    ];
    for (key, values) in ranges {
        for value in values {
            peer.accept(&settings(&[(key, value)]));
            peer.expect(&[frame(SETTINGS, ACK, 0, &[])]);
        }
    }
}

/// 6.5 and 6.7.
#[test]
fn acknowledgements_get_no_answer() {
    let mut peer = Peer::open();
    peer.accept(&[frame(PING, ACK, 0, b"lastcall"), frame(SETTINGS, ACK, 0, &[])].concat());
    peer.expect(&[]);
}
