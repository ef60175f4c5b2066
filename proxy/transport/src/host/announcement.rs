//! Shows a routing daemon which addresses to announce, by putting them on an interface. They have a
//! lifetime, so the kernel itself takes them off when the node dies or hangs.

use std::io;

use ipnet::IpNet;
use offramp_config::{Config, Problem};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags, AddressMessage, CacheInfo};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::{LinkBridge, LinkDummy, LinkUnspec};

use super::Link;
use super::netlink::Netlink;

/// In seconds. The kernel may be a second late.
const LIFETIME: u32 = 3;

#[derive(Default)]
pub struct Announcement {
    /// Each with its interface's index.
    held: Vec<(u32, IpNet)>,
}

impl Announcement {
    /// What would keep a node with this config from announcing, or its clients from outlasting a drain.
    pub fn inspect(config: &Config) -> Vec<Problem> {
        let Some(announce) = &config.announce else { return Vec::new() };
        let (name, links) = (&announce.interface, Link::all().unwrap_or_default());
        let (own, others): (Vec<_>, Vec<_>) = links.iter().partition(|link| link.name == *name);
        let mut problems = Vec::new();
        if own.iter().any(|link| has_own_addresses(link)) {
            problems.push(taken(name));
        }
        for address in config.announced().iter().map(IpNet::addr) {
            if !others.iter().any(|link| link.has_address(address)) {
                let cause = format!(
                    "{address} is on no other interface than {name}, so a drain would cut its clients"
                );
                let help = format!("give it to the host for good: ip address add {address} dev lo");
                problems.push(Problem::new(cause).help(help));
            }
        }
        problems
    }

    /// Renews these for a while, and withdraws any others. It makes the interface if there is none.
    pub fn hold(&mut self, name: &str, addresses: &[IpNet]) -> Result<(), Problem> {
        let failed = |error: io::Error| {
            Problem::new(format!("could not announce on {name}: {error}"))
                .help("it takes CAP_NET_ADMIN")
        };
        let netlink = Netlink::open(NETLINK_ROUTE).map_err(failed)?;
        let link = Link::all().map_err(failed)?.into_iter().find(|link| link.name == name);
        let index = match link {
            Some(link) if has_own_addresses(&link) => return Err(taken(name)),
            Some(link) if link.is_up => link.index,
            link => bring_up(&netlink, name, link.is_none()).map_err(failed)?,
        };
        let wanted = Vec::from_iter(addresses.iter().map(|address| (index, *address)));
        self.held.retain(|held| !wanted.contains(held));
        self.withdraw();
        self.held = wanted;
        for (index, address) in &self.held {
            let mut lifetime = CacheInfo::default();
            (lifetime.ifa_preferred, lifetime.ifa_valid) = (LIFETIME, LIFETIME);
            let flags = AddressAttribute::Flags(AddressFlags::Nodad | AddressFlags::Noprefixroute);
            let mut added = message(*index, *address);
            added.attributes.extend([AddressAttribute::CacheInfo(lifetime), flags]);
            let added = RouteNetlinkMessage::NewAddress(added);
            netlink.tell(added, NLM_F_CREATE | NLM_F_REPLACE).map_err(failed)?;
        }
        Ok(())
    }

    pub fn withdraw(&mut self) {
        for (index, address) in self.held.drain(..) {
            // If this fails, its lifetime ends.
            let _ = Netlink::open(NETLINK_ROUTE).and_then(|netlink| {
                netlink.tell(RouteNetlinkMessage::DelAddress(message(index, address)), 0)
            });
        }
    }

    pub fn addresses(&self) -> Vec<IpNet> {
        self.held.iter().map(|(_, address)| *address).collect()
    }
}

fn has_own_addresses(link: &Link) -> bool {
    link.addresses.iter().any(|(_, is_permanent)| *is_permanent)
}

fn taken(name: &str) -> Problem {
    Problem::new(format!(
        "{name} has addresses of its own, which would be announced whatever becomes of the node"
    ))
    .help("set announce.interface to one that has none, or to a new name")
}

fn bring_up(netlink: &Netlink, name: &str, is_missing: bool) -> io::Result<u32> {
    if is_missing {
        let create = |link| netlink.tell(RouteNetlinkMessage::NewLink(link), NLM_F_CREATE);
        // A bridge with no ports does as well, where the kernel has no dummy driver.
        create(LinkDummy::new(name).build()).or_else(|_| create(LinkBridge::new(name).build()))?;
    }
    netlink.tell(RouteNetlinkMessage::SetLink(LinkUnspec::new_with_name(name).up().build()), 0)?;
    Ok(nix::net::if_::if_nametoindex(name)?)
}

fn message(index: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family =
        if address.addr().is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet };
    message.header.index = index;
    message.header.prefix_len = address.prefix_len();
    message.attributes =
        vec![AddressAttribute::Local(address.addr()), AddressAttribute::Address(address.addr())];
    message
}
