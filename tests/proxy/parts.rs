//! Trailers, interim responses, and a 426's `Upgrade`.

use crate::http2::start;
use crate::support::mock::Mock;
use crate::support::parts::{answer, check_http1, check_http2, check_http2_upload, widen};

#[test]
fn every_part_of_a_response_passes_on_both_protocols() {
    let origin = Mock::answering(answer);
    let (node, mut http2) = start(&origin, "");
    widen(&mut http2);
    let (mut http1, mut streams) = (node.connect(), (1..).step_by(2));
    for control in ["no-store", "max-age=600", "upgrade"] {
        for len in [5, 2_000_000] {
            check_http1(&mut http1, len, control);
            check_http2(&mut http2, streams.next().unwrap(), len, control);
        }
    }
    let hit = http1.get("/5/max-age=600/one");
    assert_eq!(
        [hit.served(), hit.field("trailer"), hit.field("content-length")],
        ["edge hit", "", "5"]
    );
}

#[test]
fn harmless_trailers_of_a_request_reach_the_origin() {
    let origin = Mock::answering(answer);
    let (node, mut http2) = start(&origin, "");
    check_http2_upload(&mut http2, 1);
    let mut client = node.connect();
    client.send("POST /1/no-store HTTP/1.1\r\nHost: a\r\nTE: gzip, trailers\r\nConnection: TE\r\nTransfer-Encoding: chunked\r\n\r\n");
    client.send("2\r\nhi\r\n0\r\nMac: 7\r\nHost: b\r\n\r\n").read_head().unwrap();
    assert_eq!(client.read().unwrap().trailers, ["sum: 1", "got-mac: 7"]);
    assert_eq!(origin.requests()[1].field("te"), "trailers");
}
