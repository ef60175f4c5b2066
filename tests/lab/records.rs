//! A handed-off request has one record, with the bytes that its client got.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::http::{Connection, get_request};
use crate::support::http2::{RST_STREAM, WINDOW_UPDATE, frame, request};
use crate::support::lab::TestLab;
use crate::support::wait_until;

const FILM: &str = "/dynamic/30MB/film";
const READ: usize = 1_000_000;

fn lab() -> TestLab {
    TestLab::small(&["log.access=-", "log.format=json"])
}

#[track_caller]
fn record(lab: &TestLab, node: &str, index: usize) -> Value {
    wait_until("it is logged", || lab.records(node).len() > index);
    lab.records(node).swap_remove(index)
}

/// It has read [`READ`] bytes of a handoff, and its kernel has taken little more.
fn viewer(lab: &TestLab) -> Connection {
    let mut client = lab.connect("east");
    socket2::SockRef::from(client.stream()).set_recv_buffer_size(64 << 10).unwrap();
    assert_eq!(client.send(get_request(FILM, "")).read_head().unwrap().served(), "dc handoff");
    client.read_exactly(READ).unwrap();
    client
}

#[track_caller]
fn assert_cut(record: &Value, outcome: &str) {
    let names = ["decision", "entry", "served_by", "outcome"];
    assert_eq!(names.map(|name| &record[name]), ["handoff", "east", "dc", outcome]);
    let bytes = record["bytes"].as_u64().unwrap() as usize;
    assert!((READ - 100_000..READ + 300_000).contains(&bytes), "{record}");
}

#[test]
fn cut_handoff_is_logged_with_what_the_client_got() {
    let lab = lab();
    drop(viewer(&lab));
    assert_cut(&record(&lab, "east", 0), "client_left");

    let mut client = lab.http2();
    let more = (READ as u32 - 65_535).to_be_bytes();
    client.send(request(1, &format!("GET {FILM}"), &[], true));
    client.send([frame(WINDOW_UPDATE, 0, 0, &more), frame(WINDOW_UPDATE, 0, 1, &more)].concat());
    client.wait_for(1, |stream| stream.body.len() == READ);
    client.send(frame(RST_STREAM, 0, 1, &[0, 0, 0, 8]));
    assert_cut(&record(&lab, "east", 1), "client_left");
    assert_eq!(record(&lab, "east", 1)["bytes"], READ);

    let _client = viewer(&lab);
    lab.stop("dc", Signal::SIGKILL);
    assert_cut(&record(&lab, "east", 2), "target_lost");
    assert_eq!((lab.records("east").len(), lab.records("dc").len()), (3, 0));
}

#[test]
fn target_writes_the_record_of_an_entry_that_has_died() {
    let lab = lab();
    let mut client = viewer(&lab);
    lab.stop("east", Signal::SIGKILL);
    client.read_exactly(30_000_000 - READ).unwrap();
    let record = record(&lab, "dc", 0);
    let names = ["decision", "entry", "served_by", "outcome"];
    assert_eq!(names.map(|name| &record[name]), ["for_entry", "east", "dc", "complete"]);
    assert_eq!(record["bytes"], 30_000_000);
}
