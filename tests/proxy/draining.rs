//! An operator's drain lasts until it is undone.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::mock::Mock;
use crate::support::node::{ADMIN, Node};
use crate::support::{BINARY, OnDrop, assert_fails_with, succeeded, wait_until};

/// The status of the health check, and whether the log says that the node started drained.
fn state(node: &Node) -> (u16, bool) {
    (node.admin("/healthz").status(), node.log().contains("this node starts drained"))
}

#[test]
fn drain_and_its_undoing_outlast_a_stop_and_a_kill() {
    let mut node = Node::before(&Mock::of_objects(), ADMIN);
    for how in [Signal::SIGKILL, Signal::SIGTERM] {
        succeeded(node.ctl("drain"));
        for _ in 0..2 {
            node.restart(how);
            assert_eq!(state(&node), (503, true), "{how}");
        }
        assert_eq!(node.get("/objects/1KB/a").field("connection"), "close");
        succeeded(node.ctl("drain --undo"));
        node.restart(how);
        assert_eq!(state(&node), (200, false), "{how}");
    }
}

#[test]
fn stop_of_an_announcing_node_is_no_lasting_drain() {
    // The interface does not exist, so nothing on this host changes.
    let announce = format!("{ADMIN}[announce]\ninterface = 'offramp-none'\n");
    let mut node = Node::before(&Mock::of_objects(), &announce);
    node.restart(Signal::SIGTERM);
    assert_eq!(state(&node), (200, false));
}

#[test]
fn drain_outlasts_a_take_over_and_the_restart_after_it() {
    let mut node = Node::before(&Mock::of_objects(), ADMIN);
    succeeded(node.ctl("drain"));
    let mut command = Command::new(BINARY);
    command.args(["run", "--take-over", "-c", "offramp.toml"]).current_dir(node.folder.path());
    let mut new = command.stderr(fs::File::create(node.file("new.log")).unwrap()).spawn().unwrap();
    let pid = new.id();
    let end = OnDrop(|| _ = new.kill().and_then(|()| new.wait()));
    wait_until("the old process ends", || node.child.try_wait().unwrap().is_some());
    assert_eq!((&node.status()["pid"], node.admin("/healthz").status()), (&pid.into(), 503));
    drop(end);
    node.resume();
    assert_eq!(state(&node), (503, true));
}

#[test]
fn drain_that_cannot_be_stored_takes_effect_and_says_so() {
    let mut node = Node::before(&Mock::of_objects(), ADMIN);
    node.stop(Signal::SIGTERM);
    fs::remove_dir_all(node.file("state")).unwrap();
    fs::write(node.file("state"), "not a folder").unwrap();
    node.resume();
    assert_fails_with(
        node.ctl("drain"),
        &["is drained now", "a restart would undo", "edge.drained"],
    );
    assert_eq!(state(&node), (503, false));
    succeeded(node.ctl("drain --undo"));
    assert_eq!(state(&node), (200, false));
}
