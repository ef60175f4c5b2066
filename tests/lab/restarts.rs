//! An entry that restarts, is upgraded or stops, while its handed-off downloads go on.

use std::io::ErrorKind;

use nix::sys::signal::Signal;
use offramp_netns::faults::NodeFault;

use crate::support::http::{Connection, Message, get_request};
use crate::support::lab::TestLab;
use crate::support::{BINARY, wait_until};

pub const LARGE: &str = "/dynamic/20MB/a";

/// A download that the agent has begun, and that is too long for the kernels' buffers.
pub fn begin(lab: &TestLab) -> (Connection, Message) {
    let mut client = lab.connect("east");
    let head = client.send(get_request(LARGE, "")).read_head().unwrap();
    assert_eq!(head.served(), "dc handoff");
    (client, head)
}

fn is_attached(lab: &TestLab) -> bool {
    lab.shell("east", "ip link show wan0").contains("xdp")
}

#[test]
fn downloads_outlive_a_kill_a_restart_and_an_upgrade_of_their_entry() {
    for mode in ["native", "generic"] {
        let mut lab = TestLab::small(&[&format!("node.xdp_mode={mode}")]);
        for fault in [NodeFault::Kill, NodeFault::Restart, NodeFault::Upgrade] {
            let (mut client, head) = begin(&lab);
            lab.fault_node(BINARY.as_ref(), "east", fault).unwrap();
            client.read_body(head).unwrap().intact(LARGE);
            client.assert_closed();
            drop(client);
            lab.clear_faults(BINARY.as_ref()).unwrap();
            wait_until("the old flow is gone", || lab.status("east")["flows"] == 0);
            lab.wait_until_linked("east").unwrap();
        }
        assert_eq!(lab.get("east", "/dynamic/1MB/a"), "dc handoff");
        lab.stop("east", Signal::SIGTERM);
        wait_until("nothing is attached", || !is_attached(&lab));
    }
}

#[test]
fn client_whose_target_went_while_its_entry_was_away_is_reset() {
    let mut lab = TestLab::small(&["cluster.dead_after=1s"]);
    let (mut client, head) = begin(&lab);
    lab.fault("link dc internet --cut");
    for (node, fault) in
        [("east", NodeFault::Kill), ("dc", NodeFault::Kill), ("east", NodeFault::Restart)]
    {
        lab.fault_node(BINARY.as_ref(), node, fault).unwrap();
    }
    assert_eq!(client.read_body(head).unwrap_err().kind(), ErrorKind::ConnectionReset);
    wait_until("the flow is gone", || lab.status("east")["flows"] == 0);
}

#[test]
fn stop_that_cannot_wait_leaves_the_download_running_until_it_is_detached() {
    let lab = TestLab::small(&["limits.drain_timeout=100ms"]);
    let (mut client, head) = begin(&lab);
    lab.stop("east", Signal::SIGTERM);
    client.read_body(head).unwrap().intact(LARGE);
    // Other traffic crosses the interface as ever.
    assert!(
        is_attached(&lab)
            && lab.try_shell("client", "curl -s 203.0.113.10:81").status.code() == Some(7)
    );
    lab.shell("east", "$OFFRAMP detach -c east.toml");
    wait_until("nothing is attached", || !is_attached(&lab));
}
