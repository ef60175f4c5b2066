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
use crate::{Dual, Lab, LinkKind, Process, installed, wiring};
use wire::Splice;

const USUAL_MTU: u16 = 1500;
/// A client's switches, for [`Lab::set_sysctl`], with the values that it starts with.
pub const CLIENT_OPTIONS: [(&str, u8); 4] = [
    ("ipv4/tcp_timestamps", 1),
    ("ipv4/tcp_sack", 1),
    ("ipv4/tcp_window_scaling", 1),
    ("ipv4/tcp_ecn", 2),
];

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

impl Lab {
    /// The link's kind, and its ends in the order asked for.
    fn link(&self, from: &str, to: &str) -> Result<(LinkKind, [End; 2])> {
        let (from, to) = (self.plan().host_named(from), self.plan().host_named(to));
        let ways =
            self.plan().links.iter().flat_map(|link| link.ways().map(|way| (link.kind, way)));
        let ways = Vec::from_iter(ways.filter(|(_, [near, _])| near.host == from));
        self.namespace(from)?;
        let neighbours =
            ways.iter().map(|(_, [_, far])| far.host.as_str()).collect::<Vec<_>>().join(", ");
        let (kind, ends) =
            ways.into_iter().find(|(_, [_, far])| far.host == to).with_context(|| {
                format!("no link joins {from} and {to}\nhelp:  {from} is linked to {neighbours}")
            })?;
        Ok((kind, ends.map(End::clone)))
    }

    /// Where frames are taken off a link. What XDP redirects passes no filter on its way out, so
    /// beyond a border they are taken as they arrive.
    fn splice(&self, from: &str, to: &str) -> Result<(String, String, Splice)> {
        let (kind, [near, far]) = self.link(from, to)?;
        let name = format!("wire.{}.{}", near.host, far.host);
        let is_ingress = wiring::takes_redirects(self.plan(), kind, &near);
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
        let orders = serde_json::to_string(&(splice, impairment))?;
        self.start(&name, &host, Command::new(binary).args(["lab", "wire", &orders]))?;
        self.wait_for(&name, || {
            std::fs::read_to_string(self.log_file(&name)).is_ok_and(|log| log.contains(wire::READY))
        })
    }

    pub fn heal(&mut self, from: &str, to: &str) -> Result<()> {
        let (name, host, splice) = self.splice(from, to)?;
        if self.process(&name).is_some() {
            let line = format!("filter del dev {} {}", splice.interface, splice.hook());
            // If the wire failed to start, there is no filter.
            let _ = self.run_tool(&host, "tc", &line);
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
        let impairment = Impairment { loss: 1.0, from, ..Impairment::default() };
        self.impair(binary, node, INTERNET, &impairment)
    }

    /// Only `from` knows, so that its other neighbours must learn it by ICMP.
    pub fn set_mtu(&self, from: &str, to: &str, mtu: u16) -> Result<()> {
        let (_, [near, _]) = self.link(from, to)?;
        self.ip(&near.host, format!("link set {} mtu {mtu}", near.interface)).map(drop)
    }

    /// `key` is a path below `/proc/sys/net`.
    pub fn set_sysctl(&self, host: &str, key: &str, value: u8) -> Result<()> {
        let write = || std::fs::write(format!("/proc/sys/net/{key}"), value.to_string());
        Ok(self.namespace(host)?.run(write)??)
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
        for [a, b] in plan.links.iter().flat_map(Link::ways) {
            self.heal(&a.host, &b.host)?;
            self.set_mtu(&a.host, &b.host, USUAL_MTU)?;
        }
        for border in &plan.borders {
            CLIENT_OPTIONS.into_iter().try_for_each(|(option, value)| {
                self.set_sysctl(&border.client_host, option, value)
            })?;
        }
        for node in plan.nodes() {
            let cure = if self.is_running(node) { NodeFault::Resume } else { NodeFault::Restart };
            self.fault_node(binary, node, cure)?;
        }
        Ok(())
    }

    fn is_running(&self, node: &str) -> bool {
        self.process(node).is_some_and(Process::is_running)
    }

    pub(crate) fn ip(&self, host: &str, line: String) -> Result<String> {
        self.run_tool(host, "ip", &line)
    }

    fn run_tool(&self, host: &str, tool: &str, line: &str) -> Result<String> {
        self.namespace(host)?.run(|| run_tool(tool, line))?
    }
}

/// Runs `ip`, `tc` or `nft`, and returns what it prints.
fn run_tool(tool: &str, line: &str) -> Result<String> {
    let program = installed(tool, if tool == "nft" { "nftables" } else { "iproute2" })?;
    let output = Command::new(program).args(line.split(' ')).stdin(Stdio::null()).output()?;
    let error = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{tool} {line}` failed: {}", error.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
