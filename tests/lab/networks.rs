//! Handoffs on bad networks, with the faults that `offramp lab fault` injects.

use std::io::ErrorKind;

use offramp_netns::client::{Download, How};

use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::wait_until;

const OBJECT: &str = "/dynamic/1MB/a";

/// There, back, and there again, in each family.
#[track_caller]
fn assert_moves(lab: &TestLab, fault: &str) {
    for v6 in [false, true] {
        let mut client = lab.connect_from("client", lab.service("east", v6));
        for (path, served) in
            [(OBJECT, "dc handoff"), ("/dynamic/1KB/a", "east fetch"), (OBJECT, "dc handoff")]
        {
            assert_eq!(client.get(path).intact(path), served, "{fault}");
        }
    }
}

#[test]
fn connections_move_whatever_the_path_and_the_client_are_like() {
    let lab = TestLab::small(&["cluster.suspect_after=10s", "cluster.dead_after=20s"]);
    let rough = "--loss 2% --delay 3ms --jitter 2ms --reorder 2%";
    for fault in [
        &format!("link client internet {rough}"),
        &format!("link east core1 {rough}"),
        "link internet client --mtu 1280",
        "link internet east --one-way --vlan",
        "link internet east --one-way --ip-options",
        "client --no-timestamps --no-sack --no-window-scaling",
        "client --ecn",
    ] {
        lab.fault(fault);
        let steered = || lab.status("east")["packets"]["steered"].as_u64().unwrap();
        let before = steered();
        assert_moves(&lab, fault);
        assert!(steered() > before + 20, "{fault}");
        lab.assert_settles();
        lab.fault("clear");
    }
}

#[test]
fn odd_clients_are_served() {
    // A reader that has only paused outlasts the time-out for one that is silent.
    let lab = TestLab::small(&["limits.stall_timeout=1s"]);
    for (how, outcome) in [
        ("--half-close", "intact"),
        ("--abort", "aborted"),
        ("--reuse-port", "intact"),
        ("--stall 5s", "intact"),
    ] {
        assert_eq!(
            lab.fault(&format!("download {how}")),
            format!("{outcome}: dc; fwd=uri-miss; detail=handoff\n")
        );
        lab.assert_settles();
    }
}

#[test]
fn lost_first_flight_is_sent_again_without_the_kernels_long_timers() {
    let lab = TestLab::small(&[]);
    lab.fault("link dc internet --one-way --drop-first 100");
    assert_moves(&lab, "the first flight is lost");
    // The first segment goes again as a fast retransmission only if the socket has been prompted.
    let counters = lab.shell("dc", "nstat -asz TcpExtTCPSackRecovery");
    assert!(counters.split_whitespace().nth(2).unwrap().parse::<u32>().unwrap() >= 2, "{counters}");
    assert!(!lab.log("dc").contains("CAP_NET_RAW"));
}

#[test]
fn black_hole_is_noticed_avoided_reported_and_tried_again() {
    let lab = TestLab::small(&["forwarding.black_hole_retry=3s", "forwarding.threshold=9"]);
    lab.fault("black-hole dc");
    let mut victims: Vec<_> = (0..3).map(|_| lab.connect("east")).collect();
    victims.iter_mut().for_each(|victim| _ = victim.send(get_request(OBJECT, "")));
    victims.iter_mut().for_each(|victim| {
        assert_eq!(victim.read().unwrap_err().kind(), ErrorKind::ConnectionReset)
    });
    wait_until("it is reported", || lab.peer_status("east", "dc")["black_hole"] == true);
    assert_eq!(lab.get("east", OBJECT), "east fetch");
    assert!(lab.log("east").contains("peer dc is a black hole for IPv4 clients"));
    lab.assert_counts("fetches", "black_hole", 1);
    lab.fault("clear");
    wait_until("it is tried again", || lab.get("east", OBJECT) == "dc handoff");
    wait_until("it is in use again", || lab.peer_status("east", "dc")["black_hole"] == false);
    lab.assert_settles();
}

#[test]
fn full_flow_table_and_flood_of_offers_end_in_fetches() {
    for (setting, reason) in
        [("east:forwarding.max_flows=2", "move_failed"), ("dc:limits.connections=2", "target_busy")]
    {
        let lab = TestLab::small(&[setting, "forwarding.threshold=999"]);
        let (downloads, mut handoffs) =
            (vec![Download { border: 0, path: "/dynamic/100KB/a".into() }; 300], 0);
        lab.download_all(&downloads, 32, |_, result| {
            handoffs += u64::from(result.unwrap().how == How::Handoff)
        })
        .unwrap();
        assert!(
            handoffs > 0 && lab.status("east")["fetches"][reason].as_u64() > Some(100),
            "{handoffs}: {}",
            lab.status("east")
        );
        lab.assert_settles();
    }
}
