//! Text that the origin sends plain.

use std::process::Command;

use crate::support::http::Message;
use crate::support::mock::{Mock, response};
use crate::support::node::Node;
use crate::support::pages::{ALICE, BOB, MODIFIED};
use crate::support::{succeeded, wait_until};

fn text() -> String {
    (0..20_000).map(|number| format!("line {}\n", number * 7 % 1000)).collect()
}

/// It takes ranges and conditions, and sends the fields that `X-Send` lists, between bars.
fn site() -> (Node, Mock) {
    let origin = Mock::answering(|request| {
        let more = Some(request.field("x-send"))
            .filter(|more| !more.is_empty())
            .unwrap_or("Content-Type: text/css|Cache-Control: max-age=60".into());
        let (fields, text) = (
            format!(
                "ETag: \"v1\"\nVary: Origin\nAccept-Ranges: bytes\n{}",
                more.replace('|', "\n")
            ),
            text(),
        );
        match request.field("range").strip_prefix("bytes=").and_then(|range| range.split_once('-'))
        {
            _ if request.field("if-none-match") == "\"v1\"" => {
                b"HTTP/1.1 304 X\r\nETag: \"v1\"\r\nVary: Origin\r\n\r\n".to_vec()
            }
            Some((first, last)) => {
                let part =
                    first.parse().unwrap()..=last.parse().unwrap_or(usize::MAX).min(text.len() - 1);
                response(
                    206,
                    &format!(
                        "{fields}\nContent-Range: bytes {}-{}/{}",
                        part.start(),
                        part.end(),
                        text.len()
                    ),
                    &text[part],
                )
            }
            None => response(200, &fields, text),
        }
    });
    (
        Node::before(
            &origin,
            "compress = true\n[[site.route]]\npaths = '/plain'\ncompress = false\n[cache]\nslice = '64KiB'",
        ),
        origin,
    )
}

fn ask(node: &Node, path: &str, codings: &str, more: &str) -> Message {
    node.connect().get_with(path, format!("Accept-Encoding: {codings}\n{more}").trim())
}

#[test]
fn each_coding_is_made_once_and_curl_reads_it() {
    let (node, origin) = site();
    for (codings, chosen) in
        [("gzip, deflate, br, zstd", "br"), ("gzip, zstd", "zstd"), ("gzip, br;q=0", "gzip")]
    {
        let before = origin.requests().len();
        let [first, second] = [0, 1].map(|_| ask(&node, "/a", codings, ""));
        assert_eq!(
            [first.field("content-encoding"), first.field("vary"), second.served()],
            [chosen, "Origin, Accept-Encoding", "edge hit"]
        );
        assert!(first.body == second.body && first.body.len() < text().len() / 10);
        let line = format!(
            "curl -sS --noproxy '*' --compressed -H 'Accept-Encoding: {codings}' -H 'Host: lab.example' http://{}/a",
            node.address
        );
        assert!(succeeded(Command::new("sh").args(["-c", &line]).output().unwrap()) == text());
        assert_eq!(origin.requests().len(), before + 1);
    }
    let plain = node.get("/a");
    assert_eq!(
        [plain.text(), &plain.field("etag"), &plain.field("vary")],
        [&text(), "\"v1\"", "Origin, Accept-Encoding"]
    );
}

#[test]
fn validators_and_ranges_are_those_of_the_compressed_bytes() {
    let (node, origin) = site();
    let part = ask(&node, "/a", "gzip", "Range: bytes=10-19");
    let whole = ask(&node, "/a", "gzip", "");
    let tag = whole.field("etag");
    assert!(tag.starts_with("\"v1-gzip-") && part.field("etag") == tag, "{tag}");
    assert_eq!((part.status(), &part.body[..]), (206, &whole.body[10..20]));
    assert_eq!(
        ask(&node, "/a", "gzip", &format!("Range: bytes=20-\nIf-Range: {tag}")).body,
        whole.body[20..]
    );
    assert_eq!(ask(&node, "/a", "gzip", "Range: bytes=20-\nIf-Range: \"v1\"").status(), 200);
    assert_eq!(
        [("gzip", 304), ("br", 200), ("", 200)].map(|(codings, status)| ask(
            &node,
            "/a",
            codings,
            &format!("If-None-Match: {tag}")
        )
        .status()
            == status),
        [true; 3]
    );
    for codings in ["gzip", ""] {
        let stored = ask(&node, "/a", codings, "");
        let validated = ask(&node, "/a", codings, "Cache-Control: no-cache");
        assert_eq!(
            origin
                .requests()
                .iter()
                .rfind(|request| request.field("cache-control") == "no-cache")
                .unwrap()
                .field("if-none-match"),
            "\"v1\""
        );
        assert!(
            validated.field("cache-status").contains("fwd-status=304; stored"),
            "{}",
            validated.field("cache-status")
        );
        assert!(
            validated.body == stored.body
                && ["etag", "vary"].iter().all(|name| validated.field(name) == stored.field(name))
        );
    }
}

#[test]
fn what_is_private_binary_or_not_to_be_transformed_is_left_alone() {
    let (node, _origin) = site();
    let fields = [
        "text/css|Cache-Control: private",
        "text/css|Cache-Control: no-store",
        "text/css|Cache-Control: max-age=9|Set-Cookie: a=b",
        "text/css|Cache-Control: max-age=9, no-transform",
        "image/png|Cache-Control: max-age=9",
    ];
    let asked = fields
        .map(|fields| format!("X-Send: Content-Type: {fields}"))
        .into_iter()
        .chain(["Authorization: Basic eA==".into()]);
    for (index, fields) in asked.enumerate() {
        assert!(
            ask(&node, &format!("/{index}"), "gzip", &fields).body == text().as_bytes(),
            "{fields}"
        );
    }
    assert_eq!(ask(&node, "/plain", "gzip", "").field("content-encoding"), "");
}

#[test]
fn write_that_names_a_compressed_copy_names_the_origins_tag() {
    let (node, origin) = site();
    let tag = ask(&node, "/a", "gzip", "").field("etag");
    for (method, expected) in [("PUT", "\"v1\""), ("GET", &tag)] {
        node.connect().request(method, "/a", &format!("If-Match: {tag}"), "");
        assert_eq!(origin.requests().pop().unwrap().field("if-match"), expected);
    }
}

#[test]
fn part_of_an_unknown_whole_is_not_taken_for_the_whole() {
    let fields = "Content-Type: text/css\nCache-Control: max-age=60\nContent-Range: bytes 0-999/*";
    let origin = Mock::answering(move |_| response(206, fields, &text()[..1000]));
    let node = Node::before(&origin, "compress = true");
    let part = ask(&node, "/a", "gzip", "Range: bytes=0-999");
    assert_eq!((part.status(), part.text()), (206, &text()[..1000]));
}

#[test]
fn bodies_that_do_not_fit_in_memory_together_take_turns() {
    let fields = "Content-Type: text/css\nCache-Control: max-age=60";
    let origin = Mock::answering(move |_| response(200, fields, vec![b'a'; 8_000_000]));
    let node = &Node::before(&origin, "compress = true");
    std::thread::scope(|scope| {
        for number in 0..10 {
            scope.spawn(move || {
                let response = ask(node, &format!("/{number}"), "zstd", "");
                assert_eq!(response.field("content-encoding"), "zstd");
            });
        }
    });
}

#[test]
fn file_is_compressed_although_every_visitor_has_a_cookie() {
    let fields = format!("Content-Type: text/css\nETag: \"a\"\n{MODIFIED}");
    let origin = Mock::answering(move |_| response(200, &fields, text()));
    let node = Node::before(&origin, "compress = true");
    assert_eq!(ask(&node, "/a", "gzip", ALICE).field("content-encoding"), "");
    wait_until("it has been asked for again", || origin.requests().len() == 2);
    let next = ask(&node, "/a", "gzip", BOB);
    assert_eq!((next.field("content-encoding").as_str(), origin.requests().len()), ("gzip", 2));
}
