//! What a real border host has, and the lab's plain one lacks.

use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::link::{LinkAttribute, LinkXdp};

use crate::plan::{INTERNET, Link, PUBLIC_INTERFACE, SECOND_UPLINK};
use crate::{Dual, Lab, sys, wiring};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum HostFault {
    /// nftables, with `ct state invalid drop`
    Firewall,
    /// Add wan1, which no route uses yet. The next three add it if need be
    SecondUplink,
    /// Move the default route to wan1
    Reroute,
    /// Spread the default route over wan0 and wan1, by a hash that takes in the ports
    Ecmp,
    /// Have its clients' packets arrive by wan1
    MoveClients,
    /// Remove its routes, until `fault clear`
    NoRoutes,
    /// Start it beside another XDP program
    ForeignXdp,
}

const RULES: &str = "table inet operator {
    chain input {
        type filter hook input priority filter; policy drop;
        ct state invalid counter drop
        ct state established,related accept
        iif lo accept
        meta l4proto { icmp, ipv6-icmp, udp } accept
        tcp flags & (syn | ack) == syn accept
    }
    chain forward {
        type filter hook forward priority filter; policy accept;
        ct state invalid counter drop
    }
    chain output {
        type filter hook output priority filter; policy accept;
        ct state invalid counter drop
    }
}
";
const RULES_FILE: &str = "firewall.nft";

impl Lab {
    pub fn fault_host(&mut self, binary: &Path, node: &str, fault: HostFault) -> Result<()> {
        self.ensure_node(node)?;
        match fault {
            HostFault::Firewall => {
                let file = self.folder().join(RULES_FILE);
                std::fs::write(&file, RULES)?;
                self.run_tool(node, "nft", &format!("-f {}", file.display())).map(drop)
            }
            HostFault::SecondUplink => self.uplinks(binary, node).map(drop),
            HostFault::Reroute => {
                let [_, second] = self.uplinks(binary, node)?;
                self.route_by(node, None, &[second.ends[0].address])
            }
            HostFault::Ecmp => {
                let gateways = self.uplinks(binary, node)?.map(|link| link.ends[0].address);
                self.set_sysctl(node, "ipv4/fib_multipath_hash_policy", 1)?;
                self.set_sysctl(node, "ipv6/fib_multipath_hash_policy", 1)?;
                self.route_by(node, None, &gateways)
            }
            HostFault::MoveClients => {
                let service = self.plan().border(node).map(|border| border.service);
                let service =
                    service.with_context(|| format!("{node} is no border, and has no clients"))?;
                let [_, second] = self.uplinks(binary, node)?;
                self.route_by(INTERNET, Some(service), &[second.ends[1].address])
            }
            HostFault::NoRoutes => ["-4", "-6"].into_iter().try_for_each(|family| {
                self.ip(node, format!("{family} route flush proto static")).map(drop)
            }),
            HostFault::ForeignXdp => self.attach_foreign_xdp(binary, node),
        }
    }

    /// A second uplink stays, unused.
    pub(super) fn clear_host(&self, node: &str) -> Result<()> {
        // These fail where there is nothing to undo, or only the node's own program.
        let _ = self.run_tool(node, "nft", "delete table inet operator");
        let _ = self.ip(node, format!("link set {PUBLIC_INTERFACE} xdp off"));
        wiring::complete(self.plan(), node, &self.namespace(node)?)
    }

    fn uplinks(&mut self, binary: &Path, node: &str) -> Result<[Link; 2]> {
        if self.plan().uplinks(node).count() == 1 {
            let Link { ends: [far, near], .. } = self.change_plan(|plan| plan.add_uplink(node))?;
            wiring::join(
                (&self.namespace(INTERNET)?, &far.interface),
                (&self.namespace(node)?, &near.interface),
            )?;
            for end in [far, near] {
                self.ip(&end.host, format!("link set {} up", end.interface))?;
                let inside = self.namespace(&end.host)?;
                inside.run(|| wiring::set_offloads(&end.interface, false))??;
                wiring::complete_addresses(self.plan(), &end.host, &inside)?;
            }
            let interfaces = format!("['{PUBLIC_INTERFACE}', '{SECOND_UPLINK}']");
            self.change_setting(node, &format!("node.public_interface={interfaces}"))?;
            if self.is_running(node) {
                self.take_over(binary, node)?;
                let mut running = self.plan().nodes().filter(|node| self.is_running(node));
                running.try_for_each(|node| self.wait_until_linked(node))?;
            }
        }
        let uplinks = Vec::from_iter(self.plan().uplinks(node).cloned());
        uplinks.try_into().ok().context("a node has two uplinks at most")
    }

    /// `None` stands for the default route.
    fn route_by(&self, host: &str, to: Option<Dual>, gateways: &[Dual]) -> Result<()> {
        for (family, flag) in ["-4", "-6"].into_iter().enumerate() {
            let to = to.map_or("default".into(), |to| to.both()[family].to_string());
            let hop = |gateway: &Dual| format!(" nexthop via {}", gateway.both()[family]);
            let hops: String = gateways.iter().map(hop).collect();
            self.ip(host, format!("{flag} route replace {to} proto static{hops}"))?;
        }
        Ok(())
    }

    fn attach_foreign_xdp(&mut self, binary: &Path, node: &str) -> Result<()> {
        let was_running = self.is_running(node);
        if was_running {
            self.signal(node, Signal::SIGTERM, true)?;
        }
        let program = sys::load_idle_xdp_program()?;
        let mut link = LinkUnspec::new_with_name(PUBLIC_INTERFACE).build();
        link.attributes.push(LinkAttribute::Xdp(vec![LinkXdp::Fd(program.as_raw_fd())]));
        let attached = wiring::with_netlink(&self.namespace(node)?, async |netlink| {
            Ok(netlink.link().set(link).execute().await?)
        });
        if was_running {
            self.start_node(binary, node)?;
            self.wait_for(node, || self.node_status(node).is_ok())?;
        }
        attached.context("could not attach the program\nhelp:  let the node's downloads end first")
    }
}
