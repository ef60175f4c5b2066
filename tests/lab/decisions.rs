//! Which requests are handed off, and to whom.

use std::io::BufRead;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use offramp_netns::Dual;

use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::mock::{Mock, response};
use crate::support::wait_until;

const OBJECT: &str = "/objects/1MB/a";

fn four_times(lab: &TestLab, path: &str) -> [String; 4] {
    std::array::from_fn(|_| lab.get("east", path))
}

#[test]
fn threshold_two_gives_handoff_handoff_fetch_hit_and_the_origin_sees_one_request() {
    let lab = TestLab::up(&[]);
    assert_eq!(four_times(&lab, OBJECT), ["dc handoff", "dc handoff", "east fetch", "east hit"]);
    assert_eq!(lab.log("origin-server"), format!("GET {OBJECT} 198.18.0.2\n"));
}

#[test]
fn peers_mode_hands_off_only_to_holders_and_fetches_from_the_nearest() {
    let lab = TestLab::up(&[
        "forwarding.mode=peers",
        "north:forwarding.threshold=0",
        "west:forwarding.threshold=0",
    ]);
    assert_eq!(lab.get("east", "/objects/1MB/cold"), "east fetch");
    lab.store("west", OBJECT);
    assert_eq!(lab.get("east", OBJECT), "west handoff");
    lab.store("north", OBJECT);
    let asked = lab.log("origin-server");
    assert_eq!(four_times(&lab, OBJECT), ["north handoff", "east fetch", "east hit", "east hit"]);
    assert_eq!(lab.log("origin-server"), asked);
}

#[test]
fn mode_off_shares_copies_and_attaches_nothing() {
    let lab = TestLab::up(&["forwarding.mode=off"]);
    lab.store("north", OBJECT);
    assert_eq!(
        lab.connect("east").get(OBJECT).field("cache-status"),
        "east; fwd=uri-miss; stored; detail=peer"
    );
    assert!(!lab.shell("east", "ip link show wan0").contains("xdp"));
}

#[test]
fn unstorable_and_chunked_responses_go_to_the_agent_every_time() {
    let lab = TestLab::small(&[]);
    for path in ["/dynamic/1MB/a", "/chunked/1MB/a"] {
        assert_eq!(four_times(&lab, path), ["dc handoff"; 4]);
    }
    assert_eq!(lab.log("origin-server").lines().count(), 8);
}

#[test]
fn unstorable_response_is_fetched_only_while_there_is_no_target() {
    let (lab, _origin) = TestLab::small_with_origin(
        &["forwarding.mode=peers", "north:forwarding.threshold=0"],
        |listener| {
            Mock::answering_on(listener, |request| {
                let rule = match request.field("cookie").is_empty() {
                    true => "max-age=600",
                    false => "private",
                };
                let fields = format!("Date: Fri, 01 Jan 2100 00:00:00 GMT\nCache-Control: {rule}");
                response(200, &fields, vec![7; 1 << 20])
            })
        },
    );
    let way = |path: &str| {
        let mut client = lab.connect("east");
        client.send(get_request(path, "Cookie: a=1"));
        let answer = client.read().unwrap();
        assert!(answer.body == vec![7; 1 << 20]);
        answer.served()
    };
    for path in ["/a", "/b"] {
        assert_eq!([way(path), way(path)], ["east fetch"; 2]);
    }
    let reasons = &lab.status("east")["fetches"];
    assert_eq!(Vec::from_iter(reasons.as_object().unwrap().keys()), ["no_target"]);

    lab.connect("north").get("/a");
    wait_until("the summary arrives", || lab.known_objects("north") == 1);
    assert_eq!(way("/a"), "north handoff");

    lab.reload("east", |config| config.replace("peers", "origin"));
    assert_eq!(way("/b"), "dc handoff");
}

#[test]
fn responses_under_min_size_are_fetched_with_one_origin_request() {
    let lab = TestLab::small(&["forwarding.min_size=100KB"]);
    let cases = [
        ("/objects/0/a", "east fetch"),
        ("/objects/1KB/a", "east fetch"),
        ("/chunked/1KB/a", "east fetch"),
        ("/objects/99999/a", "east fetch"),
        ("/chunked/99999/a", "east fetch"),
        ("/objects/100000/a", "dc handoff"),
        ("/chunked/100000/a", "dc handoff"),
    ];
    cases.iter().for_each(|(path, served)| assert_eq!(lab.get("east", path), *served, "{path}"));
    assert_eq!(lab.get("east", "/objects/99999/a"), "east hit");
    assert_eq!(lab.log("origin-server").lines().count(), cases.len());
    lab.assert_settles();
}

#[test]
fn clients_that_a_handoff_cannot_help_are_fetched_for() {
    let lab = TestLab::small(&["forwarding.on_net=['198.18.0.0/24']"]);
    let get = |host: &str, v6: bool, path: &str| {
        lab.connect_from(host, lab.service("east", v6)).get(path).intact(path)
    };
    assert_eq!(get("client", false, "/dynamic/1MB/a"), "east fetch");
    assert_eq!(get("client", true, "/dynamic/1MB/a"), "dc handoff");
    // These two are not listed, but their packets never pass XDP.
    assert_eq!(get("customer", false, "/dynamic/1MB/a"), "east fetch");
    assert_eq!(get("east", true, "/dynamic/1MB/a"), "east fetch");
    lab.assert_counts("fetches", "not_steerable", 2);
    assert_eq!(
        lab.status("east")["fetches"],
        serde_json::json!({ "on_net": 1, "not_steerable": 2 })
    );
}

#[test]
fn target_whose_route_winds_back_sends_the_body_instead() {
    let lab = TestLab::up(&[]);
    let gateway = lab.shell("dc", "ip route get 10.0.1.2");
    lab.shell(
        "dc",
        &format!("ip route add 198.18.0.0/24 via {}", gateway.split(' ').nth(2).unwrap()),
    );
    assert_eq!(lab.get("east", OBJECT), "east fetch");
    lab.assert_counts("fetches", "target_route", 1);
    assert_eq!(lab.log("origin-server").lines().count(), 1);
    assert_eq!(lab.get("west", "/objects/1MB/b"), "dc handoff");
}

#[test]
fn entry_with_no_route_to_the_alias_fetches() {
    let lab = TestLab::small(&[]);
    lab.shell("east", &format!("ip route del {}", lab.plan().origin_address.v6));
    assert_eq!(
        lab.connect_from("client", Dual::ANYCAST.v6.into()).get(OBJECT).intact(OBJECT),
        "east fetch"
    );
    assert!(lab.log("east").contains("no route over the backbone to the alias"));
    assert_eq!(lab.log("origin-server").lines().count(), 1);
}

#[test]
fn false_hit_is_refused_and_ends_in_a_fetch() {
    let (lab, _origin) =
        TestLab::small_with_origin(&["north:forwarding.threshold=0"], |listener| {
            Mock::answering_on(listener, |request| {
                response(
                    200,
                    "Cache-Control: max-age=60\nVary: X-Lang",
                    request.field("x-lang").repeat(500_000),
                )
            })
        });
    lab.connect("north").get_with("/", "X-Lang: de");
    wait_until("the summary arrives", || lab.known_objects("north") == 1);
    for (language, served) in [("de", "north handoff"), ("fr", "east fetch")] {
        let response = lab.connect("east").get_with("/", &format!("X-Lang: {language}"));
        assert_eq!(response.served(), served);
        assert!(response.text() == language.repeat(500_000));
    }
    lab.assert_counts("fetches", "false_hit", 1);
}

#[test]
fn count_is_forgotten_when_the_object_changes_or_expires() {
    let version = Arc::new(AtomicU32::new(0));
    let current = version.clone();
    // With no room, the agent shows each change at once.
    let (lab, _origin) =
        TestLab::small_with_origin(&["dc:cache.memory=0", "dc:cache.disk=0"], |listener| {
            Mock::answering_on(listener, move |request| {
                let fields = format!(
                    "Cache-Control: max-age={}\nETag: \"{current:?}\"",
                    &request.path()[1..]
                );
                response(200, &fields, [0; 10_000])
            })
        });
    let served = |path: &str| lab.connect("east").get(path).served();
    assert_eq!(served("/600"), "dc handoff");
    version.store(1, Ordering::SeqCst);
    assert_eq!(
        [served("/600"), served("/600"), served("/600")],
        ["dc handoff", "dc handoff", "east fetch"]
    );

    for _ in 0..3 {
        assert_eq!(served("/1"), "dc handoff");
        // The time that passes is what is being tested.
        std::thread::sleep(Duration::from_millis(1100));
    }
}

#[test]
fn slow_origin_is_not_taken_for_a_hung_agent() {
    let (lab, origin) = TestLab::small_with_origin(
        &["cluster.suspect_after=500ms", "cluster.dead_after=1s"],
        |listener| {
            Mock::answering_on(listener, |_| {
                std::thread::sleep(Duration::from_secs(2));
                response(200, "", vec![7; 1_000_000])
            })
        },
    );
    assert_eq!(lab.connect("east").get("/").served(), "dc handoff");
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn field_names_keep_their_case_whichever_way_a_response_comes() {
    let (lab, _origin) = TestLab::small_with_origin(&["forwarding.min_size=500KB"], |listener| {
        Mock::answering_on(listener, |request| {
            response(200, "X-Device-ID: 7", vec![7; request.path()[1..].parse().unwrap()])
        })
    });
    // On the control connection, on the bulk one, and by handoff.
    for (path, served) in
        [("/10", "detail=peer"), ("/100000", "detail=peer"), ("/1000000", "detail=handoff")]
    {
        let (mut client, mut head) = (lab.connect("east"), String::new());
        client.send(get_request(path, ""));
        while client.0.read_line(&mut head).unwrap() > 2 {}
        assert!(
            head.contains("\nX-Device-ID: 7")
                && head.contains(served)
                && !head.contains("spelling"),
            "{head}"
        );
    }
}
