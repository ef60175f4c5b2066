//! Trailers beside a stated length, and padded values, between HTTP/2 clients and origins.

use crate::grpc::secure_node;
use crate::support::http2::{DATA, Http2, frame, headers, request};
use crate::support::http2_origin::{send_trailers_beside_a_length, serve};
use crate::support::node::Node;
use crate::support::parts::widen;

fn start(more: &str) -> (Node, Http2) {
    let origin = serve(send_trailers_beside_a_length);
    let node = secure_node(&format!("origin = 'http://{origin}'\norigin_http2 = true\n{more}"));
    let mut client = Http2::to(node.bound("tls.listen"));
    widen(&mut client);
    (node, client)
}

#[test]
fn trailers_of_a_response_follow_its_stated_length() {
    // The last has no room for the longest body.
    for cache in ["", "[cache]\ndisk = 0", "[cache]\ndisk = 0\nmemory = '1MB'"] {
        let (_node, mut client) = start(cache);
        let mut streams = (1..).step_by(2);
        for control in ["no-store", "max-age=600"] {
            for (len, end) in
                [0, 7, 900_000].into_iter().flat_map(|len| [(len, "now"), (len, "late")])
            {
                let (id, line) = (streams.next().unwrap(), format!("GET /{len}/{control}/{end}"));
                let stream = client.send(request(id, &line, &[], true)).outcome(id);
                assert_eq!((stream.body.len(), stream.reset), (len, None), "{line}, {cache}");
                assert_eq!(stream.fields.last(), Some(&format!("sum: {len}")), "{line}, {cache}");
                assert!(len == 0 || stream.fields.contains(&format!("content-length: {len}")));
            }
        }
    }
}

#[test]
fn stream_that_ends_after_its_last_byte_keeps_its_length_and_is_stored() {
    let (_node, mut client) = start("");
    for (id, len) in [(1, 0), (5, 7), (9, 900_000)] {
        for (id, is_hit) in [(id, false), (id + 2, true)] {
            let line = format!("GET /{len}/max-age=600/none");
            let stream = client.send(request(id, &line, &[], true)).outcome(id);
            assert_eq!((stream.body.len(), stream.has_ended), (len, true));
            assert!(
                stream.fields.contains(&format!("content-length: {len}")),
                "{:?}",
                stream.fields
            );
            assert_eq!(stream.fields.iter().any(|line| line.contains("; hit")), is_hit);
        }
    }
}

#[test]
fn trailers_need_no_window() {
    let origin = serve(send_trailers_beside_a_length);
    let node = secure_node(&format!("origin = 'http://{origin}'\norigin_http2 = true"));
    let mut client = Http2::to(node.bound("tls.listen"));
    let stream = client.send(request(1, "GET /65535/no-store/late", &[], true)).outcome(1);
    assert_eq!(stream.fields.last().unwrap(), "sum: 65535");
}

#[test]
fn trailers_of_a_request_follow_its_stated_length() {
    let (_node, mut client) = start("");
    for (id, body) in [(1, ""), (3, "hi")] {
        let len = body.len().to_string();
        let head = request(id, "POST /1/no-store/now", &[("content-length", &len)], false);
        let data = frame(DATA, 0, id, body.as_bytes());
        let stream =
            client.send([head, data, headers(id, &[("mac", " 7 ")], true)].concat()).outcome(id);
        assert_eq!(stream.fields.last().unwrap(), "sum: 1, mac: 7", "{body:?}");
    }
}

#[test]
fn http1_client_gets_announced_trailers_if_it_asks_for_them() {
    let (node, _) = start("");
    let mut client = node.connect();
    for control in ["no-store", "max-age=600"] {
        let asked = client.get_with(&format!("/7/{control}/late/a"), "TE: trailers");
        assert_eq!((asked.text(), &asked.trailers[..]), ("xxxxxxx", &["sum: 7".to_owned()][..]));
        assert_eq!(asked.field("content-length"), "");
        let plain = client.get(&format!("/7/{control}/now/b"));
        assert_eq!((plain.text(), plain.field("content-length").as_str()), ("xxxxxxx", "7"));
    }
}

#[test]
fn padded_values_are_served_without_their_padding() {
    let (_node, mut client) = start("");
    let fields = [("cookie", " a=1 "), ("authorization", "Bearer ")];
    let stream = client.send(request(1, "GET /7/no-store/now", &fields, true)).outcome(1);
    assert_eq!(stream.statuses, [200]);
    assert!(stream.fields.contains(&"x-padded: a b".into()), "{:?}", stream.fields);
}
