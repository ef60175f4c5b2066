//! Faults that a lab can be given while it runs: on links, on hosts, in nodes, and in clients.

mod clients;
mod hosts;
mod stack;
pub mod wire;

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

pub use clients::Misbehaviour;
pub use hosts::HostFault;
pub use stack::Stack;
pub use wire::Impairment;

use crate::plan::{End, INTERNET, Link};
use crate::{Dual, Lab, LinkKind, installed, wiring};
use wire::Splice;

const USUAL_MTU: u16 = 1500;
/// A client's switches under `net.ipv4`, with the values that it starts with.
pub const CLIENT_OPTIONS: [(&str, u8); 4] =
    [("tcp_timestamps", 1), ("tcp_sack", 1), ("tcp_window_scaling", 1), ("tcp_ecn", 2)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum NodeFault {
    Kill,
    Hang,
    Resume,
    /// Kill it if it still runs, and start it again
    Restart,
    /// Stop it by SIGUSR2, and start it again
    Upgrade,
    /// Replace it by `run --take-over`
    TakeOver,
}

fn wire_name(from: &str, to: &str) -> String {
    format!("wire.{from}.{to}")
}

impl Lab {
    /// The link's kind, and its ends in the order asked for.
    fn link(&self, from: &str, to: &str) -> Result<(LinkKind, [End; 2])> {
        let (from, to) = (self.plan().host_named(from), self.plan().host_named(to));
        let ways = self.plan().links.iter().flat_map(|link| {
            [0, 1].map(|side| (link.kind, [link.ends[side].clone(), link.ends[1 - side].clone()]))
        });
        let ways: Vec<_> = ways.filter(|(_, [near, _])| near.host == from).collect();
        self.namespace(from)?;
        let neighbours =
            ways.iter().map(|(_, [_, far])| far.host.as_str()).collect::<Vec<_>>().join(", ");
        ways.into_iter().find(|(_, [_, far])| far.host == to).with_context(|| {
            format!("no link joins {from} and {to}\nhelp:  {from} is linked to {neighbours}")
        })
    }

    /// Where frames are taken off a link. What XDP redirects passes no filter on its way out, so
    /// beyond a border they are taken as they arrive.
    fn splice(&self, from: &str, to: &str) -> Result<(String, String, Splice)> {
        let (kind, [near, far]) = self.link(from, to)?;
        let (name, is_ingress) = (
            wire_name(&near.host, &far.host),
            kind == LinkKind::Backbone && self.plan().border(&near.host).is_some(),
        );
        let End { host, interface, .. } = if is_ingress { far } else { near };
        Ok((name, host, Splice { interface, is_ingress }))
    }

    /// Impairs what `from` sends to its neighbour `to`, in place of any earlier impairment.
    pub fn impair(
        &mut self,
        binary: &Path,
        from: &str,
        to: &str,
        impairment: &Impairment,
    ) -> Result<()> {
        self.heal(from, to)?;
        let (name, host, splice) = self.splice(from, to)?;
        let _ = std::fs::remove_file(self.log_file(&name));
        self.start(
            &name,
            &host,
            Command::new(binary).args([
                "lab",
                "wire",
                &serde_json::to_string(&(splice, impairment))?,
            ]),
        )?;
        self.wait_for(&name, || {
            std::fs::read_to_string(self.log_file(&name)).is_ok_and(|log| log.contains(wire::READY))
        })
    }

    pub fn heal(&mut self, from: &str, to: &str) -> Result<()> {
        let (name, host, splice) = self.splice(from, to)?;
        if self.processes().iter().any(|process| process.name == name) {
            // If the wire failed to start, there is no filter.
            let _ = self.run_tool(
                &host,
                "tc",
                &format!("filter del dev {} {}", splice.interface, splice.hook()),
            );
            self.signal(&name, Signal::SIGKILL, true)?;
            self.forget(&name)?;
        }
        Ok(())
    }

    /// The node's upstream drops what it sends under another border's address.
    pub fn filter_borrowed_sources(&mut self, binary: &Path, node: &str) -> Result<()> {
        let borders = self.plan().borders.iter();
        let borrowed = borders.filter(|border| border.name != node).map(|border| border.service);
        let borrowed = borrowed.chain(self.plan().border(node).is_none().then_some(Dual::ANYCAST));
        let from = borrowed.flat_map(Dual::both).map(Into::into).collect();
        self.impair(
            binary,
            node,
            INTERNET,
            &Impairment { loss: 1.0, from, ..Impairment::default() },
        )
    }

    /// Only `from` knows, so that its other neighbours must learn it by ICMP.
    pub fn set_mtu(&self, from: &str, to: &str, mtu: u16) -> Result<()> {
        let (_, [near, _]) = self.link(from, to)?;
        self.run_tool(&near.host, "ip", &format!("link set {} mtu {mtu}", near.interface)).map(drop)
    }

    /// `option` is one of [`CLIENT_OPTIONS`].
    pub fn set_client_option(&self, host: &str, option: &str, value: u8) -> Result<()> {
        Ok(self
            .namespace(host)?
            .run(|| std::fs::write(format!("/proc/sys/net/ipv4/{option}"), value.to_string()))??)
    }

    pub fn fault_node(&mut self, binary: &Path, node: &str, fault: NodeFault) -> Result<()> {
        self.ensure_node(node)?;
        let (signal, ends) = match fault {
            NodeFault::Kill | NodeFault::Restart => (Signal::SIGKILL, true),
            NodeFault::Upgrade => (Signal::SIGUSR2, true),
            NodeFault::Hang => (Signal::SIGSTOP, false),
            NodeFault::Resume => (Signal::SIGCONT, false),
            NodeFault::TakeOver => return self.take_over(binary, node),
        };
        self.signal(node, signal, ends)?;
        if matches!(fault, NodeFault::Restart | NodeFault::Upgrade) {
            self.start_node(binary, node)?;
            self.wait_for(node, || self.node_status(node).is_ok())?;
        }
        Ok(())
    }

    /// Undoes every fault.
    pub fn clear_faults(&mut self, binary: &Path) -> Result<()> {
        let plan = self.plan().clone();
        for Link { ends: [a, b], .. } in &plan.links {
            if self.is_stacked(a) || self.is_stacked(b) {
                self.rebuild_link(&a.host, &b.host, Stack::default())?;
            }
        }
        plan.nodes().try_for_each(|node| self.clear_host(node))?;
        wiring::complete(&plan, INTERNET, &self.namespace(INTERNET)?)?;
        for [a, b] in plan
            .links
            .iter()
            .flat_map(|link| [[&link.ends[0], &link.ends[1]], [&link.ends[1], &link.ends[0]]])
        {
            self.heal(&a.host, &b.host)?;
            self.set_mtu(&a.host, &b.host, USUAL_MTU)?;
        }
        for border in &plan.borders {
            CLIENT_OPTIONS.into_iter().try_for_each(|(option, value)| {
                self.set_client_option(&border.client_host, option, value)
            })?;
        }
        for node in plan.nodes() {
            self.fault_node(
                binary,
                node,
                if self.is_running(node) { NodeFault::Resume } else { NodeFault::Restart },
            )?;
        }
        Ok(())
    }

    fn is_running(&self, node: &str) -> bool {
        self.processes().iter().any(|process| process.name == node && process.is_running())
    }

    pub(crate) fn run_tool(&self, host: &str, tool: &str, line: &str) -> Result<String> {
        self.namespace(host)?.run(|| run_tool(tool, line))?
    }
}

/// Runs `ip`, `tc` or `nft`, and returns what it prints.
fn run_tool(tool: &str, line: &str) -> Result<String> {
    let output =
        Command::new(installed(tool, if tool == "nft" { "nftables" } else { "iproute2" })?)
            .args(line.split(' '))
            .stdin(Stdio::null())
            .output()?;
    ensure!(
        output.status.success(),
        "`{tool} {line}` failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
