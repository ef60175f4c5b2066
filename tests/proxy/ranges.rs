//! Ranges, of stored objects and of others.

use offramp_netns::content::Content;

use crate::collapsing::gated_objects;
use crate::support::films::Films;
use crate::support::http::get_request;
use crate::support::mock::{Mock, response};
use crate::support::node::Node;
use crate::support::wait_until;

#[test]
fn ranges_come_from_memory_and_from_files() {
    let (origin, _) = Films::start();
    let node = Node::before(&origin, "");
    for size in [1000, 1_000_000] {
        let path = format!("/objects/{size}/a");
        let (content, mut client) = (Content::at(&path).unwrap(), node.connect());
        let tag = client.get_with(&path, "Range: bytes=0-").field("etag");

        let tail = client.get_with(&path, &format!("Range: bytes=-10\nIf-Range: {tag}"));
        assert_eq!(
            (tail.status(), tail.field("content-range")),
            (206, format!("bytes {}-{}/{size}", size - 10, size - 1))
        );
        assert_eq!(tail.body, content.bytes(size - 10, 10));
        assert_eq!(
            client.get_with(&path, "Range: bytes=-10\nIf-Range: \"b\"").intact(&path),
            "edge hit"
        );
        let past = client.get_with(&path, &format!("Range: bytes={size}-"));
        assert_eq!((past.status(), past.field("content-range")), (416, format!("bytes */{size}")));

        let both = client.get_with(&path, "Range: bytes=1-2,500-502");
        let boundary = both
            .field("content-type")
            .strip_prefix("multipart/byteranges; boundary=")
            .unwrap()
            .to_owned();
        let part = |range: &str| {
            format!("\r\n--{boundary}\r\nContent-Range: bytes {range}/{size}\r\n\r\n").into_bytes()
        };
        assert_eq!(
            both.body,
            [
                part("1-2"),
                content.bytes(1, 2),
                part("500-502"),
                content.bytes(500, 3),
                format!("\r\n--{boundary}--\r\n").into()
            ]
            .concat()
        );
    }
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn range_of_a_huge_object_costs_its_slice() {
    const PATH: &str = "/objects/1TB/a";
    let (origin, films) = Films::start();
    let node = Node::before(&origin, "");
    for first in [999_999_999_000_u64, 5, 70] {
        let got = node.connect().get_with(PATH, &format!("Range: bytes={first}-{}", first + 99));
        assert_eq!(got.body, Content::at(PATH).unwrap().bytes(first, 100));
    }
    films.assert_sends((1 << 20) + 1_000_000_000_000 % (1 << 20));
}

#[test]
fn object_with_no_validator_that_is_read_in_ranges_comes_to_be_stored_whole() {
    let (origin, films) = Films::start();
    films.set_fields("Cache-Control: max-age=600");
    let node = Node::before(&origin, "");
    wait_until("a range is a hit", || {
        node.connect().get_with("/objects/2MB/a", "Range: bytes=5-400000").served() == "edge hit"
    });
}

#[test]
fn range_does_not_wait_for_the_rest_of_a_fill() {
    const PATH: &str = "/objects/20MB/a";
    let (origin, gate) = gated_objects();
    let node = Node::before(&origin, "");
    // This origin ignores ranges.
    for _ in 0..2 {
        assert_eq!(
            node.connect().get_with(PATH, "Range: bytes=100-199").body,
            Content::at(PATH).unwrap().bytes(100, 100)
        );
    }
    assert_eq!(origin.requests().len(), 1);
    let mut far = node.connect();
    far.send(get_request(PATH, "Range: bytes=-100"));
    wait_until("a far range goes to the origin", || origin.requests().len() == 2);
    gate.open();
    assert_eq!(far.read().unwrap().body, Content::at(PATH).unwrap().bytes(19_999_900, 100));
}

#[test]
fn short_206_says_nothing_of_where_its_object_ends() {
    let origin = Mock::answering(|request| {
        let (range, body) =
            if request.field("range") == "bytes=-6" { ("4-9", "456") } else { ("8-9", "89") };
        let fields = "Cache-Control: max-age=60\nETag: \"a\"";
        response(206, &format!("{fields}\nContent-Range: bytes {range}/10"), body)
    });
    let node = Node::before(&origin, "");
    node.connect().get_with("/a", "Range: bytes=-6");
    let end = node.connect().get_with("/a", "Range: bytes=-2");
    assert_eq!((end.field("content-range").as_str(), end.text()), ("bytes 8-9/10", "89"));
}
