//! `check` and `run` on hosts that cannot hand off.

use offramp_netns::Lab;

use crate::support::assert_fails_with;
use crate::support::lab::{TestLab, options};

fn idle_lab(settings: &[&str]) -> TestLab {
    let options = options(settings);
    let lab = Lab::wire(&options).unwrap();
    lab.write_configs(&options).unwrap();
    TestLab(lab)
}

fn assert_both_refuse(lab: &TestLab, prefix: &str, phrases: &[&str]) {
    for command in ["check", "run"] {
        let line = format!("timeout 20 {prefix} $OFFRAMP {command} --config east.toml");
        assert_fails_with(lab.try_shell("east", &line), phrases);
    }
}

#[test]
fn each_fault_of_the_host_is_named_with_its_cure() {
    let cases = [
        (
            "echo 0 > /proc/sys/net/ipv4/ip_forward",
            ["IPv4 forwarding is off", "sysctl -w net.ipv4.conf.wan0.forwarding=1"],
        ),
        (
            "echo 0 > /proc/sys/net/ipv6/conf/all/forwarding",
            ["IPv6 forwarding is off", "net.ipv6.conf.all.forwarding=1"],
        ),
        (
            "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter",
            ["rp_filter is strict", "net.ipv4.conf.to-core1.rp_filter=2"],
        ),
    ];
    for (fault, phrases) in cases {
        let lab = idle_lab(&[]);
        assert!(
            lab.shell("east", "$OFFRAMP check --config east.toml")
                .contains("this host can hand off")
        );
        lab.shell("east", fault);
        assert_both_refuse(&lab, "", &phrases);
    }
}

#[test]
fn what_may_yet_come_fails_only_the_check() {
    let cases = [
        (
            "ip route flush root 10.0.0.0/16",
            ["no route over the backbone to peer dc", "ip route add 10.0.5.2"],
        ),
        ("ip link del wan0", ["the public interface wan0 does not exist", "node.public_interface"]),
        ("ip link set wan0 down", ["the public interface wan0 is down", "ip link set wan0 up"]),
        (
            "ip route del default; ip -6 route del default",
            ["no route leaves by wan0", "add a default route"],
        ),
    ];
    for (fault, phrases) in cases {
        let mut lab = idle_lab(&[]);
        lab.shell("east", fault);
        assert_fails_with(lab.try_shell("east", "$OFFRAMP check --config east.toml"), &phrases);
        lab.start_node(crate::support::BINARY.as_ref(), "east").unwrap();
        crate::support::wait_until("it starts", || lab.node_status("east").is_ok());
    }
}

#[test]
fn check_meets_what_the_units_user_would() {
    let lab = idle_lab(&[]);
    lab.shell("east", "chown -R nobody .");
    let check = "$OFFRAMP check --config east.toml --user nobody";
    lab.shell("east", check);
    let key = lab.shell("east", "sed -n 's/^key_file = \"\\(.*\\)\"/\\1/p' east.toml");
    lab.shell("east", &format!("chown root {0}; chmod 600 {0}", key.trim()));
    lab.shell("east", "$OFFRAMP check --config east.toml");
    assert_fails_with(
        lab.try_shell("east", check),
        &[key.trim(), "Permission denied", "as the user nobody"],
    );
}

#[test]
fn missing_privileges_are_named_and_a_plain_cache_needs_none() {
    let lab = idle_lab(&["west:forwarding.mode=off"]);
    let powerless = "setpriv --bounding-set=-all --inh-caps=-all";
    assert_both_refuse(
        &lab,
        powerless,
        &["lacks CAP_NET_ADMIN, CAP_BPF", "forwarding.mode = \"off\""],
    );
    lab.shell("west", "echo 80 > /proc/sys/net/ipv4/ip_unprivileged_port_start");
    lab.shell("west", &format!("{powerless} $OFFRAMP check --config west.toml"));
}

#[test]
fn units_capabilities_are_enough_for_any_user_and_the_default_route_names_the_interface() {
    let unit = include_str!("../../packaging/offramp.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    let granted = format!("-all,{}", granted.replace("CAP_", "+").replace(' ', ",").to_lowercase());
    let mut lab = idle_lab(&[]);
    // The build folder may be closed to that user.
    lab.shell(
        "east",
        "sed -i /public_interface/d east.toml dc.toml && cp $OFFRAMP . && chown -R 65534 .",
    );
    lab.start_origin(&options(&[])).unwrap();
    for node in ["dc", "east"] {
        let mut command = std::process::Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "--no-new-privs"]);
        command.args(
            ["--bounding-set", "--inh-caps", "--ambient-caps"]
                .map(|set| format!("{set}={granted}")),
        );
        command
            .args(["./offramp", "run", "--config", &format!("{node}.toml")])
            .current_dir(lab.folder());
        lab.start(node, node, &mut command).unwrap();
    }
    crate::support::wait_until("they link", || {
        lab.log("east").contains("peer dc at 10.0.5.2:7070 is up")
    });
    let status = std::fs::read_to_string(format!("/proc/{}/status", lab.pid("east"))).unwrap();
    assert!(status.contains("Uid:\t65534\t65534"), "{status}");
    let changed = lab.shell("east", "$OFFRAMP ctl -c east.toml set forwarding.threshold=1");
    assert!(changed.contains("forwarding.threshold"), "{changed}");
    let before = lab.link_bytes().unwrap();
    assert_eq!(lab.get("east", "/objects/5MB/a"), "dc handoff");
    for (old, new) in before
        .iter()
        .zip(lab.link_bytes().unwrap())
        .filter(|(link, _)| link.kind == offramp_netns::LinkKind::Backbone)
    {
        assert!(new.sent + new.returned - old.sent - old.returned < 150_000);
    }
}
