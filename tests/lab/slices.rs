//! Large objects across an array: what they put on the backbone, and responses that change senders.

use std::io::Read;
use std::ops::Range;

use nix::sys::signal::Signal;
use offramp_netns::faults::NodeFault;

use crate::support::films::{Films, MIB, film};
use crate::support::http::get_request;
use crate::support::http2::{RST_STREAM, WINDOW_UPDATE, frame, request};
use crate::support::lab::TestLab;
use crate::support::parts::widen;
use crate::support::readers::{PATH, Readers};
use crate::support::{BINARY, wait_until};

const FILM: &str = "/objects/30MB/film";
const LEN: u64 = 30_000_000;

/// The bytes on the busiest backbone link, and how many responses were hits.
fn cost(threshold: &str, readers: Readers) -> (u64, usize) {
    let (lab, mut served) =
        (TestLab::small(&[&format!("forwarding.threshold={threshold}")]), Vec::new());
    let bytes = lab.busiest_link(|| served = readers.read(&lab));
    (bytes, served.iter().filter(|served| *served == "east hit").count())
}

/// Has a border store these slices, by plain HTTP and by HTTPS. Its threshold must be 0, unless it is `east`.
fn stock(lab: &TestLab, border: &str, slices: Range<u64>) {
    let host = if border == "east" { "customer".into() } else { format!("client-{border}") };
    let known = (border == "north").then(|| lab.known_objects("north"));
    let service = lab.service(border, false);
    let range = format!("{}-{}", slices.start * MIB, slices.end * MIB - 1);
    for (scheme, name) in [("http", "lab.example"), ("https", "a.example")] {
        lab.shell(
            &host,
            &format!(
                "curl -sSfk -o /dev/null -r {range} -H 'Host: {name}' {scheme}://{service}{FILM}"
            ),
        );
    }
    if let Some(known) = known {
        wait_until("the summary arrives", || {
            lab.known_objects("north") >= known + 2 * (slices.end - slices.start)
        });
    }
}

/// The megabytes that each of these has sent to the Internet while `work` ran.
fn sent_by<const N: usize>(lab: &TestLab, nodes: [&str; N], work: impl FnOnce()) -> [u64; N] {
    let sent = || nodes.map(|node| lab.status(node)["exit_bytes"].as_u64().unwrap());
    let before = sent();
    let on_backbone = lab.busiest_link(work);
    assert!(on_backbone < 1_000_000, "{on_backbone}");
    // A frame of 1,514 bytes has 1,448 of the body.
    std::array::from_fn(|index| {
        ((sent()[index] - before[index]) as f64 / 1.04 / MIB as f64).round() as u64
    })
}

fn get_by_http2(lab: &TestLab) {
    let mut client = lab.http2();
    widen(&mut client);
    let stream = client.send(request(1, &format!("GET {FILM}"), &[], true)).outcome(1);
    assert!(
        stream.has_ended
            && stream.statuses == [200]
            && stream.body == film(FILM, 0, "").bytes(0, usize::MAX)
    );
    assert_eq!(
        client.send(request(3, "GET /dynamic/1KB/a", &[], true)).outcome(3).body.len(),
        1000
    );
}

fn get_by_http1(lab: &TestLab) {
    let mut client = lab.connect("east");
    client.get(FILM).intact(FILM);
    client.get("/dynamic/1KB/a").intact("/dynamic/1KB/a");
}

#[test]
fn download_in_ranges_or_in_parts_is_one_reference() {
    for readers in [Readers::HundredRanges, Readers::Aria2c] {
        let (bytes, _) = cost("2", readers);
        assert!(bytes <= 4_000_000, "{readers:?}: {bytes}");
    }
}

#[test]
fn download_in_ranges_or_in_parts_is_fetched_once_at_threshold_0() {
    for readers in [Readers::HundredRanges, Readers::Aria2c] {
        let (bytes, _) = cost("0", readers);
        assert!(bytes < 220_000_000, "{readers:?}: {bytes}");
    }
}

#[test]
fn only_the_hot_opening_is_fetched() {
    let (bytes, hits) = cost("2", Readers::Opening);
    assert!(bytes <= 6_000_000 && hits >= 25, "{bytes} {hits}");
    let (bytes, hits) = cost("2", Readers::Leavers);
    assert!(bytes <= 20_000_000 && hits == 2, "{bytes} {hits}");
}

#[test]
fn auto_comes_to_store_an_opening() {
    // A busy machine makes the pings slow, and this is about bytes.
    let lab = TestLab::small(&["forwarding.threshold=auto", "wait.per_mb=1000h"]);
    let handoffs = (0..101)
        .take_while(|_| lab.connect("east").get_range(PATH, 0..MIB) == "dc handoff")
        .count();
    assert!((10..=100).contains(&handoffs), "{handoffs}");
    assert_eq!(lab.connect("east").get_range(PATH, 0..MIB), "east hit");
}

#[test]
fn response_changes_senders_between_slices_on_both_protocols() {
    let lab = TestLab::small(&[
        "north:forwarding.threshold=0",
        "east:forwarding.threshold=9",
        "east:log.access=east.access",
    ]);
    stock(&lab, "east", 0..3);
    stock(&lab, "north", 3..9);
    stock(&lab, "east", 15..20);
    for get in [get_by_http1, get_by_http2] {
        // The agent has 9 to 15, and the last 8.6.
        assert_eq!(sent_by(&lab, ["east", "north", "dc"], || get(&lab)), [8, 6, 15]);
    }
    let lines = || std::fs::read_to_string(lab.folder().join("east.access")).unwrap();
    wait_until("each has one line", || lines().matches(&format!("\" 200 {LEN} ")).count() == 2);
    assert_eq!(lines().matches(FILM).count(), 4 + 2);
}

#[test]
fn handoff_comes_home_for_the_slices_that_are_there() {
    let lab = TestLab::small(&["east:forwarding.threshold=9"]);
    stock(&lab, "east", 10..29);
    for get in [get_by_http1, get_by_http2] {
        assert_eq!(sent_by(&lab, ["east", "dc"], || get(&lab)), [19, 10]);
    }
    assert_eq!(lab.connect("east").get_range(FILM, 9 * MIB + 5..LEN - 5), "dc handoff");
}

#[test]
fn many_sliced_streams_share_a_connection() {
    let lab = TestLab::small(&["north:forwarding.threshold=0"]);
    stock(&lab, "east", 2..7);
    stock(&lab, "north", 7..12);
    lab.delay("2ms", "1ms");
    let mut client = lab.http2();
    widen(&mut client);
    let ranges = Vec::from_iter(
        (0..12).map(|index| index * 900_000..index * 900_000 + 3_000_000 + index % 4 * 3_000_000),
    );
    for (stream, range) in (1..).step_by(2).zip(&ranges) {
        let field = format!("bytes={}-{}", range.start, range.end - 1);
        client.send(request(stream, &format!("GET {FILM}"), &[("range", &field)], true));
    }
    for (stream, range) in (1..).step_by(2).zip(ranges) {
        let got = client.outcome(stream);
        assert!(
            got.has_ended
                && got.body
                    == film(FILM, 0, "").bytes(range.start, (range.end - range.start) as usize),
            "{range:?}"
        );
    }
}

#[test]
fn what_an_http2_viewer_has_not_waited_for_stays_cold() {
    let lab = TestLab::small(&[]);
    let mut client = lab.http2();
    client.send(frame(WINDOW_UPDATE, 0, 0, &[64, 0, 0, 0]));
    for stream in [1, 3] {
        client.send(request(stream, &format!("GET {FILM}"), &[("range", "bytes=0-")], true));
        client.send(frame(WINDOW_UPDATE, 0, stream, &(2 * MIB as u32 - 65_535).to_be_bytes()));
        client.wait_for(stream, |stream| stream.body.len() as u64 == 2 * MIB);
        client.send(frame(RST_STREAM, 0, stream, &[0, 0, 0, 8]));
    }
    drop(client);
    lab.assert_settles();
    get_by_http2(&lab);
    assert_eq!(lab.status("east")["cache"]["slices"], 2);
}

#[test]
fn peers_slices_are_found_by_each_kind_of_location_and_fetched_from() {
    for location in ["summary", "icp", "directory"] {
        let settings = [
            &format!("cluster.location={location}"),
            "cluster.lookup_timeout=5s",
            "forwarding.threshold=0",
        ];
        let lab = TestLab::up(&settings);
        lab.connect("north").get_range(FILM, 2 * MIB..9 * MIB);
        lab.connect("east").get_range(FILM, 0..2 * MIB);
        wait_until(&format!("east knows by {location}"), || {
            lab.explain(FILM)["holders"][0] == "north"
        });
        let asked = lab.log("origin-server").lines().count();
        lab.connect("east").get_range(FILM, 0..3 * MIB);
        assert_eq!(lab.log("origin-server").lines().count(), asked, "{location}");
        lab.get("east", FILM);
    }
}

#[test]
fn whole_film_is_one_name_in_a_summary() {
    let lab = TestLab::small(&["north:forwarding.threshold=0"]);
    lab.get("north", FILM);
    wait_until("the summary has it", || {
        lab.explain(FILM)["holders"][0] == "north" && lab.known_objects("north") == 1
    });
    assert_eq!(lab.get("east", FILM), "north handoff");
}

#[test]
fn rest_of_another_version_is_never_sent_by_any_node() {
    let films = Films::default();
    let (lab, _origin) = TestLab::small_with_origin(&[], |listener| films.serve(listener));
    stock(&lab, "east", 0..3);
    films.replace();
    let mut client = lab.connect("east");
    client.send(get_request(FILM, "Range: bytes=0-")).read_head().unwrap();
    let mut body = Vec::new();
    let _ = client.0.read_to_end(&mut body);
    assert!(body == film(FILM, 0, "").bytes(0, 3 * MIB as usize));
    assert!(lab.connect("east").get(FILM).body == film(FILM, 1, "").bytes(0, usize::MAX));

    let mut client = lab.http2();
    widen(&mut client);
    let fields = [("range", "bytes=0-")];
    let stream = client.send(request(1, &format!("GET {FILM}"), &fields, true)).outcome(1);
    assert!(stream.reset.is_some() && stream.body == film(FILM, 0, "").bytes(0, 3 * MIB as usize));
}

#[test]
fn rest_is_fetched_if_no_target_is_left() {
    let lab = TestLab::small(&[]);
    stock(&lab, "east", 0..3);
    lab.stop("dc", Signal::SIGKILL);
    get_by_http1(&lab);
    get_by_http2(&lab);
}

#[test]
fn target_finishes_a_response_whose_entry_has_gone_before_the_pause() {
    let mut lab = TestLab::small(&[]);
    stock(&lab, "east", 20..28);
    let mut client = lab.connect("east");
    let head = client.send(get_request(FILM, "")).read_head().unwrap();
    lab.fault_node(BINARY.as_ref(), "east", NodeFault::Kill).unwrap();
    assert_eq!(client.read_body(head).unwrap().intact(FILM), "dc handoff");
}

#[test]
fn object_that_must_always_be_validated_is_validated_once_for_each_response() {
    let films = Films::default();
    films.set_fields("Cache-Control: no-cache\nETag: TAG");
    let (lab, origin) = TestLab::small_with_origin(&[], |listener| films.serve(listener));
    stock(&lab, "east", 0..3);
    for _ in 0..5 {
        lab.get("east", FILM);
    }
    let asked = origin.requests().len();
    assert_eq!(lab.get("east", FILM), "east fetch");
    assert_eq!(origin.requests().len(), asked + 1);
}

#[test]
fn stream_goes_on_when_its_target_dies_without_the_connection() {
    const HOT: &str = "/objects/1MB/hot";
    let mut lab = TestLab::small(&[]);
    lab.shell(
        "customer",
        &format!("curl -sSfk -o /dev/null -H 'Host: a.example' https://203.0.113.10{HOT}"),
    );
    let mut client = lab.http2();
    client.send(frame(WINDOW_UPDATE, 0, 0, &[64, 0, 0, 0]));
    client
        .send(request(1, &format!("GET {FILM}"), &[], true))
        .wait_for(1, |stream| stream.body.len() == 65_535);
    client
        .send(request(3, &format!("GET {HOT}"), &[], true))
        .wait_for(3, |stream| !stream.body.is_empty());
    wait_until("it is home", || lab.status("east")["flows"] == 0);
    lab.fault_node(BINARY.as_ref(), "dc", NodeFault::Kill).unwrap();
    client.send(frame(WINDOW_UPDATE, 0, 1, &[64, 0, 0, 0]));
    assert!(client.outcome(1).body == film(FILM, 0, "").bytes(0, usize::MAX));
}

#[test]
fn download_whose_stored_start_is_out_of_date_is_of_the_new_version() {
    let films = Films::default();
    let (lab, _origin) = TestLab::small_with_origin(&[], |listener| films.serve(listener));
    stock(&lab, "east", 0..3);
    films.replace();
    assert!(lab.connect("east").get(FILM).body == film(FILM, 1, "").bytes(0, usize::MAX));
}

#[test]
fn response_of_several_senders_goes_on_when_the_same_bytes_get_a_new_tag() {
    let films = Films::default();
    let (lab, _origin) = TestLab::small_with_origin(&[], |listener| films.serve(listener));
    stock(&lab, "east", 0..3);
    films.set_fields("Cache-Control: max-age=600\nETag: \"deployed-again\"");
    let whole = film(FILM, 0, "").bytes(0, usize::MAX);
    assert!(lab.connect("east").get_with(FILM, "Range: bytes=0-").body == whole);

    let mut client = lab.http2();
    widen(&mut client);
    let fields = [("range", "bytes=0-")];
    let stream = client.send(request(1, &format!("GET {FILM}"), &fields, true)).outcome(1);
    assert!(stream.has_ended && stream.body == whole);
}
