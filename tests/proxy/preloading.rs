//! `offramp ctl preload`.

use crate::support::films::{Films, MIB, film};
use crate::support::node::{ADMIN, Node};
use crate::support::{assert_fails_with, succeeded, wait_until};

const FILM: &str = "/objects/5MB/film";

#[test]
fn list_is_stored_and_only_what_is_missing_is_fetched() {
    let (origin, films) = Films::start();
    let node = Node::before(&origin, ADMIN);
    node.connect().get_range(FILM, 0..2 * MIB);
    films.take_sent();
    let list = format!(
        "\u{feff}# films\r\nhttp://lab.example{FILM}\r\n\r\n  http://lab.example/objects/1KB/a\n"
    );
    std::fs::write(node.file("list"), list).unwrap();
    let said = succeeded(node.ctl("preload --list list --rate 10Gbit"));
    assert!(said.contains("edge: 2 of 2 done (2 stored, 0 already there, 0 failed)"), "{said}");
    assert_eq!(films.take_sent(), 5_001_000 - 2 * MIB);
    for path in [FILM, "/objects/1KB/a"] {
        assert_eq!(node.get(path).intact(path), "edge hit");
    }
    assert!(succeeded(node.ctl("preload --list list")).contains("2 already there"));
    assert_eq!(films.take_sent(), 0);
}

#[test]
fn variant_is_chosen_by_the_headers() {
    let (origin, films) = Films::start();
    films.set_fields("Cache-Control: max-age=600\nETag: TAG\nVary: X-Variant");
    let node = Node::before(&origin, ADMIN);
    succeeded(
        node.ctl(&format!("preload http://lab.example{FILM} --rate 1GB/s --header X-Variant:b")),
    );
    let response = node.connect().get_with(FILM, "X-Variant: b");
    assert!(
        response.served() == "edge hit" && response.body == film(FILM, 0, "b").bytes(0, usize::MAX)
    );
}

#[test]
fn slow_preload_shows_its_progress_keeps_others_out_and_can_be_cancelled() {
    let (origin, _) = Films::start();
    let node = Node::before(&origin, ADMIN);
    let (order, started) = (
        "preload http://lab.example/objects/1GB/a --rate 500KB/s --no-wait",
        std::time::Instant::now(),
    );
    succeeded(node.ctl(order));
    let fetched = || node.admin("/api/v1/preload").json()["fetched_bytes"].as_u64().unwrap();
    wait_until("it makes progress", || fetched() > 500_000);
    // A slow machine only widens the bound.
    assert!(fetched() as f64 <= 500e3 * (started.elapsed().as_secs_f64() + 0.1));
    assert!(String::from_utf8(node.ctl(order).stdout).unwrap().contains("a preload is running"));
    assert!(succeeded(node.ctl("preload --cancel")).contains("0 of 1 done"));
    succeeded(node.ctl("preload http://lab.example/objects/1KB/a"));
}

#[test]
fn each_failure_is_named() {
    let (origin, films) = Films::start();
    films.set_fields("Cache-Control: private");
    let node = Node::before(&origin, ADMIN);
    for (line, phrase) in [
        ("http://lab.example/objects/1KB/a", "/objects/1KB/a: its response may not be stored"),
        ("/a", "is not a URL"),
        ("http://lab.example/a --rate 5", "is not a rate"),
        ("http://lab.example/a --nodes west", "no peer named"),
        ("http://lab.example/a --header Range:1", "none may be Host or Range"),
    ] {
        let output = node.ctl(&format!("preload {line}"));
        assert!(String::from_utf8_lossy(&output.stdout).contains(phrase), "{output:?}");
        assert_fails_with(output, &["not everything was stored"]);
    }
}
