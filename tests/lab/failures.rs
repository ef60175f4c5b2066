//! Nodes that die, hang, drain or do not belong.

use std::io::ErrorKind;

use nix::sys::signal::Signal;

use crate::restarts::{LARGE, begin};
use crate::support::lab::TestLab;
use crate::support::{BINARY, signal, wait_until};

#[test]
fn hung_or_dead_target_costs_the_client_nothing_before_the_move() {
    let mut lab = TestLab::up(&[]);
    signal(lab.pid("dc"), Signal::SIGSTOP);
    assert_eq!(lab.get("east", "/objects/1MB/a"), "east fetch");
    lab.assert_counts("fetches", "target_failed", 1);
    signal(lab.pid("dc"), Signal::SIGKILL);
    assert_eq!(lab.get("west", "/objects/1MB/b"), "west fetch");

    wait_until("the agent is gone", || {
        !lab.processes().iter().any(|node| node.name == "dc" && node.is_running())
    });
    lab.start_node(BINARY.as_ref(), "dc").unwrap();
    lab.wait_until_linked("east").unwrap();
    assert_eq!(lab.get("east", "/objects/1MB/c"), "dc handoff");
}

#[test]
fn target_that_dies_or_is_cut_off_after_the_move_resets_the_client() {
    let faults: [fn(&TestLab); 2] = [
        |lab| signal(lab.pid("dc"), Signal::SIGKILL),
        |lab| drop(lab.shell("dc", "ip link set wan0 down; ip link set to-hub down")),
    ];
    for fault in faults {
        let lab = TestLab::small(&["cluster.dead_after=2s"]);
        let (mut client, head) = begin(&lab);
        let mut idle = lab.connect("east");
        idle.get("/dynamic/1MB/a");
        fault(&lab);
        assert_eq!(client.read_body(head).unwrap_err().kind(), ErrorKind::ConnectionReset);
        assert_eq!(idle.read_head().unwrap_err().kind(), ErrorKind::ConnectionReset);
        wait_until("the flows are gone", || lab.status("east")["flows"] == 0);
    }
}

#[test]
fn draining_entry_or_target_finishes_its_handoffs() {
    for node in ["east", "dc"] {
        let lab = TestLab::small(&[]);
        let (mut client, head) = begin(&lab);
        signal(lab.pid(node), Signal::SIGTERM);
        wait_until("it drains", || lab.log(node).contains("draining"));
        client.read_body(head).unwrap().intact(LARGE);
        client.assert_closed();
        drop(client);
        wait_until("it stops", || lab.log(node).contains("stopped, cutting 0 connections"));
        wait_until("nothing is attached", || !lab.shell(node, "ip link show wan0").contains("xdp"));
    }
}

#[test]
fn target_that_cannot_restore_leaves_the_connection_at_the_entry() {
    let lab = TestLab::small(&[]);
    assert_eq!(lab.get("east", "/dynamic/1MB/a"), "dc handoff");
    // The block would hold back that connection's last segment too.
    lab.assert_settles();
    // No look at the routes shows this, and it fails the target's `connect`.
    lab.shell("dc", "ip xfrm policy add dst 198.18.0.2 proto tcp dir out action block");
    assert_eq!(lab.get("east", "/dynamic/1MB/b"), "east fetch");
    let log = lab.log("dc");
    assert!(log.contains("could not take a connection over: connect failed"), "{log}");
    assert_eq!(lab.log("origin-server").lines().count(), 2);
    lab.assert_settles();
}

#[test]
fn node_with_the_wrong_secret_is_refused_and_both_sides_say_why() {
    let mut lab = TestLab::up(&["north:forwarding.threshold=0"]);
    lab.stop("north", Signal::SIGTERM);
    lab.shell("north", "echo another secret, just as long as the right one > other.key; sed -i s/cluster.key/other.key/ north.toml");
    lab.start_node(BINARY.as_ref(), "north").unwrap();
    let says = |node: &str, about: &str| {
        lab.log(node).lines().any(|line| line.contains(about) && line.contains("wrong secret"))
    };
    wait_until("both sides log it, in both directions", || {
        says("north", "peer east")
            && says("east", "refused the node at 10.0.3.2")
            && says("east", "peer north")
            && says("north", "refused")
    });
    assert_eq!(lab.peer_status("east", "north")["up"], false);
    assert_eq!(lab.get("north", "/objects/1MB/a"), "north fetch");
}

#[test]
fn cluster_channel_shows_no_request() {
    let lab = TestLab::small(&[]);
    let capture = "timeout 20 tcpdump -Z root -lAni to-hub -c 4 --immediate-mode 'port 7070 and host 10.0.1.2 and greater 120' 2>capture.log";
    std::thread::scope(|scope| {
        let captured = scope.spawn(|| lab.shell("dc", capture));
        while !captured.is_finished() {
            lab.connect("east").get_with("/dynamic/1KB/a", "Cookie: plain-to-see");
        }
        let captured = captured.join().unwrap();
        assert!(
            captured.contains("10.0.1.2")
                && !captured.contains("plain-to-see")
                && !captured.contains("no-store")
        );
    });
}

#[test]
fn target_whose_exit_fails_has_the_entry_reset_the_client() {
    let lab = TestLab::small(&["dc:limits.stall_timeout=500ms"]);
    let (mut client, head) = begin(&lab);
    lab.shell("internet", "ip link set origin down");
    assert_eq!(client.read_body(head).unwrap_err().kind(), ErrorKind::ConnectionReset);
    lab.assert_settles();
}
