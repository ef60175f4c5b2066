//! What the server sends for a response, as nghttp2 decodes it (4.3, 8.1 and 8.3.2).

use http::StatusCode;
use offramp_http::fields::from_lines;
use offramp_http::http2::ErrorCode;
use offramp_http::{Delimiter, Fields, ResponseHead, Template, View};

use crate::nghttp2::Inflater;
use crate::peer::Peer;
use crate::wire::*;

fn head(status: u16, lines: &str) -> ResponseHead {
    ResponseHead::new(status.try_into().expect("a status"), from_lines(lines))
}

fn lines(inflater: &mut Inflater, frames: &[Frame]) -> String {
    let block = Vec::from_iter(frames.iter().flat_map(|frame| frame.payload.clone()));
    let list = inflater.list(&block).expect("a valid block");
    let lines = Vec::from_iter(list.into_iter().map(|(name, value)| [name, value].join(&b'=')));
    String::from_utf8(lines.join(&b' ')).expect("text")
}

fn sent(head: &ResponseHead, delimiter: Delimiter) -> Vec<Frame> {
    let mut peer = Peer::open();
    peer.accept(&get(1));
    peer.server.send_head(&mut peer.out, 1, head, delimiter, None);
    peer.frames()
}

/// 8.2.1, 8.2.2 and 8.3.2.
#[test]
fn status_comes_first_and_names_are_in_lower_case() {
    for status in 200..600 {
        let frames = sent(&head(status, "Date: x\nX-Mixed: Value\nETag:"), Delimiter::Chunked);
        let expected = format!(":status={status} date=x x-mixed=Value etag=");
        assert_eq!(lines(&mut Inflater::new(), &frames), expected);
    }
}

/// RFC 7541, 5.1 and 5.2.
#[test]
fn names_and_values_of_any_length_decode() {
    for len in [1, 14, 15, 126, 127, 128, 254, 255, 256, 16_510, 16_511, 16_512] {
        let text = "n".repeat(len);
        let fields = Fields::from_pairs([("date", "x"), (&text, &text), ("vary", &text)]).unwrap();
        let frames = sent(&ResponseHead::new(StatusCode::OK, fields), Delimiter::Close);
        let expected = format!(":status=200 date=x {text}={text} vary={text}");
        assert!(lines(&mut Inflater::new(), &frames) == expected, "{len}");
    }
}

#[test]
fn stored_head_decodes_with_its_view() {
    let template = Template::new(&from_lines("Date: x\nContent-Type: a/b\nAge: 1"));
    let cases = [
        (200, None, Delimiter::Length(9), "content-type=a/b age=7 content-length=9"),
        (
            206,
            Some(2..5),
            Delimiter::Length(3),
            "content-type=a/b age=7 content-range=bytes 2-4/9 content-length=3",
        ),
        (304, None, Delimiter::NoBody, "age=7"),
    ];
    for (status, part, delimiter, rest) in cases {
        let view = View { age: Some(7), len: Some(9), part };
        let head = ResponseHead::of_stored(status.try_into().unwrap(), template.clone(), view);
        let found = lines(&mut Inflater::new(), &sent(&head, delimiter));
        assert_eq!(found, format!(":status={status} date=x {rest}"));
    }
}

/// 4.2, 4.3 and 6.10.
#[test]
fn long_head_goes_on_in_continuation_frames() {
    for len in (FULL - 16..FULL).chain(2 * FULL - 20..2 * FULL) {
        let value = "v".repeat(len);
        let frames = sent(&head(204, &format!("date: {value}")), Delimiter::NoBody);
        for (index, frame) in frames.iter().enumerate() {
            let (kind, flags) = if index == 0 { (HEADERS, END_STREAM) } else { (CONTINUATION, 0) };
            let end = if index + 1 == frames.len() { END_HEADERS } else { 0 };
            assert_eq!((frame.kind, frame.flags, frame.stream), (kind, flags | end, 1));
            assert!((1..=FULL).contains(&frame.payload.len()));
        }
        assert!(lines(&mut Inflater::new(), &frames) == format!(":status=204 date={value}"));
    }
}

/// 8.1.
#[test]
fn only_the_last_frame_ends_the_stream() {
    let mut peer = Peer::open();
    peer.accept(&get(1));
    assert!(!peer.server.send_head(&mut peer.out, 1, &head(103, ""), Delimiter::NoBody, None));
    assert!(peer.answer(1, 3));
    peer.send_body(1, 1, false);
    peer.send_body(1, 2, true);
    let frames = Vec::from_iter(peer.frames().iter().map(|frame| (frame.kind, frame.flags)));
    let head = (HEADERS, END_HEADERS);
    assert_eq!(frames, [head, head, (DATA, 0), (DATA, END_STREAM)]);
    assert_eq!(peer.server.open_streams(), 0);
}

/// 8.1.
#[test]
fn whole_response_may_stop_its_upload() {
    let mut peer = Peer::open();
    peer.accept(&post(1));
    peer.answer(1, 0);
    assert!(peer.server.is_receiving(1) && !peer.answer(1, 1));
    peer.server.reset(&mut peer.out, 1, ErrorCode::NoError);
    assert_eq!(peer.frames()[1..], parse(&reset(1, 0)));
    assert_eq!(peer.server.open_streams(), 0);
}

/// 4.3.1, and RFC 7541, 4.2: nghttp2 refuses a block that does not begin with the change.
#[test]
fn smaller_table_is_confirmed_in_the_next_block() {
    let changes: [&[&[u32]]; 4] =
        [&[&[0], &[]], &[&[100, 4096], &[50]], &[&[65_536], &[4095], &[0]], &[&[4096], &[0], &[9]]];
    for steps in changes {
        let mut peer = Peer::open();
        let mut inflater = Inflater::new();
        for (sizes, id) in steps.iter().zip(ids(3)) {
            for size in *sizes {
                peer.accept(&settings(&[(TABLE_SIZE, *size)]));
                inflater.allow(*size as usize);
            }
            peer.accept(&get(id));
            peer.migrate();
            peer.out.clear();
            peer.answer(id, 0);
            let found = lines(&mut inflater, &peer.frames());
            assert_eq!(found, ":status=200 date=today content-length=0");
        }
    }
}

/// 8.1.
#[test]
fn no_head_follows_the_final_one() {
    let mut peer = Peer::open();
    peer.accept(&get(1));
    peer.answer(1, 10);
    peer.frames();
    assert!(!peer.server.send_head(&mut peer.out, 1, &head(103, ""), Delimiter::NoBody, None));
    assert!(peer.frames().is_empty());
}
