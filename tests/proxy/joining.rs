//! Slices are joined only where they belong together, and no download is cut for that.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use crate::support::films::{Films, MIB, film};
use crate::support::http::{Message, get_request};
use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node, config};
use crate::support::pages::{ALICE, MODIFIED};

const FILM: &str = "/objects/12MB/film";
const SHARED: &str = "Cache-Control: max-age=600\nAccept-Ranges: bytes";

fn whole(version: u64) -> Vec<u8> {
    film(FILM, version, "").bytes(0, usize::MAX)
}

/// All of a version of the film, or the range that is asked for. `code` makes a body of those bytes.
fn answer(request: &Message, version: u64, fields: &str, code: fn(Vec<u8>) -> Vec<u8>) -> Vec<u8> {
    let content = film(FILM, version, "");
    let Some(part) = content.range(&request.field("range")) else {
        return response(200, &format!("{SHARED}\n{fields}"), code(whole(version)));
    };
    let range = format!("Content-Range: bytes {}-{}/{}", part.start, part.end - 1, content.size);
    let body = code(content.bytes(part.start, (part.end - part.start) as usize));
    response(206, &format!("{SHARED}\n{range}\n{fields}"), body)
}

fn plain(bytes: Vec<u8>) -> Vec<u8> {
    bytes
}

#[test]
fn rest_comes_from_the_server_that_sent_the_start() {
    let servers = ["a", "b", "c"].map(|tag| {
        let (origin, films) = Films::start();
        films.set_fields(&format!("Cache-Control: max-age=600\nETag: \"{tag}\""));
        origin
    });
    let list = servers.each_ref().map(|server| format!("http://{}", server.address));
    let first = format!("'{}'", list[0]);
    let node =
        Node::with_config(&config(servers[0].address, "").replace(&first, &format!("{list:?}")));
    for (number, fields) in ["Range: bytes=0-", "", "Range: bytes=0-", ""].into_iter().enumerate() {
        let path = &format!("{FILM}{number}");
        node.connect().get_range(path, 0..2);
        node.connect().get_with(path, fields).intact(path);
        assert_eq!(node.get(path).intact(path), "edge hit");
    }
    // No server was asked for a whole object.
    let requests = servers.iter().flat_map(Mock::requests);
    assert!(requests.into_iter().all(|request| !request.field("range").is_empty()));
}

#[test]
fn same_bytes_under_ever_new_validators_arrive_whole() {
    for cache in ["", "[cache]\ndisk = 0"] {
        for (start, fields) in [(0, "Range: bytes=0-"), (0, ""), (MIB + 5, "Range: bytes=1048581-")]
        {
            let count = AtomicU64::new(0);
            let origin = Mock::answering(move |request| {
                answer(request, 0, &format!("ETag: \"{}\"", count.fetch_add(1, SeqCst)), plain)
            });
            let node = Node::before(&origin, cache);
            node.connect().get_range(FILM, 0..3 * MIB);
            let body = node.connect().get_with(FILM, fields).body;
            assert!(body == whole(0)[start as usize..], "{cache} {fields}");
        }
    }
}

#[test]
fn download_is_of_the_new_version_if_its_stored_start_is_out_of_date() {
    let (origin, films) = Films::start();
    let node = Node::before(&origin, "");
    node.connect().get_range(FILM, 0..10);
    let version = films.replace();
    assert!(node.get(FILM).body == whole(version));
}

#[test]
fn download_under_way_is_not_cut_by_a_change() {
    const LONG: &str = "/objects/100MB/film";
    let (origin, films) = Films::start();
    let node = Node::before(&origin, "");
    node.connect().get_range(LONG, 0..10);
    let mut client = node.connect();
    client.send(get_request(LONG, "")).read_head().unwrap();
    let mut body = client.read_exactly(2 * MIB as usize).unwrap();
    films.replace();
    body.extend(client.read_exactly(100_000_000 - body.len()).unwrap());
    assert!(body == film(LONG, 0, "").bytes(0, usize::MAX));
}

#[test]
fn rest_of_a_download_is_one_request_also_if_its_head_is_slow() {
    let origin = Mock::answering(|request| {
        sleep(Duration::from_millis(300));
        answer(request, 0, "ETag: \"a\"", plain)
    });
    let node = Node::before(&origin, "");
    node.connect().get_range(FILM, 0..MIB);
    assert!(node.get(FILM).body == whole(0));
    let asked = Vec::from_iter(origin.requests().iter().map(|request| request.field("range")));
    assert_eq!(asked, ["bytes=0-1048575", "bytes=1048576-1048576", "bytes=1048576-11999999"]);
}

#[test]
fn origin_that_refuses_later_ranges_cuts_no_download() {
    let origin = Mock::answering(|request| match request.field("range").as_str() {
        range if range.is_empty() || range.starts_with("bytes=0-") => {
            answer(request, 0, "ETag: \"a\"", plain)
        }
        _ => response(503, "", ""),
    });
    let node = Node::before(&origin, "");
    node.connect().get_range(FILM, 0..10);
    assert!(node.get(FILM).body == whole(0));
}

#[test]
fn ranges_that_are_each_compressed_by_themselves_are_passed_on_as_they_are() {
    fn gzip(bytes: Vec<u8>) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(&bytes).unwrap();
        encoder.finish().unwrap()
    }
    let origin =
        Mock::answering(|request| answer(request, 0, "ETag: \"a\"\nContent-Encoding: gzip", gzip));
    let node = Node::before(&origin, "");
    for (fields, len) in [("Range: bytes=0-99", 100), ("", 12_000_000)] {
        let (body, mut bytes) = (node.connect().get_with(FILM, fields).body, Vec::new());
        flate2::read::GzDecoder::new(&body[..]).read_to_end(&mut bytes).unwrap();
        assert!(bytes == whole(0)[..len], "{fields}");
    }
}

#[test]
fn date_of_the_same_second_joins_nothing() {
    let (version, now) = (Arc::new(AtomicU64::new(0)), httpdate::fmt_http_date(SystemTime::now()));
    let (current, fields) = (version.clone(), format!("Date: {now}\nLast-Modified: {now}"));
    let origin =
        Mock::answering(move |request| answer(request, current.load(SeqCst), &fields, plain));
    let node = Node::before(&origin, ADMIN);
    node.connect().get_range(FILM, 0..10);
    version.store(1, SeqCst);
    assert!(node.get(FILM).body == whole(1));
    assert_eq!(node.status()["cache"]["slices"], 0);
}

#[test]
fn fields_that_a_206_leaves_out_are_not_lost() {
    const TYPED: &str = "ETag: \"a\"\nContent-Type: video/mp4\nContent-Encoding: x-own";
    let origin = Mock::answering(|request| {
        let is_first =
            request.field("range").starts_with("bytes=0-") || request.field("range").is_empty();
        let has_all = is_first && request.field("if-range").is_empty();
        answer(request, 0, if has_all { TYPED } else { "ETag: \"a\"" }, plain)
    });
    for range in ["0-9", "-3000000"] {
        let node = Node::before(&origin, "");
        node.connect().get_with(FILM, &format!("Range: bytes={range}\nIf-Range: \"a\""));
        for served in [None, Some("edge hit")] {
            let all = node.get(FILM);
            assert_eq!(
                [all.field("content-type"), all.field("content-encoding")],
                ["video/mp4", "x-own"]
            );
            assert!(all.body == whole(0) && served.is_none_or(|served| all.served() == served));
        }
    }
}

#[test]
fn signed_range_reaches_the_origin_as_it_is() {
    for (query, fields) in [
        ("?X-Amz-SignedHeaders=host%3Brange&X-Amz-Signature=1", ""),
        ("?x-goog-signedheaders=host;range", ""),
        ("", "Signature-Input: a=(\"@path\" \"range\")"),
    ] {
        let origin = Mock::answering(|request| answer(request, 0, "ETag: \"a\"", plain));
        let node = Node::before(&origin, "");
        let part = node
            .connect()
            .get_with(&format!("{FILM}{query}"), &format!("Range: bytes=5-9\n{fields}"));
        assert_eq!(part.body, whole(0)[5..10]);
        assert_eq!(
            Vec::from_iter(origin.requests().iter().map(|it| it.field("range"))),
            ["bytes=5-9"]
        );
    }
}

#[test]
fn range_that_is_not_for_everybody_is_never_stored_as_a_slice() {
    for mark in
        ["Cache-Control: private", "Cache-Control: no-store", "Set-Cookie: a=b", "Vary: Cookie"]
    {
        // Its tag is the same for all, as one that is made of the date and the length.
        let origin = Mock::answering(move |request| match request.field("cookie").as_str() {
            "" => answer(request, 0, "ETag: \"a\"", plain),
            _ => answer(request, 1, &format!("ETag: \"a\"\n{mark}"), plain),
        });
        let node = Node::before(&origin, "");
        node.connect().get_range(FILM, 0..10);
        let own = node.connect().get_with(FILM, &format!("{ALICE}\nRange: bytes=5000000-5000099"));
        assert_eq!(own.body, whole(1)[5_000_000..][..100], "{mark}");
        assert!(node.get(FILM).body == whole(0), "{mark}");
    }
}

#[test]
fn slices_of_an_object_with_a_guessed_lifetime_are_fetched_without_credentials() {
    let origin = Mock::answering(|request| {
        let version = u64::from(!request.field("cookie").is_empty());
        let mut bytes = answer(request, version, MODIFIED, plain);
        // Without its Cache-Control, the response states no lifetime.
        let at = bytes.windows(13).position(|name| name == b"Cache-Control").unwrap();
        bytes[at] = b'X';
        bytes
    });
    let node = Node::before(&origin, "");
    node.connect().get_range(FILM, 0..10);
    node.connect().get_with(FILM, &format!("{ALICE}\nRange: bytes=5000000-5000099"));
    assert!(node.get(FILM).body == whole(0));
}
