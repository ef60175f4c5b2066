//! Handoffs on hosts as ISPs build them. Bonds, VLANs and systemd are in `tests/vm`.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::hosts::LARGE;
use crate::support::lab::TestLab;
use crate::support::{assert_fails_with, wait_until};

#[test]
fn backbone_may_be_a_device_that_takes_no_redirects() {
    for mode in ["auto", "native", "generic", "off"] {
        let lab = TestLab::small(&[&format!("node.xdp_mode={mode}")]);
        lab.fault("rebuild east core1 --macvlan");
        lab.fault("rebuild east core4 --macvlan");
        lab.await_handoffs();
        lab.assert_hands_off(mode);
    }
}

#[test]
fn public_interface_may_be_made_again_and_stand_on_a_device_that_merges_segments() {
    for mode in ["auto", "generic"] {
        let lab = TestLab::small(&[&format!("node.xdp_mode={mode}")]);
        lab.watch_for_leaks();
        for (stack, in_auto) in [("", "native"), (" --macvlan --gro", "tc")] {
            lab.fault(&format!("rebuild east internet{stack}"));
            lab.fault(&format!("rebuild dc internet{stack}"));
            let steering = if mode == "auto" { in_auto } else { mode };
            wait_until("the programs are back", || lab.steering() == steering);
            lab.await_handoffs();
            lab.assert_hands_off(&format!("{mode}{stack}"));
        }
        assert_eq!(lab.leaks(), 0);
    }
}

#[test]
fn jumbo_frames_may_be_on_either_side() {
    let lab = TestLab::small(&[]);
    for link in ["east core1", "east core4"] {
        lab.fault(&format!("rebuild {link} --mtu 9000"));
    }
    lab.await_handoffs();
    lab.assert_hands_off("on the backbone");
    lab.fault("clear");
    for link in ["east internet", "dc internet"] {
        lab.fault(&format!("rebuild {link} --mtu 9000"));
    }
    lab.fault("link client internet --mtu 9000 --one-way");
    lab.fault("link internet client --mtu 9000 --one-way");
    lab.await_handoffs();
    let segment = |v6| {
        socket2::SockRef::from(lab.connect_from("client", lab.service("east", v6)).stream())
            .tcp_mss()
            .unwrap()
    };
    wait_until("segments fit the backbone", || segment(false) <= 1460 && segment(true) <= 1440);
    lab.assert_hands_off("towards the clients");
}

#[test]
fn stateful_firewall_hangs_nothing_and_keeps_no_entry_for_days() {
    for is_loose in [1, 0] {
        let lab = TestLab::small(&[]);
        for node in ["east", "dc"] {
            lab.fault(&format!("host {node} firewall"));
            lab.shell(
                node,
                &format!("echo {is_loose} > /proc/sys/net/netfilter/nf_conntrack_tcp_loose"),
            );
        }
        // Without its handshake, a strict host drops a link that is older than the rules.
        for node in ["dc", "east"] {
            lab.fault(&format!("node {node} restart"));
        }
        lab.await_handoffs();
        let rules = || lab.shell("east", "nft --stateless list ruleset");
        let before = rules();
        lab.assert_hands_off(&format!("loose: {is_loose}"));
        lab.fault("download --abort");
        lab.shell("client", "curl -sSf --http2 --cacert ca.pem --resolve lab.example:443:203.0.113.10 -o body https://lab.example/dynamic/20MB/a");
        lab.assert_saved("body", LARGE);
        lab.shell("east", "$OFFRAMP ctl -c east.toml probe dc");
        lab.assert_settles();
        for node in ["east", "dc"] {
            let listed = lab.shell(node, "conntrack -L -p tcp; conntrack -L -f ipv6 -p tcp");
            assert!(listed.contains("dport=7070"), "{listed}");
            let of_clients = listed
                .lines()
                .filter(|line| line.contains("198.18.") || line.contains("2001:db8:18:"));
            let seconds_left =
                |line: &&str| line.split_whitespace().nth(2).unwrap().parse::<u32>().unwrap();
            assert_eq!(
                Vec::from_iter(of_clients.filter(|line| seconds_left(line) > 300)),
                [""; 0],
                "{node}"
            );
        }
        assert_eq!(rules(), before);
    }
}

#[test]
fn download_follows_its_routes_to_another_uplink() {
    let lab = TestLab::small(&[]);
    lab.watch_for_leaks();
    for node in ["east", "dc"] {
        lab.fault(&format!("host {node} second-uplink"));
    }
    for fault in ["host dc reroute", "host east move-clients", "host east reroute", "clear"] {
        let on_backbone =
            lab.busiest_link(|| lab.assert_downloads_outlast(fault, || drop(lab.fault(fault))));
        assert!(on_backbone < 2_000_000, "{fault}: {on_backbone}");
        lab.assert_hands_off(fault);
    }
    assert_eq!(lab.leaks(), 0);
}

#[test]
fn no_alias_leaves_by_an_uplink_that_the_config_does_not_name() {
    let lab = TestLab::small(&[]);
    lab.watch_for_leaks();
    lab.fault("host dc second-uplink");
    lab.shell("dc", "sed -i 's/^public_interface.*/public_interface = \"wan0\"/' dc.toml");
    lab.fault("node dc restart");
    lab.await_handoffs();
    lab.assert_downloads_outlast("unnamed", || drop(lab.fault("host dc reroute")));
    assert_eq!(lab.leaks(), 0);
    assert_eq!(lab.get("east", "/dynamic/1MB/a"), "east fetch");
    // The watch itself works.
    lab.try_shell("dc", "curl -s --interface 10.0.5.2 198.18.0.2:9 --max-time 0.2");
    assert_ne!(lab.leaks(), 0);
}

#[test]
fn both_paths_of_equal_cost_carry_handoffs() {
    let lab = TestLab::small(&[]);
    lab.watch_for_leaks();
    lab.fault("host dc ecmp");
    lab.fault("host east ecmp");
    lab.await_handoffs();
    lab.assert_hands_off("ecmp");
    for _ in 0..24 {
        assert_eq!(lab.get("east", "/dynamic/1MB/a"), "dc handoff");
    }
    let exits = lab
        .latest()
        .link_bytes()
        .unwrap()
        .into_iter()
        .filter(|link| link.from == "internet" && link.to == "dc");
    assert_eq!(exits.filter(|link| link.returned > 1_000_000).count(), 2);
    assert_eq!(lab.leaks(), 0);
}

#[test]
fn node_starts_without_routes_and_hands_off_once_it_can() {
    let lab = TestLab::small(&[]);
    let hot = "/objects/1KB/hot";
    lab.connect_from("customer", lab.service("east", false)).get(hot).intact(hot);
    lab.stop("east", Signal::SIGTERM);
    lab.fault("host east no-routes");
    lab.fault("node east restart");
    assert_eq!(
        lab.connect_from("internet", lab.service("east", false)).get(hot).intact(hot),
        "east hit"
    );
    assert!(
        lab.status("east")["host_problems"]
            .to_string()
            .contains("no route over the backbone to peer dc")
    );
    assert_fails_with(
        lab.try_shell("east", "$OFFRAMP check -c east.toml"),
        &["no route over the backbone"],
    );
    lab.fault("clear");
    lab.await_handoffs();
    lab.assert_hands_off("late routes");
    assert!(lab.log("east").contains("this host can hand off now"));
}

#[test]
fn node_steers_beside_another_xdp_program_and_leaves_it_there() {
    let lab = TestLab::small(&[]);
    assert_eq!(lab.steering(), "native");
    lab.fault("host east foreign-xdp");
    assert_eq!(
        lab.status("east")["public_interfaces"],
        json!([{ "name": "wan0", "steering": "tc" }])
    );
    lab.shell("east", "$OFFRAMP check -c east.toml");
    lab.await_handoffs();
    lab.assert_hands_off("foreign");
    lab.assert_downloads_outlast("a kill", || drop(lab.fault("node east restart")));
    lab.stop("east", Signal::SIGTERM);
    assert!(lab.shell("east", "ip link show wan0").contains("xdp"));
}

#[test]
fn customers_are_found_in_a_file_and_in_a_routing_table() {
    let lab = TestLab::small(&[]);
    lab.shell("east", "touch customers");
    lab.reload("east", |config| config + "[on_net]\nfile = 'customers'\ntable = 77\n");
    for (change, served) in [
        (
            "ip route add default dev lo table 77; ip route add 198.18.0.0/24 dev wan0 table 77",
            "dc handoff",
        ),
        ("echo '198.18.0.0/24 # ours' > customers", "east fetch"),
        (": > customers", "dc handoff"),
        ("ip route add blackhole 198.18.0.0/16 table 77", "east fetch"),
        ("ip route flush table 77", "dc handoff"),
    ] {
        lab.shell("east", change);
        wait_until(change, || lab.get("east", "/dynamic/100KB/a") == served);
    }
    lab.shell("east", "echo 198.18.0.2 > customers");
    wait_until("it is read", || lab.status("east")["on_net_prefixes"] == 1);
    lab.shell("east", "echo 198.18/16 > customers");
    wait_until("it is refused", || {
        lab.log("east").contains("line 1: \"198.18/16\" is not a prefix")
    });
    assert_eq!(lab.get("east", "/dynamic/100KB/a"), "east fetch");
}
