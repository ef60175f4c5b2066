//! Which of the host's interfaces are public and which lead to peers, at one moment, and what
//! stands in the way of a handoff.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use offramp_config::{Config, Peer, Problem, Protocol};

use super::{Framing, Link, PLAIN_CACHE, Routes};

/// Addresses that only a default route covers. They are looked up; nothing is sent to them.
const ANYWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(223, 255, 255, 254)),
    IpAddr::V6(Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1)),
];

#[derive(Default)]
pub struct Survey {
    /// All but the one that the node announces on.
    pub links: Vec<Link>,
    pub public: BTreeSet<u32>,
    pub backbone: BTreeSet<u32>,
    /// The public interfaces that do not forward, each with whether that is for IPv6.
    pub not_forwarding: BTreeSet<(u32, bool)>,
    /// It would drop IPv4 packets that are steered here.
    pub has_strict_rp_filter: bool,
    /// Settings that only the operator can mend. A node does not start with one.
    pub faults: Vec<Problem>,
    /// Interfaces, addresses and routes that may yet come.
    pub wants: Vec<Problem>,
}

impl Survey {
    /// Where the config names no public interface, one that has had a default route stays among `earlier`.
    pub fn take(config: &Config, routes: &Routes, earlier: &BTreeSet<u32>) -> io::Result<Self> {
        let mut survey = Self { links: Link::all()?, ..Self::default() };
        survey.links.retain(|link| {
            config.announce.as_ref().is_none_or(|announce| announce.interface != link.name)
        });
        let peers =
            Vec::from_iter(config.peers.iter().filter(|peer| peer.protocol == Protocol::Offramp));
        if config.node.public_interfaces.is_empty() {
            survey.follow_default_route(routes, &peers, earlier);
        } else {
            survey.find_named(config);
        }
        peers.into_iter().for_each(|peer| survey.find_way_to(peer, routes));
        survey.inspect_backbone(config);
        survey.inspect_public(config);
        Ok(survey)
    }

    pub fn among<'a>(&'a self, indices: &'a BTreeSet<u32>) -> impl Iterator<Item = &'a Link> {
        self.links.iter().filter(|link| indices.contains(&link.index))
    }

    /// The backbone's MTU, if a client could send packets that are too large for it.
    pub fn narrower_backbone(&self) -> Option<u32> {
        let widest = self.among(&self.public).map(|link| link.mtu).max()?;
        self.among(&self.backbone).map(|link| link.mtu).min().filter(|mtu| *mtu < widest)
    }

    fn find_named(&mut self, config: &Config) {
        for name in &config.node.public_interfaces {
            match self.links.iter().find(|link| link.name == *name) {
                Some(link) => drop(self.public.insert(link.index)),
                None => self.wants.push(
                    Problem::new(format!("the public interface {name} does not exist"))
                        .help("set node.public_interface to those that face clients; `ip link` lists them"),
                ),
            }
        }
    }

    /// When an uplink fails, the default route may move to the backbone, which does not make that public.
    fn follow_default_route(&mut self, routes: &Routes, peers: &[&Peer], earlier: &BTreeSet<u32>) {
        let to_peers = peers.iter().filter_map(|peer| routes.matching(peer.address.ip()).ok());
        let inward = BTreeSet::from_iter(
            to_peers.filter(|route| !route.is_default).flat_map(|route| route.interfaces),
        );
        let to_anywhere = ANYWHERE.into_iter().filter_map(|address| routes.matching(address).ok());
        let outward = to_anywhere.flat_map(|route| route.interfaces).chain(earlier.iter().copied());
        let candidates = outward.filter(|index| !inward.contains(index)).collect();
        self.public = self.among(&candidates).map(|link| link.index).collect();
        if self.public.is_empty() {
            self.wants.push(
                Problem::new("there is no default route apart from the backbone, so the public interface is unknown")
                    .help("add a default route towards the Internet, or set node.public_interface"),
            );
        }
    }

    fn find_way_to(&mut self, Peer { name, address, .. }: &Peer, routes: &Routes) {
        let address = address.ip();
        let cause = match routes.matching(address) {
            Ok(route) => {
                let public =
                    self.among(&self.public).find(|link| route.interfaces.contains(&link.index));
                let Some(link) = public else { return self.backbone.extend(route.interfaces) };
                format!("its route leaves by the public interface, {}", link.name)
            }
            Err(error) => error.to_string(),
        };
        let cause = format!("no route over the backbone to peer {name} at {address}: {cause}");
        let help = format!("add one: ip route add {address} via BACKBONE_ROUTER");
        self.wants.push(Problem::new(cause).help(help));
    }

    fn inspect_backbone(&mut self, config: &Config) {
        let Some(cluster) = &config.cluster else { return };
        let is_foreign = |alias: &&IpAddr| !self.links.iter().any(|link| link.has_address(**alias));
        for alias in cluster.aliases.iter().filter(is_foreign) {
            let cause = format!("the alias {alias} is not an address of this host");
            let help = "correct cluster.aliases, or add the address to a backbone interface";
            self.wants.push(Problem::new(cause).help(help));
        }
        // Steered packets come over the backbone with a client's address as their source.
        let is_inward = |link: &&Link| {
            link.framing != Framing::Loopback
                && (self.backbone.contains(&link.index) || link.has_address(cluster.listen.ip()))
        };
        for Link { name, .. } in self.links.iter().filter(is_inward) {
            let rp_filter = |scope: &str| Link::sysctl(scope, "ipv4", "rp_filter");
            if rp_filter("all").max(rp_filter(name)) == Some(1) {
                self.has_strict_rp_filter = true;
                self.faults.push(
                    Problem::new(format!("rp_filter is strict on {name}, so the packets that entries steer here would be dropped"))
                        .help(format!("make it loose: sysctl -w net.ipv4.conf.{}.rp_filter=2", name.replace('.', "/"))),
                );
            }
        }
    }

    fn inspect_public(&mut self, config: &Config) {
        for link in self.links.iter().filter(|link| self.public.contains(&link.index)) {
            let name = &link.name;
            let problem = |what: &str| Problem::new(format!("the public interface {name} {what}"));
            let master = self.links.iter().find(|master| Some(master.index) == link.master);
            if let Some(master) = master.filter(|_| link.addresses.is_empty()) {
                let help = "set node.public_interface to the one that has the addresses";
                self.faults
                    .push(problem(&format!("is only a member of {}", master.name)).help(help));
            }
            if !matches!(link.framing, Framing::Ethernet | Framing::Loopback) {
                let help = format!("set node.public_interface to one that is; {PLAIN_CACHE}");
                self.faults.push(problem("is not Ethernet").help(help));
            }
            if !link.is_up {
                self.wants.push(problem("is down").help(format!("ip link set {name} up")));
            }
            // `bpf_fib_lookup` routes only for an interface that forwards.
            for (v6, scope) in [(false, name.as_str()), (true, "all"), (true, name)] {
                let (family, folder) = if v6 { ("IPv6", "ipv6") } else { ("IPv4", "ipv4") };
                let is_off = Link::sysctl(scope, folder, "forwarding") == Some(0);
                let key = format!("net.{folder}.conf.{}.forwarding", scope.replace('.', "/"));
                let listens = config.steers()
                    && config.services().any(|(service, _)| service.is_ipv6() == v6);
                if listens && is_off && self.not_forwarding.insert((link.index, v6)) {
                    self.faults.push(
                        Problem::new(format!("{family} forwarding is off on {name}, so clients' packets cannot be steered"))
                            .help(format!("turn it on: sysctl -w {key}=1")),
                    );
                }
            }
        }
    }
}
