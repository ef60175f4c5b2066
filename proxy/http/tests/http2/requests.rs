//! What makes a request, and what makes it malformed (8).

use offramp_config::Limits;
use offramp_http::fields::from_lines;
use offramp_http::http2::ErrorCode::Protocol;
use offramp_http::http2::hpack::Decoder;
use offramp_http::http2::properties::Seen;
use offramp_http::{Framing, Name};

use crate::peer::Outcome::{Fine, StreamError};
use crate::peer::{Peer, check_all};
use crate::wire::*;

const METHOD: Pair = GET[0];
const SCHEME: Pair = GET[1];
const AUTHORITY: Pair = GET[2];
const PATH: Pair = GET[3];

fn get_with(more: &[Pair]) -> Vec<u8> {
    headers(1, END_STREAM, &[&GET, more].concat())
}

/// 8.1.1: it is a stream error, and the request is not passed on.
#[track_caller]
fn assert_malformed(rule: &str, bytes: &[u8]) {
    assert_eq!(Peer::open().send(bytes), [], "{rule}");
    Peer::open().check(rule, bytes, StreamError(1, Protocol));
}

/// 8.2.1.
#[test]
fn field_with_a_forbidden_byte_is_malformed() {
    for byte in 0..=u8::MAX {
        let with = |name: &[u8], value: &[u8]| {
            frame(
                HEADERS,
                END_BOTH,
                1,
                &[block(&GET), vec![0], string(name), string(value)].concat(),
            )
        };
        let in_name = with(&[b'x', byte, b'y'], b"v");
        if matches!(byte, b'a'..=b'z' | b'0'..=b'9') || b"!#$%&'*+-.^_`|~".contains(&byte) {
            assert_eq!(Peer::open().request(&in_name).fields.len(), 2);
        } else {
            assert_malformed(&format!("{byte} in a name"), &in_name);
        }
        let in_value = with(b"x", &[b'v', byte, b'w']);
        if byte == b'\t' || !byte.is_ascii_control() {
            assert_eq!(Peer::open().request(&in_value).fields.len(), 2);
        } else {
            assert_malformed(&format!("{byte} in a value"), &in_value);
        }
    }
}

#[test]
fn forbidden_field_is_malformed() {
    let cases = [
        ("8.2.1: no name", ("", "v")),
        ("8.2.1: a leading line feed", ("x", "\nv")),
        ("8.2.1: a trailing carriage return", ("x", "v \r")),
        ("8.2.2: Connection", ("connection", "close")),
        ("8.2.2: Keep-Alive", ("keep-alive", "timeout=5")),
        ("8.2.2: Proxy-Connection", ("proxy-connection", "close")),
        ("8.2.2: Transfer-Encoding", ("transfer-encoding", "chunked")),
        ("8.2.2: Upgrade", ("upgrade", "websocket")),
        ("8.2.2: TE", ("te", "trailers, gzip")),
        ("8.3: an unknown pseudo-field", (":colour", "red")),
        ("8.3: one that was not agreed", (":protocol", "websocket")),
        ("8.3: a response's", (":status", "200")),
        ("8.3: two methods", METHOD),
        ("8.3: two schemes", SCHEME),
        ("8.3: two authorities", AUTHORITY),
        ("8.3: two paths", PATH),
        ("8.3.1: another host", ("host", "b.test")),
        ("8.1.1: a length and no body", ("content-length", "1")),
        ("8.1.1: a length that is no number", ("content-length", "+0")),
    ];
    for (rule, field) in cases {
        assert_malformed(rule, &get_with(&[field]));
    }
}

#[test]
fn request_without_valid_control_data_is_malformed() {
    let connect = (":method", "CONNECT");
    let cases: [(&str, &[Pair]); 20] = [
        ("8.3: after a field", &[METHOD, SCHEME, AUTHORITY, ("a", "b"), PATH]),
        ("8.3.1: no method", &[SCHEME, AUTHORITY, PATH]),
        ("8.3.1: no scheme", &[METHOD, AUTHORITY, PATH]),
        ("8.3.1: no path", &[METHOD, SCHEME, AUTHORITY]),
        ("8.3.1: no host", &[METHOD, SCHEME, PATH]),
        ("8.3.1: two hosts", &[METHOD, SCHEME, PATH, ("host", "a"), ("host", "a")]),
        ("8.3.1: an empty method", &[(":method", ""), SCHEME, AUTHORITY, PATH]),
        ("8.3.1: a space in the method", &[(":method", "GET /x"), SCHEME, AUTHORITY, PATH]),
        ("8.3.1: an empty scheme", &[METHOD, (":scheme", ""), AUTHORITY, PATH]),
        ("8.3.1: a URL as the scheme", &[METHOD, (":scheme", "http://b/"), AUTHORITY, PATH]),
        ("8.3.1: an empty authority", &[METHOD, SCHEME, (":authority", ""), PATH]),
        ("8.3.1: a user", &[METHOD, SCHEME, (":authority", "me@a.test"), PATH]),
        ("8.3.1: an empty path", &[METHOD, SCHEME, AUTHORITY, (":path", "")]),
        ("8.3.1: a relative path", &[METHOD, SCHEME, AUTHORITY, (":path", "x")]),
        ("8.3.1: a space in the path", &[METHOD, SCHEME, AUTHORITY, (":path", "/ x")]),
        ("8.2.1: a line in the path", &[METHOD, SCHEME, AUTHORITY, (":path", "/\r\nx")]),
        ("8.3.1: GET of *", &[METHOD, SCHEME, AUTHORITY, (":path", "*")]),
        ("8.5: CONNECT with a scheme", &[connect, SCHEME, AUTHORITY]),
        ("8.5: CONNECT with a path", &[connect, AUTHORITY, PATH]),
        ("8.5: CONNECT to nowhere", &[connect]),
    ];
    for (rule, fields) in cases {
        assert_malformed(rule, &headers(1, END_STREAM, fields));
    }
    assert_malformed("8.3.1: no fields", &frame(HEADERS, END_BOTH, 1, &[]));
}

/// 4.3 and 8.1.1.
#[test]
fn malformed_request_still_changes_the_table() {
    let mut peer = Peer::open();
    let fields = [block(&GET), kept("Bad", "1"), kept("good", "2")].concat();
    peer.send(&frame(HEADERS, END_BOTH, 1, &fields));
    peer.migrate();
    let with = |id, index| frame(HEADERS, END_BOTH, id, &[block(&GET), vec![index]].concat());
    assert_eq!(peer.request(&with(3, 0xbe)).fields, from_lines("Host: a.test\ngood: 2"));
    peer.check("a bad field in the table", &with(5, 0xbf), StreamError(5, Protocol));
}

/// 8.3.1.
#[test]
fn control_data_becomes_the_request_line_and_host() {
    let cases: [(&[Pair], &str); 5] = [
        (&[PATH, (":authority", "A.Test:443"), SCHEME, (":method", "HEAD")], "HEAD a.test /"),
        (&[METHOD, SCHEME, (":path", "/a?b"), ("host", "b.test:8443")], "GET b.test:8443 /a?b"),
        (&[METHOD, SCHEME, AUTHORITY, PATH, ("host", "A.test:443")], "GET a.test /"),
        (&[(":method", "OPTIONS"), SCHEME, AUTHORITY, (":path", "*")], "OPTIONS a.test *"),
        (&[METHOD, (":scheme", "http"), (":authority", "[::1]:81"), PATH], "GET [::1]:81 /"),
    ];
    for (fields, expected) in cases {
        let request = Peer::open().request(&headers(1, END_STREAM, fields));
        let line = format!("{} {} {}", request.method, request.authority, request.target_text());
        assert_eq!(line, expected);
        assert_eq!(request.fields.all(Name::Host).count(), 1);
    }
}

/// 8.2.2 and 8.2.3.
#[test]
fn cookies_are_joined_and_other_fields_keep_their_order() {
    let more = [("cookie", "a=1"), ("x", "2"), ("te", "trailers"), ("cookie", "b=2"), ("x", "")];
    let expected = from_lines("Host: a.test\nx: 2\nte: trailers\nx:\ncookie: a=1; b=2");
    assert_eq!(Peer::open().request(&get_with(&more)).fields, expected);
}

/// RFC 9110, 5.5.
#[test]
fn spaces_and_tabs_at_the_ends_of_a_value_are_dropped() {
    let more = [
        ("cookie", " a=1 "),
        ("x", "\t v  w\t"),
        ("y", " "),
        ("te", "trailers "),
        ("cookie", "b=2 "),
    ];
    let request = Peer::open().request(&get_with(&more));
    let values = Vec::from_iter(request.fields.iter().map(|field| field.value));
    assert_eq!(values, ["a.test", "v  w", "", "trailers", "a=1; b=2"].map(str::as_bytes));

    let mut peer = Peer::open();
    let head = [POST[0], SCHEME, (":authority", "a.test "), PATH, ("content-length", " 1 ")];
    let request = peer.request(&headers(1, 0, &head));
    assert_eq!((request.authority.as_str(), request.framing), ("a.test", Framing::Length(1)));
    let seen = peer.accept(&[data(1, 0, 1), headers(1, END_STREAM, &[("sum", " 1\t")])].concat());
    assert_eq!(seen[1], Seen::Trailers(1, from_lines("sum: 1")));
}

/// RFC 7541, 4.1: the client counts an entry's size by the value that it has sent.
#[test]
fn padded_value_keeps_its_size_in_the_table() {
    let literal = [vec![0x40], string(b"x"), string(b"  v  ")].concat();
    let mut decoder = Decoder::default();
    let mut values = Vec::new();
    decoder
        .decode(&[literal, vec![0x80 | 62]].concat(), |field| values.push(field.value.to_vec()))
        .unwrap();
    assert_eq!(values, [b"  v  "; 2]);
}

/// 8.1.
#[test]
fn body_ends_with_data_or_with_trailers() {
    let trailers = fragments(1, END_STREAM, &block(&[("sum", "1"), ("cookie", "a=1")]), 3);
    for (end, last) in [
        (data(1, END_STREAM, 0), Seen::Data(1, vec![], true)),
        (trailers, Seen::Trailers(1, from_lines("sum: 1"))),
    ] {
        let mut peer = Peer::open();
        assert_eq!(peer.request(&post(1)).framing, Framing::Chunked);
        let seen = peer.accept(&[data(1, 0, 1), data(1, 0, 0), data(1, 0, 2), end].concat());
        let part = |bytes: &[u8], is_last| Seen::Data(1, bytes.into(), is_last);
        assert_eq!(seen, [part(b"x", false), part(b"xx", false), last]);
        assert!(!peer.server.is_receiving(1));
    }
}

#[test]
fn body_or_trailers_that_break_a_rule_are_malformed() {
    let five = || headers(1, 0, &[&POST[..], &[("content-length", "5")]].concat());
    let trailer = |field| headers(1, END_STREAM, &[field]);
    let bad = StreamError(1, Protocol);
    let lengths = [("content-length", "5"), ("content-length", "6")];
    check_all([
        ("8.1.1: the right length", vec![five(), data(1, 0, 2), data(1, END_STREAM, 3)], Fine),
        (
            "8.1.1: with padding",
            vec![five(), frame(DATA, PADDED | END_STREAM, 1, b"\x01hello\0")],
            Fine,
        ),
        ("8.1.1: too long", vec![five(), data(1, END_STREAM, 6)], bad),
        ("8.1.1: too long in parts", vec![five(), data(1, 0, 3), data(1, 0, 3)], bad),
        ("8.1.1: too short", vec![five(), data(1, END_STREAM, 4)], bad),
        ("8.1.1: short, with trailers", vec![five(), data(1, 0, 4), trailer(("a", "b"))], bad),
        ("8.1.1: two lengths", vec![headers(1, 0, &[&POST[..], &lengths].concat())], bad),
        ("8.1: trailers that end nothing", vec![post(1), headers(1, 0, &[("a", "b")])], bad),
        ("8.1: a pseudo-field in trailers", vec![post(1), trailer(METHOD)], bad),
        ("8.2.1: a capital in trailers", vec![post(1), trailer(("A", "b"))], bad),
        ("8.2.1: a line in trailers", vec![post(1), trailer(("a", "b\nc"))], bad),
        ("8.2.2: Connection in trailers", vec![post(1), trailer(("connection", "x"))], bad),
    ]);
}

/// 8.5 and 10.5.1.
#[test]
fn request_that_is_valid_but_not_served_gets_a_status() {
    let limits = Limits { head_size: 1000, header_count: 3, ..Limits::default() };
    let size: usize = GET.iter().map(|(name, value)| name.len() + value.len() + 32).sum();
    let filled = |beyond: usize| get_with(&[("x", &"v".repeat(1000 - size - 33 + beyond))]);
    let cases = [
        (headers(1, 0, &[(":method", "CONNECT"), (":authority", "a.test:443")]), Some(405)),
        (filled(0), None),
        (filled(1), Some(431)),
        (get_with(&[("x", "v"); 2]), None),
        (get_with(&[("x", "v"); 3]), Some(431)),
        (get_with(&[("cookie", "a=1"); 9]), None),
    ];
    for (bytes, status) in cases {
        let mut peer = Peer::with(&limits);
        let [Seen::Request(1, request)] = &peer.accept(&bytes)[..] else { panic!("no request") };
        assert_eq!(request.as_ref().err().map(|rejection| rejection.0.as_u16()), status);
        assert!(peer.answer(1, 1));
    }
}
