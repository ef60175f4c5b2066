//! Large objects, stored in slices.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;

use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng};

use crate::http2::start;
use crate::support::films::{Films, MIB, film};
use crate::support::http::{Connection, get_request};
use crate::support::http2::request;
use crate::support::node::{ADMIN, Node};
use crate::support::parts::widen;
use crate::support::{succeeded, wait_until};

const FILM: &str = "/objects/20MB/film";
const LONG: &str = "/objects/200MB/film";
const LEN: u64 = 20_000_000;

fn slices(node: &Node) -> u64 {
    node.status()["cache"]["slices"].as_u64().unwrap()
}

/// What has come of a body before its end, or its cut.
fn read_all(client: &mut Connection, len: u64) -> Vec<u8> {
    let mut body = Vec::new();
    let _ = (&mut client.0).take(len).read_to_end(&mut body);
    body
}

#[test]
fn any_ranges_are_right_and_no_byte_is_fetched_twice() {
    for cache in ["", "[cache]\ndisk = 0", "[cache]\nslice = '100KB'"] {
        let (origin, films) = Films::start();
        let node = Node::before(&origin, cache);
        let (mut client, mut random) = (node.connect(), rand_pcg::Pcg64::seed_from_u64(1));
        for _ in 0..40 {
            let start = random.random_range(0..LEN - 1);
            let len = 1 << random.random_range(0..22);
            client.get_range(FILM, start..LEN.min(start + len));
        }
        let content = film(FILM, 0, "");
        assert!(
            client.get_with(FILM, "Range: bytes=-3000000").body
                == content.bytes(LEN - 3_000_000, usize::MAX)
        );
        assert!(client.get_with(FILM, "Range: bytes=777-").body == content.bytes(777, usize::MAX));
        assert_eq!(client.get_with(FILM, "Range: bytes=20000000-").status(), 416);
        client.get(FILM).intact(FILM);
        assert_eq!(client.get(FILM).intact(FILM), "edge hit");
        assert_eq!(films.take_sent(), LEN, "{cache}");
    }
}

#[test]
fn hundred_ranges_take_only_their_missing_slices() {
    let (origin, films) = Films::start();
    let node = Node::before(&origin, "");
    let starts = || (0..100).map(|index| index / 10 * 20 * MIB + index * 100);
    let ranges = Vec::from_iter(starts().map(|start| format!("{start}-{}", start + 9)));
    for sent in [10 * MIB, 0] {
        let response = node.connect().get_with(LONG, &format!("Range: bytes={}", ranges.join(",")));
        let boundary =
            response.field("content-type").replace("multipart/byteranges; boundary=", "");
        let part = |(start, range)| {
            let head =
                format!("\r\n--{boundary}\r\nContent-Range: bytes {range}/200000000\r\n\r\n");
            [head.into_bytes(), film(LONG, 0, "").bytes(start, 10)].concat()
        };
        let parts = Vec::from_iter(starts().zip(&ranges).map(part)).concat();
        assert!(response.body == [parts, format!("\r\n--{boundary}--\r\n").into()].concat());
        assert_eq!(films.take_sent(), sent);
    }
}

#[test]
fn client_that_leaves_costs_little_more_than_it_has_read() {
    let (origin, films) = Films::start();
    let node = Node::before(&origin, ADMIN);
    for _ in 0..3 {
        node.connect().watch(LONG, 2 * MIB);
    }
    wait_until("all have left", || node.status()["connections"] == 0);
    assert!(films.take_sent() < 25 * MIB && (2..16).contains(&slices(&node)));
}

#[test]
fn concurrent_readers_share_each_slice_on_both_protocols() {
    let (origin, films) = Films::start();
    let (node, mut http2) = start(&origin, "");
    widen(&mut http2);
    let ask = "GET /objects/20MB/film HTTP/1.1\r\nHost: a.example\r\nRange: bytes=5-\r\n\r\n";
    std::thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| {
                assert!(
                    node.connect().send(ask).read().unwrap().body
                        == film(FILM, 0, "").bytes(5, usize::MAX)
                )
            });
        }
    });
    assert_eq!(films.take_sent(), LEN);
    for stream in [1, 3, 5] {
        http2.send(request(stream, &format!("GET {FILM}"), &[], true));
    }
    for stream in [1, 3, 5] {
        assert!(http2.outcome(stream).body == film(FILM, 0, "").bytes(0, usize::MAX));
    }
    assert_eq!(films.take_sent(), LEN);
}

#[test]
fn object_that_is_replaced_is_never_mixed_with_its_successor() {
    for validator in ["ETag: TAG", "Last-Modified: Sun, 09 Sep 2001 01:46:4VERSION GMT"] {
        let (origin, films) = Films::start();
        films.set_fields(&format!("Cache-Control: max-age=600\n{validator}"));
        let node = Node::before(&origin, ADMIN);
        let mut client = node.connect();
        client.get_range(LONG, 0..10);
        client.send(get_request(LONG, "Range: bytes=0-")).read_head().unwrap();
        films.replace();
        let body = read_all(&mut client, 200_000_000);
        assert!(body.len() < 100_000_000 && body == film(LONG, 0, "").bytes(0, body.len()));
        // One that was being written is dropped once it is whole.
        wait_until("its slices are gone", || slices(&node) == 0);

        // Before its first byte, a response can still be of the new version.
        assert_eq!(
            node.connect().get_with(LONG, "Range: bytes=0-9").body,
            film(LONG, 1, "").bytes(0, 10)
        );
        films.replace();
        assert_eq!(
            node.connect().get_with(LONG, "Range: bytes=90000000-90000009").body,
            film(LONG, 2, "").bytes(90_000_000, 10)
        );
        assert_eq!(
            node.connect().get_with(LONG, "Range: bytes=0-9").body,
            film(LONG, 2, "").bytes(0, 10)
        );
    }
}

#[test]
fn slices_outlast_a_validation_and_a_restart_but_not_a_purge() {
    let (origin, films) = Films::start();
    films.set_fields("Cache-Control: max-age=600\nETag: TAG\nVary: X-Variant\nCache-Tag: film");
    let mut node = Node::before(&origin, ADMIN);
    let get = |node: &Node, fields: &str| {
        let served = ["a", "b"].map(|variant| {
            let response = node
                .connect()
                .get_with(FILM, &format!("X-Variant: {variant}\nRange: bytes=3-3145727\n{fields}"));
            assert!(response.body == film(FILM, 0, variant).bytes(3, 3 * MIB as usize - 3));
            response.field("cache-status")
        });
        (served[1].clone(), films.take_sent())
    };
    assert_eq!(get(&node, ""), ("edge; fwd=vary-miss; stored".into(), 6 * MIB));
    assert_eq!(
        get(&node, "Cache-Control: no-cache"),
        ("edge; fwd=request; fwd-status=304; stored".into(), 0)
    );
    wait_until("the outlines are written", || node.status()["cache"]["disk_objects"] == 2);
    node.restart(Signal::SIGKILL);
    assert_eq!(get(&node, ""), ("edge; hit".into(), 0));
    for purge in [
        "--tag film",
        "--prefix http://lab.example/objects/",
        &format!("--url http://lab.example{FILM}"),
    ] {
        succeeded(node.ctl(&format!("purge {purge}")));
        wait_until("the first variant's files are gone", || node.object_files().len() <= 4);
        assert_eq!(get(&node, "").1, 6 * MIB, "{purge}");
    }
}

#[test]
fn fifty_kills_during_fills_never_give_a_mixed_wrong_or_cut_body() {
    const PATH: &str = "/objects/6MB/a";
    let (origin, films) = Films::start();
    let mut node = Node::before(&origin, &format!("{ADMIN}[cache]\nslice = '256KiB'"));
    for round in 0..50_u64 {
        let version = films.replace();
        let mut client = node.connect();
        client.send(get_request(PATH, "Cache-Control: no-cache")).read_head().unwrap();
        client.read_exactly((round * round * 600) as usize).unwrap();
        node.restart(Signal::SIGKILL);
        if round % 2 == 0 {
            films.replace();
        }
        let mut client = node.connect();
        let head = client.send(get_request(PATH, "")).read_head().unwrap();
        let body = read_all(&mut client, 6_000_000);
        // A kill can come before the disk has heard of a new version, and in many rounds running.
        let named = (1..=version + 1)
            .map(|version| film(PATH, version, ""))
            .find(|content| head.field("etag") == format!("\"{:x}\"", content.seed))
            .unwrap_or_else(|| panic!("round {round}: a {} of no version", head.status()));
        assert!(body == named.bytes(0, usize::MAX), "round {round}: {} bytes", body.len());
    }
}

#[test]
fn first_hit_checks_only_its_own_slices_and_a_damaged_one_is_fetched_again() {
    let (origin, films) = Films::start();
    let mut node = Node::before(&origin, "");
    node.get(FILM).intact(FILM);
    node.stop(Signal::SIGTERM);
    let file = node
        .object_files()
        .into_iter()
        .find(|file| file.to_str().unwrap().ends_with("-7"))
        .unwrap();
    fs::File::options().write(true).open(file).unwrap().write_all_at(b"\xff\0\xff", 5000).unwrap();
    node.resume();
    let read = || {
        let counts = fs::read_to_string(format!("/proc/{}/io", node.child.id())).unwrap();
        counts.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let before = read();
    assert_eq!(node.connect().get_range(FILM, 10 * MIB..10 * MIB + 100), "edge hit");
    assert!(read() - before < 2 * MIB);
    films.take_sent();
    node.get(FILM).intact(FILM);
    assert_eq!(films.take_sent(), MIB);
}

#[test]
fn slices_are_not_fetched_again_while_a_full_disk_is_indexed() {
    let (origin, films) = Films::start();
    let mut node = Node::before(&origin, "");
    node.get(FILM).intact(FILM);
    node.stop(Signal::SIGTERM);
    // The scan has these to do before it comes to the film's folder.
    let (first, other) = (node.file("state/edge.cache/objects/00"), node.file("other"));
    fs::create_dir(&first).unwrap();
    fs::write(&other, "").unwrap();
    for hash in 0..30_000 {
        fs::hard_link(&other, first.join(format!("{hash:016x}"))).unwrap();
    }
    node.resume();
    assert_eq!(node.get(FILM).intact(FILM), "edge hit");
    assert_eq!(films.take_sent(), LEN);
}

#[test]
fn hot_opening_stays_while_an_object_longer_than_the_disk_passes() {
    let (origin, _) = Films::start();
    let node = Node::before(&origin, &format!("{ADMIN}[cache]\ndisk = '12MiB'"));
    let mut client = node.connect();
    client.get_range(FILM, 0..MIB);
    for start in (0..40).map(|index| index * 2 * MIB) {
        client.get_range(LONG, start..start + 2 * MIB);
        assert_eq!(client.get_range(FILM, 0..MIB), "edge hit");
    }
    assert!(node.status()["cache"]["disk_bytes"].as_u64().unwrap() <= 12 * MIB);
    assert_eq!(client.get_range(LONG, 0..10), "edge fetch");
}

#[test]
fn what_cannot_be_sliced_is_asked_for_once_and_then_as_the_client_asks() {
    for fields in ["Cache-Control: private\nETag: TAG", "Cache-Control: max-age=600"] {
        let (origin, films) = Films::start();
        films.set_fields(fields);
        let node = Node::before(&origin, ADMIN);
        node.connect().get_range(FILM, MIB + 5..MIB + 500_005);
        node.connect().get_range(FILM, 7..500_007);
        let asked = Vec::from_iter(origin.requests().iter().map(|request| request.field("range")));
        assert_eq!(asked, ["bytes=1048576-2097151", "bytes=7-500006"]);
        assert_eq!(slices(&node), 0);
    }
}

#[test]
fn slice_of_0_stores_only_whole_objects() {
    let (origin, _) = Films::start();
    let node = Node::before(&origin, &format!("{ADMIN}[cache]\nslice = 0"));
    assert_eq!(node.connect().get_range(FILM, 5..10), "edge fetch");
    assert_eq!(origin.requests()[0].field("range"), "bytes=5-9");
    node.get(FILM).intact(FILM);
    assert_eq!(
        (node.connect().get_range(FILM, 5..10), node.object_files().len()),
        ("edge hit".into(), 1)
    );
}
