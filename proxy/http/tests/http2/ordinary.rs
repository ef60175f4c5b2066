//! What busy, ordinary clients do meets no limit. Next to no time passes here, so none of it relies
//! on the allowance's refill.

use std::time::Duration;

use offramp_http::http2::ErrorCode::NoError;
use offramp_http::http2::MAX_STREAMS;
use offramp_http::http2::properties::Seen;

use crate::peer::Peer;
use crate::wire::*;

const MANY: usize = 10_000;
const ROUND_TRIP: Duration = Duration::from_micros(10);

#[test]
fn page_after_page_may_cancel_all_its_streams_at_once() {
    let mut peer = Peer::open();
    for page in Vec::from_iter(ids(7 * MAX_STREAMS)).chunks(MAX_STREAMS) {
        peer.accept(&Vec::from_iter(page.iter().flat_map(|id| get(*id))));
        let seen = peer.accept(&Vec::from_iter(page.iter().flat_map(|id| cancel(*id))));
        assert_eq!(seen, Vec::from_iter(page.iter().map(|id| Seen::Reset(*id))));
        assert_eq!(peer.server.open_streams(), 0);
    }
}

#[test]
fn each_request_may_come_with_priorities_and_a_window_update() {
    const PRIORITY_UPDATE: u8 = 0x10;
    let mut peer = Peer { answers_at_once: true, ..Peer::open() };
    for id in ids(MANY) {
        let urgency = frame(PRIORITY_UPDATE, 0, 0, &[&id.to_be_bytes()[..], b"u=1"].concat());
        let frames = [get(id), window(id, 12 << 20), priority(id, 0), urgency];
        assert_eq!(peer.accept(&frames.concat()).len(), 1);
    }
}

#[test]
fn client_may_read_each_head_and_want_no_more() {
    for len in [0, 1 << 20] {
        let mut peer = Peer::open();
        for id in ids(MANY) {
            peer.accept(&get(id));
            peer.answer(id, len);
            peer.wait(ROUND_TRIP);
            peer.accept(&[cancel(id), ping()].concat());
        }
        assert_eq!(peer.server.open_streams(), 0);
    }
}

#[test]
fn one_call_in_five_may_miss_its_deadline() {
    let mut peer = Peer::open();
    for id in ids(MANY) {
        peer.accept(&get(id));
        if id % 5 == 0 {
            assert_eq!(peer.accept(&cancel(id)), [Seen::Reset(id)]);
        } else {
            peer.answer(id, 0);
        }
    }
}

#[test]
fn short_messages_may_stream_both_ways_with_a_ping_for_each() {
    let mut peer = Peer::open();
    peer.accept(&post(1));
    peer.answer(1, 1 << 30);
    for _ in 0..MANY {
        assert_eq!(peer.accept(&data(1, 0, 5)).len(), 1);
        peer.release(1, 5);
        peer.send_body(1, 5, false);
        peer.accept(&[window(0, 5), window(1, 5), ping()].concat());
    }
}

#[test]
fn short_messages_may_fill_a_stalled_window_or_cross_a_reset() {
    let mut peer = Peer::open();
    peer.accept(&[post(1), post(3)].concat());
    peer.server.reset(&mut peer.out, 3, NoError);
    let seen = peer.accept(&[data(1, 0, 5), data(3, 0, 5)].concat().repeat(65_535 / 5));
    assert_eq!(seen.len(), 65_535 / 5);
}

#[test]
fn each_write_of_an_upload_may_leave_a_byte_over() {
    let mut peer = Peer::open();
    peer.accept(&post(1));
    for _ in 0..2000 {
        assert_eq!(peer.accept(&upload(1, FULL + 1)).len(), 2);
        peer.release(1, FULL + 1);
    }
}

#[test]
fn window_updates_may_come_long_after_the_end_of_a_response() {
    const LEN: usize = 8 << 20;
    let mut peer = Peer::open();
    peer.accept(&[get(1), window(0, LEN as u32), window(1, LEN as u32)].concat());
    peer.answer(1, LEN as u64);
    for left in (0..LEN / FULL).rev() {
        peer.send_body(1, FULL, left == 0);
    }
    peer.migrate();
    assert_eq!(peer.accept(&[window(0, 1024), window(1, 1024)].concat().repeat(LEN / 1024)), []);
}
