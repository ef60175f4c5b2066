//! The cache's rules, when another node answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use offramp_netns::content::Content;

use crate::support::lab::TestLab;
use crate::support::mock::{Mock, response};
use crate::support::{BINARY, wait_until};

#[test]
fn target_answers_conditions_and_ranges_as_the_entry_would_and_age_goes_on() {
    const PATH: &str = "/objects/3MB/a";
    let content = Content::at(PATH).unwrap();
    let settings = ["north:forwarding.threshold=0", "east:forwarding.threshold=5", "log.access=-"];
    let (lab, origin) = TestLab::small_with_origin(&settings, |listener| {
        Mock::answering_on(listener, move |_| {
            response(
                200,
                "Cache-Control: max-age=600\nAge: 100\nETag: \"a\"",
                content.bytes(0, usize::MAX),
            )
        })
    });
    lab.store("north", PATH);
    let cases = [
        ("Range: bytes=1000000-", 206, "north handoff"),
        ("Range: bytes=5-9", 206, "east fetch"),
        ("If-None-Match: \"a\"", 304, "east fetch"),
        ("Range: bytes=5-9\nIf-Range: \"b\"", 200, "north handoff"),
        ("Range: bytes=3000000-", 416, "east fetch"),
    ];
    for (fields, status, served) in cases {
        let [from_entry, from_holder] =
            ["east", "north"].map(|border| lab.connect(border).get_with(PATH, fields));
        assert_eq!((from_entry.status(), &*from_entry.served()), (status, served), "{fields}");
        assert!(
            from_entry.body == from_holder.body
                && from_entry.field("content-range") == from_holder.field("content-range")
        );
        assert!(status == 416 || from_entry.field("age").parse::<u32>().unwrap() >= 100);
    }
    wait_until("both have counted the two handoffs' bytes", || {
        lab.status("north")["bytes"]["for_entry"] == 5_000_000
            && lab.status("east")["bytes"]["handoff"] == 5_000_000
    });
    wait_until("the entry stores it", || lab.get("east", PATH) == "east hit");
    assert!(lab.connect("east").get(PATH).field("age").parse::<u32>().unwrap() >= 100);
    assert_eq!(origin.requests().len(), 1);
    wait_until("the entry has logged it", || {
        lab.log("east").contains(" 206 2000000 \"-\" \"-\" decision=handoff served_by=north")
    });
    assert!(!lab.log("north").contains("decision=for_entry"));
}

#[test]
fn personal_response_reaches_no_other_client_by_any_node() {
    let (lab, origin) = TestLab::with_origin(&["north:forwarding.threshold=0"], |listener| {
        Mock::answering_on(listener, |request| {
            let (user, size) = (request.field("x-user"), request.path()[3..].parse().unwrap());
            let mark = if request.path().starts_with("/p") {
                "Cache-Control: private".into()
            } else {
                format!("Set-Cookie: id={user}")
            };
            response(200, &format!("Cache-Control: max-age=600\n{mark}"), user.repeat(size))
        })
    });
    let turns = ["north", "east", "east", "east", "north", "west"];
    for path in ["/p/10", "/p/1000000", "/c/10", "/c/1000000"] {
        for (user, border) in turns.into_iter().enumerate() {
            let got = lab.connect(border).get_with(path, &format!("X-User: {user}"));
            assert!(
                got.text().chars().all(|digit| digit.to_digit(10) == Some(user as u32)),
                "{path} {border}"
            );
        }
    }
    assert_eq!(origin.requests().len(), 4 * turns.len());
}

#[test]
fn stale_copy_is_validated_through_the_agent_and_handed_off_once_it_has_changed() {
    let version = Arc::new(AtomicU8::new(0));
    let current = version.clone();
    let (lab, _origin) = TestLab::small_with_origin(&["forwarding.threshold=1"], |listener| {
        Mock::answering_on(listener, move |request| {
            let version = current.load(Ordering::SeqCst);
            let fields = format!("Cache-Control: no-cache\nETag: \"{version}\"");
            let is_current = request.field("if-none-match") == format!("\"{version}\"");
            if is_current {
                response(304, &fields, "")
            } else {
                response(200, &fields, vec![version; 1_000_000])
            }
        })
    });
    let status = || {
        let got = lab.connect("east").get("/");
        assert!(got.body == vec![version.load(Ordering::SeqCst); 1_000_000]);
        got.field("cache-status")
    };
    let (handoff, validated) =
        ("dc; fwd=uri-miss; stored; detail=handoff", "east; fwd=stale; fwd-status=304; stored");
    assert_eq!(
        [status(), status(), status(), status()],
        [handoff, "east; fwd=uri-miss; stored", validated, validated]
    );
    version.store(1, Ordering::SeqCst);
    let handoff = "dc; fwd=stale; stored; detail=handoff";
    assert_eq!([status(), status(), status()], [handoff, "east; fwd=stale; stored", validated]);
}

#[test]
fn direct_list_is_never_handed_off_and_the_agent_believes_no_forged_address() {
    let lab = TestLab::small(&["access.direct_paths=/objects/"]);
    assert_eq!(
        [lab.get("east", "/objects/1MB/a"), lab.get("east", "/objects/1MB/a")],
        ["east fetch"; 2]
    );
    assert_eq!(
        lab.connect("east").get_with("/dynamic/1MB/a", "X-Forwarded-For: 192.0.2.1").served(),
        "dc handoff"
    );
    assert!(lab.log("origin-server").ends_with("/dynamic/1MB/a 198.18.0.2\n"));
}

#[test]
fn purge_goes_round_a_cut_link() {
    let lab = TestLab::up(&["forwarding.threshold=0"]);
    lab.store("north", "/objects/1KB/a");
    lab.shell("east", "ip rule add iif lo to 10.0.3.2 blackhole");
    lab.shell("north", "ip rule add iif lo to 10.0.1.2 blackhole");
    let outcome = lab.shell("east", "$OFFRAMP ctl -c east.toml purge --prefix http://lab.example/");
    assert!(outcome.contains("pending          north\n"), "{outcome}");
    wait_until("another peer has passed it on", || lab.status("north")["cache"]["objects"] == 0);
}

#[test]
fn file_system_that_is_smaller_than_the_cache_is_evicted_from() {
    let options = crate::support::lab::options(&["forwarding.mode=off", "cache.slice=0"]);
    let mut lab = TestLab(offramp_netns::Lab::wire(&options).unwrap());
    lab.write_configs(&options).unwrap();
    lab.start_origin(&options).unwrap();
    // The mount is the node's own, and goes with it.
    let mut command = std::process::Command::new("sh");
    command
        .args([
            "-ec",
            "mkdir state; mount -t tmpfs -o size=3m,nr_inodes=300 small state; exec $0 run --config east.toml",
            BINARY,
        ])
        .current_dir(lab.folder());
    lab.start("east", "east", &mut command).unwrap();
    wait_until("it is ready", || lab.log("east").contains("is ready"));

    let twice = |path: &str| [lab.get("east", path), lab.get("east", path)];
    wait_until("it is indexed", || lab.status("east")["cache"]["indexed"] == true);
    for number in 0..8 {
        assert_eq!(twice(&format!("/objects/1MB/{number}")), ["east fetch", "east hit"]);
    }
    assert_eq!(twice("/objects/2MB/a"), ["east fetch", "east fetch"]);
    assert_eq!(lab.get("east", "/objects/1MB/7"), "east hit");
    assert_eq!(lab.get("east", "/objects/1MB/0"), "east fetch");
    // Now it is the inodes that run out.
    for number in 0..300 {
        assert_eq!(twice(&format!("/objects/1KB/{number}")), ["east fetch", "east hit"]);
    }
    assert_eq!(twice("/objects/1MB/last"), ["east fetch", "east hit"]);
}
