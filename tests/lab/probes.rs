//! `offramp ctl probe`.

use serde_json::Value;

use crate::support::lab::TestLab;
use crate::support::wait_until;

/// The step that fails for each service address of `east`'s.
fn steps(lab: &TestLab, peer: &str) -> Vec<String> {
    let output = lab.try_shell("east", &format!("$OFFRAMP ctl -c east.toml --json probe {peer}"));
    let answer: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.success(), answer["ok"] == true, "{answer}");
    answer["probes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|probe| probe["step"].as_str().unwrap_or("ok").into())
        .collect()
}

#[test]
fn every_peer_is_proven_by_a_handoff_that_leaves_by_its_own_exit() {
    let lab = TestLab::up(&[]);
    let before = lab.exit_bytes().unwrap();
    let on_backbone = lab.busiest_link(|| assert_eq!(steps(&lab, ""), ["ok"; 16]));
    for (node, sent) in lab.exit_bytes().unwrap().into_iter().filter(|(node, _)| node != "east") {
        assert!(sent - before[&node] > 1_000_000, "{node}: {sent}");
    }
    assert!(on_backbone < 500_000, "{on_backbone}");
    assert!(!lab.log("origin-server").contains("probe"));
    let table = lab.shell("east", "$OFFRAMP ctl -c east.toml probe north");
    assert!(table.contains("north") && table.contains("203.0.113.10"), "{table}");
}

#[test]
fn step_that_fails_is_named() {
    let lab = TestLab::up(&[]);
    let drop_steered = "nft 'table inet operator { chain input { type filter hook input priority 0; iifname to-hub tcp dport != 7070 drop; }; }'";
    lab.shell("dc", drop_steered);
    assert_eq!(steps(&lab, "dc"), ["steering"; 4]);
    lab.fault("clear");
    lab.fault("black-hole dc");
    assert_eq!(steps(&lab, "dc"), ["exit"; 4]);
    lab.fault("clear");
    assert_eq!(steps(&lab, "dc"), ["ok"; 4]);
    lab.shell("north", "ip route del default");
    assert_eq!(steps(&lab, "north"), ["offer", "offer", "ok", "ok"]);
    lab.fault("node south kill");
    wait_until("it is missed", || lab.peer_status("east", "south")["up"] == false);
    assert_eq!(steps(&lab, "south"), ["link"; 4]);
    lab.shell("east", "echo 0 > /proc/sys/net/ipv4/conf/wan0/forwarding");
    assert_eq!(steps(&lab, "dc"), ["host", "host", "ok", "ok"]);
}
