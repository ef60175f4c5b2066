//! An origin whose messages have every optional part, and the checks that each arrives.

use super::http::{Connection, Message, get_request};
use super::http2::{DATA, Http2, SETTINGS, WINDOW_UPDATE, frame, headers, request};

/// `/LEN/CACHE-CONTROL/...` has early hints, a body in chunks, and trailers. A POST gets its own trailers back.
pub fn answer(request: &Message) -> Vec<u8> {
    let [_, len, control, ..] = request.path().split('/').collect::<Vec<_>>()[..] else { panic!() };
    let body = "x".repeat(len.parse().unwrap());
    let status = if control == "upgrade" {
        "426 X\r\nUpgrade: TLS/1.2\r\nConnection: upgrade"
    } else {
        "200 OK"
    };
    let echo = String::from_iter(request.trailers.iter().map(|line| format!("got-{line}\r\n")));
    format!(
        "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n\
         HTTP/1.1 {status}\r\nCache-Control: {control}\r\nTrailer: Sum\r\nTransfer-Encoding: chunked\r\n\r\n\
         {:x}\r\n{body}\r\n0\r\nSum: {len}\r\nSet-Cookie: a=1\r\n{echo}\r\n",
        body.len()
    )
    .into()
}

/// Returns who has served it.
#[track_caller]
pub fn check_http1(client: &mut Connection, len: usize, control: &str) -> String {
    let hints = client.send(get_request(&format!("/{len}/{control}/one"), "")).read().unwrap();
    assert_eq!((hints.status(), hints.field("link").as_str()), (103, "</a.css>"));
    let response = client.read().unwrap();
    assert_eq!((response.body.len(), response.field("trailer").as_str()), (len, "Sum"));
    assert_eq!(response.trailers, [format!("sum: {len}")]);
    if control == "upgrade" {
        assert_eq!(response.status(), 426);
        assert_eq!(
            [response.field("upgrade"), response.field("connection")],
            ["TLS/1.2", "upgrade"]
        );
    }
    response.served()
}

pub fn widen(client: &mut Http2) {
    client.send(frame(SETTINGS, 0, 0, &[0, 4, 64, 0, 0, 0])).send(frame(
        WINDOW_UPDATE,
        0,
        0,
        &[64, 0, 0, 0],
    ));
}

/// Returns whether it was handed off.
#[track_caller]
pub fn check_http2(client: &mut Http2, id: u32, len: usize, control: &str) -> bool {
    let stream =
        client.send(request(id, &format!("GET /{len}/{control}/two"), &[], true)).outcome(id);
    let status = if control == "upgrade" { 426 } else { 200 };
    assert_eq!((&stream.statuses[..], stream.body.len()), (&[103, status][..], len));
    assert_eq!(stream.fields.last(), Some(&format!("sum: {len}")));
    assert!(!stream.fields.iter().any(|line| line.starts_with("upgrade")));
    stream.fields.iter().any(|line| line.contains("detail=handoff"))
}

#[track_caller]
pub fn check_http2_upload(client: &mut Http2, id: u32) {
    let head =
        request(id, "POST /1/no-store/up", &[("content-length", "2"), ("trailer", "mac")], false);
    let trailers = headers(id, &[("mac", "7"), ("x-real-ip", "10.0.0.1")], true);
    let stream = client.send([head, frame(DATA, 0, id, b"hi"), trailers].concat()).outcome(id);
    assert_eq!(stream.fields[stream.fields.len() - 2..], ["sum: 1", "got-mac: 7"]);
}
