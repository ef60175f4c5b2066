//! Finds whatever on this host would break a handoff, and says how to cure it.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nix::net::if_::{if_indextoname, if_nametoindex};

use super::PLAIN_CACHE;
use super::aliases::host_addresses;
use super::routes::Routes;
use offramp_config::Problem;
use offramp_config::{Config, Protocol};

const CAP_NET_ADMIN: u64 = 1 << 12;
const CAP_SYS_ADMIN: u64 = 1 << 21;
/// Without it the verifier refuses the pointer arithmetic that aya-log does.
const CAP_PERFMON: u64 = 1 << 38;
const CAP_BPF: u64 = 1 << 39;

/// Addresses that only a default route covers. They are looked up; nothing is sent to them.
const ANYWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(223, 255, 255, 254)),
    IpAddr::V6(Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1)),
];

/// A host that can hand off.
pub struct Host {
    pub public_name: String,
    pub public_index: u32,
    pub(super) routes: Routes,
    /// Peers with no route, when others have one. A route may well be withdrawn while its peer
    /// is down, so this must not stop a node from starting.
    pub warnings: Vec<Problem>,
}

pub fn inspect(config: &Config) -> Result<Host, Problem> {
    let mut problems: Vec<Problem> = privileges().into_iter().collect();
    let routes =
        Routes::open().map_err(|error| Problem::new(format!("could not open netlink: {error}")))?;
    let (public_name, public_index) = match public_interface(config, &routes) {
        Ok(interface) => interface,
        Err(problem) => return Err(problems.into_iter().rfold(problem, Problem::after)),
    };
    let mut host = Host { public_name, public_index, routes, warnings: Vec::new() };

    let mut backbone = BTreeSet::new();
    for peer in config.peers.iter().filter(|peer| peer.protocol == Protocol::Offramp) {
        match host.backbone_interface(&peer.name, peer.address.ip()) {
            Ok(name) => drop(backbone.insert(name)),
            Err(problem) => host.warnings.push(problem),
        }
    }
    if backbone.is_empty() {
        problems.append(&mut host.warnings);
    }
    let addresses = host_addresses();
    if let Some(cluster) = &config.cluster {
        let holders = addresses.iter().filter(|(_, address)| *address == cluster.listen.ip());
        backbone.extend(holders.map(|(name, _)| name.clone()));
        let is_absent = |alias: &&IpAddr| addresses.iter().all(|(_, address)| address != *alias);
        problems.extend(cluster.aliases.iter().filter(is_absent).map(|alias| {
            Problem::new(format!("the alias {alias} is not an address of this host"))
                .help("correct cluster.aliases, or add the address to a backbone interface")
        }));
    }
    problems
        .extend(backbone.iter().filter(|name| *name != "lo").filter_map(|name| rp_filter(name)));
    problems.extend(host.framing());
    if config.steers() {
        problems.extend(host.forwarding(config));
    }
    Problem::all(problems).map(|()| host)
}

fn privileges() -> Option<Problem> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"))?;
    let held = u64::from_str_radix(held.trim(), 16).ok()?;
    let needed = [
        ("CAP_NET_ADMIN", CAP_NET_ADMIN),
        ("CAP_BPF", CAP_BPF | CAP_SYS_ADMIN),
        ("CAP_PERFMON", CAP_PERFMON | CAP_SYS_ADMIN),
    ];
    let missing: Vec<&str> =
        needed.iter().filter(|(_, bits)| held & bits == 0).map(|(name, _)| *name).collect();
    (!missing.is_empty()).then(|| {
        Problem::new(format!("handoff is not permitted: this process lacks {}", missing.join(", ")))
            .help(format!(
                "run as root, or grant CAP_NET_ADMIN, CAP_BPF and CAP_PERFMON; {PLAIN_CACHE}"
            ))
    })
}

fn public_interface(config: &Config, routes: &Routes) -> Result<(String, u32), Problem> {
    let Some(name) = &config.node.public_interface else {
        let index = ANYWHERE.into_iter().find_map(|address| routes.interface(address, None).ok());
        return index.map(|index| (interface_name(index), index)).ok_or_else(|| {
            Problem::new("there is no default route, so the public interface is unknown")
                .help("add a default route towards the Internet, or set node.public_interface")
        });
    };
    if_nametoindex(name.as_str()).map(|index| (name.clone(), index)).map_err(|_| {
        Problem::new(format!("the public interface {name} does not exist"))
            .help("set node.public_interface to the one that faces clients; `ip link` lists them")
    })
}

fn interface_name(index: u32) -> String {
    if_indextoname(index)
        .map_or_else(|_| index.to_string(), |name| name.to_string_lossy().into_owned())
}

fn sysctl(family: &str, interface: &str, key: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/net/{family}/conf/{interface}/{key}"))
        .ok()?
        .trim()
        .parse()
        .ok()
}

/// Steered packets come over the backbone with a client's address as their source.
fn rp_filter(interface: &str) -> Option<Problem> {
    let setting = ["all", interface]
        .into_iter()
        .filter_map(|scope| sysctl("ipv4", scope, "rp_filter"))
        .max()?;
    (setting == 1).then(|| {
        Problem::new(format!("rp_filter is strict on {interface}, so the packets that entries steer here would be dropped"))
            .help(format!("make it loose: sysctl -w net.ipv4.conf.{}.rp_filter=2", interface.replace('.', "/")))
    })
}

impl Host {
    fn backbone_interface(&self, peer: &str, address: IpAddr) -> Result<String, Problem> {
        let cause = match self.routes.interface(address, None) {
            Ok(index) if index != self.public_index => return Ok(interface_name(index)),
            Ok(_) => format!("its route leaves by the public interface, {}", self.public_name),
            Err(error) => error.to_string(),
        };
        Err(Problem::new(format!(
            "no route over the backbone to peer {peer} at {address}: {cause}"
        ))
        .help(format!("add one: ip route add {address} via BACKBONE_ROUTER")))
    }

    /// The programs expect Ethernet frames.
    fn framing(&self) -> Option<Problem> {
        let links = nix::ifaddrs::getifaddrs().ok()?;
        let mut links = links.filter_map(|entry| entry.address?.as_link_addr().copied());
        let link = links.find(|link| link.ifindex() == self.public_index as usize);
        let is_ethernet = link.is_some_and(|link| {
            [libc::ARPHRD_ETHER, libc::ARPHRD_LOOPBACK].contains(&link.hatype())
        });
        (!is_ethernet).then(|| {
            Problem::new(format!("the public interface {} is not Ethernet", self.public_name))
                .help(format!("set node.public_interface to one that is; {PLAIN_CACHE}"))
        })
    }

    /// `bpf_fib_lookup` routes only for an interface that forwards.
    fn forwarding(&self, config: &Config) -> Vec<Problem> {
        let name = self.public_name.as_str();
        let listens = |v6: bool| config.services().any(|(service, _)| service.is_ipv6() == v6);
        let is_off = |family: &str, scope: &str| sysctl(family, scope, "forwarding") == Some(0);
        let off = |family: &str, key: &str| {
            Problem::new(format!(
                "{family} forwarding is off on {name}, so clients' packets cannot be steered"
            ))
            .help(format!("turn it on: sysctl -w {key}=1"))
        };
        let v4 = (listens(false) && is_off("ipv4", name))
            .then(|| off("IPv4", &format!("net.ipv4.conf.{}.forwarding", name.replace('.', "/"))));
        let v6 = (listens(true) && (is_off("ipv6", name) || is_off("ipv6", "all")))
            .then(|| off("IPv6", "net.ipv6.conf.all.forwarding"));
        v4.into_iter().chain(v6).collect()
    }
}
