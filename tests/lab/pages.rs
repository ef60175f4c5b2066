//! `offramp lab pages`, on a page that is made up here.

use std::process::Output;

use serde_json::{Value, json};

use crate::support::{assert_fails_with, offramp, succeeded};

/// It ends within one of the content's words, so that the check of a body's tail runs too.
const SIZE: u64 = 200_003;
const HOSTS: u64 = 3;
const OBJECTS: u64 = 12;
const GAP_MS: u64 = 40;

/// Each request's start, host and object.
fn requests() -> impl Iterator<Item = (u64, u64, u64)> {
    (0..OBJECTS).map(|object| (object * GAP_MS, object % HOSTS, object))
}

fn table() -> String {
    let rows = requests()
        .map(|(start, host, object)| format!("GET\t{SIZE}\t{start}\t{host}\t{object}\r\n"));
    let rows: String = rows.collect();
    format!("\u{feff}method\twire_bytes\tstart_ms\thost\tobject\r\n{rows}POST\t90\t0\t0\tform\r\n")
}

/// The same page, with all of its requests made twice.
fn har() -> String {
    let entries =
        requests().chain(requests().map(|(start, host, object)| (start + 500, host, object)));
    let entries = entries.map(|(start, host, object)| {
        json!({
            "startedDateTime": format!("2026-01-31T12:00:00.{start:03}Z"),
            "request": { "method": "GET", "url": format!("https://cdn{host}.example/{object}") },
            "response": { "status": 200, "_transferSize": SIZE },
        })
    });
    json!({ "log": { "version": "1.2", "entries": entries.collect::<Vec<_>>() } }).to_string()
}

fn pages(recording: &str, args: &[&str]) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, recording).unwrap();
    offramp(&[&["lab", "pages", file.path().to_str().unwrap()], args].concat())
}

fn report(recording: &str, args: &[&str]) -> Value {
    let shown = succeeded(pages(recording, &[args, &["--json"]].concat()));
    serde_json::from_str::<Value>(&shown).unwrap()["pages"][0].take()
}

fn figure(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn node<'a>(run: &'a Value, name: &str) -> &'a Value {
    run["nodes"].as_array().unwrap().iter().find(|node| node["name"] == name).unwrap()
}

fn sent(responses: u64) -> Value {
    json!({ "responses": responses, "bytes": responses * SIZE })
}

#[test]
fn hot_objects_hit_and_cold_ones_are_handed_off() {
    let page = report(&table(), &["--threshold", "2"]);
    let half = OBJECTS / 2;
    assert_eq!(page["skipped"], 1);
    assert_eq!(page["cold_bytes"], half * SIZE);
    let [baseline, http2, http1] = [0, 1, 2].map(|index| &page["runs"][index]);
    for run in [baseline, http2, http1] {
        assert_eq!(node(run, "east")["hit"], sent(half), "{run}");
        assert_eq!(run["entry_share_of_hot"], 1.0, "{run}");
        assert_eq!(run["origin_requests"], half, "{run}");
        assert!(figure(&node(run, "east")["cpu_ms"]) > 0.0, "{run}");
    }

    assert_eq!(node(baseline, "east")["fetch"], sent(half), "{baseline}");
    assert!((1.0..1.3).contains(&figure(&baseline["busiest_link_share_of_cold"])), "{baseline}");

    assert_eq!(http2["connections"], HOSTS, "{http2}");
    assert!(figure(&http2["moves"]) >= HOSTS as f64, "{http2}");

    for run in [http2, http1] {
        assert_eq!(node(run, "dc")["handoff"], sent(half), "{run}");
        assert!(figure(&node(run, "dc")["exit_bytes"]) > figure(&page["cold_bytes"]), "{run}");
        assert!(figure(&run["busiest_link_share_of_cold"]) < 0.15, "{run}");
        assert!(figure(&run["saving"]) > 0.85, "{run}");
    }
}

#[test]
fn har_keeps_its_times_and_repeats_over_delayed_links() {
    let args = ["--origin", "nginx", "--client-rtt", "40ms", "--backbone-rtt", "10ms"];
    let page = report(&har(), &args);
    assert_eq!(page["requests"], 2 * OBJECTS);
    assert_eq!(page["objects"], OBJECTS);
    for run in page["runs"].as_array().unwrap() {
        assert!(figure(&run["mean_wait_ms"]) > 40.0, "{run}");
        assert!(figure(&run["seconds"]) * 1e3 > figure(&page["last_start_ms"]), "{run}");
        let exits = run["nodes"].as_array().unwrap().iter().map(|node| figure(&node["exit_bytes"]));
        assert!(exits.sum::<f64>() > (2 * OBJECTS * SIZE) as f64, "{run}");
    }
    // At threshold 0 the first request for a cold object stores it.
    assert_eq!(page["runs"][0]["origin_requests"], OBJECTS / 2);
}

#[test]
fn one_wrong_byte_fails_the_command() {
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/../netns/src/origin/nginx.conf");
    // A lone object is cold, so only the browser sees its body.
    let recording = format!("start_ms,host,object,wire_bytes\n0,a,a,{SIZE}\n");
    for offset in [100_001, SIZE - 1] {
        let origin = format!(
            "printf x | dd of=objects/{SIZE}/0 bs=1 seek={offset} conv=notrunc && \
             ln -s www ../nginx.root && PATH=$PATH:/usr/sbin exec nginx -p .. -c '{config}' -e stderr"
        );
        assert_fails_with(
            pages(&recording, &["--origin", &origin]),
            &["1 of 1 requests failed", &format!("the body was wrong at byte {offset}")],
        );
    }
}
