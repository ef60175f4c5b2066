//! Bonds, VLANs, and the rest of a real host, on Debian's kernels.

use nix::sys::signal::Signal;

use crate::support::wait_until;
use crate::{is_linux_6_1, lab};

#[test]
fn plain_host_hands_off_through_a_kill_and_a_take_over_and_is_left_clean() {
    let lab = lab(&[]);
    assert_eq!(lab.steering(), if is_linux_6_1() { "tc" } else { "native" });
    lab.shell("east", "$OFFRAMP check -c east.toml");
    lab.assert_hands_off("plain");
    for fault in ["node east restart", "node east take-over"] {
        lab.await_handoffs();
        lab.assert_downloads_outlast(fault, || drop(lab.fault(fault)));
    }
    lab.assert_settles();
    let attached = || {
        lab.shell(
            "east",
            "tc filter show dev wan0 ingress; tc filter show dev wan0 egress; ip link show wan0",
        )
    };
    assert!(attached().contains(if is_linux_6_1() { "offramp" } else { "xdp" }));
    lab.stop("east", Signal::SIGTERM);
    wait_until("nothing is attached", || {
        !attached().contains("offramp") && !attached().contains("xdp")
    });
}

#[test]
fn backbone_may_be_a_vlan() {
    for mode in ["auto", "native"] {
        let lab = lab(&[&format!("node.xdp_mode={mode}")]);
        for link in ["east core1", "east core4"] {
            lab.fault(&format!("rebuild {link} --vlan"));
        }
        lab.await_handoffs();
        lab.assert_hands_off(mode);
    }
}

#[test]
fn public_interface_may_be_a_vlan_with_gro() {
    for mode in ["auto", "generic"] {
        let lab = lab(&[&format!("node.xdp_mode={mode}")]);
        lab.fault("rebuild east internet --vlan --gro");
        lab.fault("rebuild dc internet --vlan");
        lab.await_handoffs();
        lab.assert_hands_off(mode);
    }
}

#[test]
fn bonds_hand_off_and_leak_nothing_when_the_backbone_route_goes() {
    for mode in ["auto", "native"] {
        let lab = lab(&[&format!("node.xdp_mode={mode}")]);
        lab.watch_for_leaks();
        for link in ["east internet", "dc internet", "east core1", "east core4"] {
            lab.fault(&format!("rebuild {link} --bond"));
        }
        lab.await_handoffs();
        lab.shell("east", "echo 0 > /proc/sys/net/ipv4/ip_forward");
        let said =
            String::from_utf8(lab.try_shell("east", "$OFFRAMP check -c east.toml").stderr).unwrap();
        let cure = said.split("turn it on: ").nth(1).unwrap().lines().next().unwrap();
        lab.shell("east", &format!("{cure}; $OFFRAMP check -c east.toml"));
        lab.await_handoffs();
        lab.assert_hands_off(mode);
        lab.assert_downloads_outlast(mode, || {
            let unroutable = || lab.status("east")["packets"]["unroutable"].as_u64().unwrap();
            let route = lab.shell("east", "ip route show 10.0.5.2; ip route del 10.0.5.2");
            // The window probes of the stalled download are answered.
            wait_until("a packet finds no way", || unroutable() > 0);
            lab.shell("east", &format!("ip route add {route}"));
        });
        assert_eq!(lab.leaks(), 0);
    }
}

/// The host of docs/deploying.md.
#[test]
fn host_with_all_of_it_is_proven_by_a_probe() {
    let mut lab = lab(&[]);
    lab.watch_for_leaks();
    for link in ["east internet", "east core1", "east core4", "dc internet"] {
        lab.fault(&format!("rebuild {link} --bond --vlan --gro --mtu 9000"));
    }
    lab.start_bird(crate::support::BINARY.as_ref()).unwrap();
    for fault in ["east firewall", "dc firewall", "east second-uplink", "dc ecmp"] {
        lab.fault(&format!("host {fault}"));
    }
    lab.await_handoffs();
    lab.shell("east", "$OFFRAMP check -c east.toml && $OFFRAMP ctl -c east.toml probe dc");
    lab.assert_hands_off("all of it");
    let mut client = lab.connect_from("client", offramp_netns::Dual::ANYCAST.v4.into());
    let path = crate::support::hosts::LARGE;
    let head = client.send(crate::support::http::get_request(path, "")).read_head().unwrap();
    lab.shell("east", "$OFFRAMP ctl -c east.toml drain");
    wait_until("the route is gone", || {
        !lab.shell("internet", "ip route show table all proto bird").contains("dev border0")
    });
    assert_eq!(client.read_body(head).unwrap().intact(path), "dc handoff");
    assert_eq!(lab.leaks(), 0);
}

#[test]
fn node_steers_beside_another_xdp_program() {
    let lab = lab(&["node.xdp_mode=native"]);
    lab.fault("host east foreign-xdp");
    assert_eq!(lab.steering(), "tc");
    lab.await_handoffs();
    lab.assert_hands_off("foreign");
}
