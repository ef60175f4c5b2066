//! Deletes a link and makes it again, with devices on it as real hosts have them.

use anyhow::{Result, ensure};

use super::USUAL_MTU;
use crate::plan::End;
use crate::sys::{Offload, set_offload};
use crate::{Lab, LinkKind, wiring};

const VLAN_ID: u16 = 100;

/// What a link's ends are built of. By default each is one plain interface.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Stack {
    /// Two cables, with a bond at each end
    #[arg(long)]
    pub bond: bool,
    /// A VLAN at each end, on the bond if there is one
    #[arg(long)]
    pub vlan: bool,
    /// A macvlan device at A's end. It needs no module that a small kernel lacks
    #[arg(long)]
    pub macvlan: bool,
    /// A's end merges the segments that arrive
    #[arg(long)]
    pub gro: bool,
    /// Of both ends
    #[arg(long, value_parser = clap::value_parser!(u16).range(1280..=9000))]
    pub mtu: Option<u16>,
}

impl Stack {
    /// The kinds of device above the cables, from the bottom up.
    fn layers(self, is_first: bool) -> Vec<&'static str> {
        let layers =
            [("bond", self.bond), ("vlan", self.vlan), ("macvlan", self.macvlan && is_first)];
        layers.into_iter().filter_map(|(kind, is_there)| is_there.then_some(kind)).collect()
    }
}

/// The name of a device below the plan's interface. The link's subnet tells it from those of other links.
fn lower(kind: &str, end: &End) -> String {
    format!("{kind}.{}", end.address.v6.segments()[3])
}

/// What its top device has in `ip link`, so that a stack can be found again.
const MARK: &str = "stacked";

impl Lab {
    /// Its byte counters start again. Its addresses and routes come back as the plan has them.
    pub fn rebuild_link(&mut self, a: &str, b: &str, stack: Stack) -> Result<()> {
        let (kind, ends) = self.link(a, b)?;
        ensure!(kind != LinkKind::Access, "only a node's or a router's links can be rebuilt");
        self.heal(a, b)?;
        self.heal(b, a)?;
        let built = self.build_stack(&ends, stack);
        if built.is_err() {
            self.build_stack(&ends, Stack::default())?;
        }
        built
    }

    pub(super) fn is_stacked(&self, end: &End) -> bool {
        self.ip(&end.host, format!("link show {}", end.interface))
            .is_ok_and(|shown| shown.contains(MARK))
    }

    fn build_stack(&self, ends: &[End; 2], stack: Stack) -> Result<()> {
        let (kind, _) = self.link(&ends[0].host, &ends[1].host)?;
        for end in ends {
            let lowers = ["vlan", "bond", "eth0", "eth1"].map(|kind| lower(kind, end));
            for name in lowers.iter().chain([&end.interface]) {
                // Most of them are not there.
                let _ = self.ip(&end.host, format!("link del {name}"));
            }
        }
        let cables = |side: usize| {
            let names = &["eth0", "eth1"][..=usize::from(stack.bond)];
            Vec::from_iter(names.iter().map(|name| lower(name, &ends[side])))
        };
        let namespaces = [self.namespace(&ends[0].host)?, self.namespace(&ends[1].host)?];
        for (near, far) in cables(0).iter().zip(cables(1)) {
            wiring::join((&namespaces[0], near), (&namespaces[1], &far))?;
        }
        // A node attaches XDP as soon as its interface is there, and after that a veth takes few changes.
        for (side, end) in ends.iter().enumerate() {
            for cable in cables(side) {
                // Or it would answer for the addresses of the device above it.
                if stack.macvlan && side == 0 {
                    self.set_sysctl(&end.host, &format!("ipv4/conf/{cable}/arp_ignore"), 1)?;
                }
                namespaces[side].run(|| wiring::set_offloads(&cable, false))??;
                let mtu = stack.mtu.unwrap_or(USUAL_MTU);
                self.ip(&end.host, format!("link set {cable} mtu {mtu}"))?;
            }
        }
        for (side, end) in ends.iter().enumerate() {
            let cables = self.build_end(end, cables(side), &stack.layers(side == 0), stack.mtu)?;
            if (stack.gro && side == 0)
                || wiring::takes_redirects(self.plan(), kind, &ends[1 - side])
            {
                for cable in &cables {
                    namespaces[side]
                        .run(|| set_offload(cable, Offload::GenericReceive, true))??;
                }
            }
        }
        ends.iter()
            .zip(&namespaces)
            .try_for_each(|(end, inside)| wiring::complete(self.plan(), &end.host, inside))
    }

    /// Returns the names that the cables have then.
    fn build_end(
        &self,
        end: &End,
        mut cables: Vec<String>,
        layers: &[&str],
        mtu: Option<u16>,
    ) -> Result<Vec<String>> {
        let ip = |line: String| self.ip(&end.host, line).map(drop);
        let is_plain = layers.is_empty() && mtu.is_none();
        let mtu = mtu.unwrap_or(USUAL_MTU);
        if layers.is_empty() {
            ip(format!("link set {} name {}", cables[0], end.interface))?;
            cables = vec![end.interface.clone()];
        }
        let mut devices = cables.clone();
        for (kind, above) in layers.iter().zip(1..) {
            let name = if above == layers.len() { end.interface.clone() } else { lower(kind, end) };
            let below = &devices[devices.len() - 1];
            let added = ip(match *kind {
                "bond" => format!(
                    "link add {name} mtu {mtu} type bond mode balance-xor xmit_hash_policy layer3+4 miimon 100"
                ),
                "vlan" => format!("link add {name} link {below} type vlan id {VLAN_ID}"),
                _ => format!("link add {name} link {below} type {kind}"),
            });
            added.map_err(|error| {
                anyhow::anyhow!("{error:#}\nhelp:  this kernel may have no {kind} devices")
            })?;
            for cable in cables.iter().filter(|_| *kind == "bond") {
                ip(format!("link set {cable} master {name}"))?;
            }
            devices.push(name);
        }
        if !is_plain {
            ip(format!("link set {} alias {MARK}", end.interface))?;
        }
        devices.iter().try_for_each(|device| ip(format!("link set {device} up")))?;
        Ok(cables)
    }
}
