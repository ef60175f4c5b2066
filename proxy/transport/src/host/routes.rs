//! Asks the kernel by which interface a packet would leave, as `ip route get` does, and lists routes.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow;

use ipnet::IpNet;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::{DefaultNla, Parseable};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::netlink::{Netlink, number};

/// Of `struct rtmsg`, which the attributes follow.
const HEADER_LEN: usize = 12;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;

pub struct Routes(Netlink);

/// An entry of a routing table.
pub struct Matched {
    pub is_default: bool,
    /// Several, if it has paths of equal cost.
    pub interfaces: Vec<u32>,
}

impl Routes {
    pub fn open() -> io::Result<Self> {
        Netlink::open(NETLINK_ROUTE).map(Self)
    }

    /// For a TCP connection. Its ports choose among paths of equal cost, and rules can match them.
    pub fn interface(&self, from: SocketAddr, to: SocketAddr) -> io::Result<u32> {
        let mut query = query(to.ip(), Some(from.ip()))?;
        let port = |kind: u16, address: SocketAddr| {
            DefaultNla::new(kind, address.port().to_be_bytes().into())
        };
        let protocol = DefaultNla::new(RTA_IP_PROTO, vec![libc::IPPROTO_TCP as u8]);
        let selectors = [protocol, port(RTA_SPORT, from), port(RTA_DPORT, to)];
        query.attributes.extend(selectors.map(RouteAttribute::Other));
        let index =
            self.0.ask(RouteNetlinkMessage::GetRoute(query), |route| Some(only_exit(route)));
        index?.ok_or(io::ErrorKind::NetworkUnreachable.into())
    }

    pub fn matching(&self, destination: IpAddr) -> io::Result<Matched> {
        let mut query = query(destination, None)?;
        query.header.flags |= RouteFlags::FibMatch;
        self.0.ask(RouteNetlinkMessage::GetRoute(query), |route| {
            let header = RouteMessage::parse(route.get(..HEADER_LEN)?).ok()?.header;
            let interfaces = match only_exit(route) {
                // An address of this host's own is listed under the interface that has it.
                _ if header.kind == RouteType::Local => vec![LOOPBACK],
                Some(index) => vec![index],
                None => interfaces(&RouteMessage::parse(route).ok()?),
            };
            Some(Matched { is_default: header.destination_prefix_length == 0, interfaces })
        })
    }
}

/// `None` for an entry with several paths. Each handoff asks, so the rest is not parsed.
fn only_exit(route: &[u8]) -> Option<u32> {
    number(route.get(HEADER_LEN..)?, libc::RTA_OIF)
}

/// Its index, in every namespace.
pub const LOOPBACK: u32 = 1;

fn query(destination: IpAddr, source: Option<IpAddr>) -> io::Result<RouteMessage> {
    let bits = if destination.is_ipv6() { 128 } else { 32 };
    let mut query = RouteMessageBuilder::<IpAddr>::new().destination_prefix(destination, bits);
    if let Some(source) = source {
        query = query.and_then(|query| query.source_prefix(source, bits));
    }
    Ok(query.map_err(io::Error::other)?.build())
}

fn interfaces(route: &RouteMessage) -> Vec<u32> {
    let mut found = Vec::new();
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Oif(index) => found.push(*index),
            RouteAttribute::MultiPath(hops) => {
                found.extend(hops.iter().map(|hop| hop.interface_index))
            }
            _ => {}
        }
    }
    found
}

/// The routes of both families that have this table or interface.
fn list(
    filter: &RouteAttribute,
    mut each: impl FnMut(RouteMessage) -> ControlFlow<()>,
) -> io::Result<()> {
    for family in [AddressFamily::Inet, AddressFamily::Inet6] {
        let mut query = RouteMessage::default();
        query.header.address_family = family;
        query.attributes.push(filter.clone());
        let read = |payload: &[u8]| {
            RouteMessage::parse(payload).map_or(ControlFlow::Continue(()), &mut each)
        };
        match Netlink::dump(NETLINK_ROUTE, RouteNetlinkMessage::GetRoute(query), read) {
            // A table is there only once it has had a route.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            listed => listed?,
        }
    }
    Ok(())
}

/// Whether any route leads by this interface to more than the link's own addresses.
pub fn has_route_by(index: u32) -> io::Result<bool> {
    let mut has_any = false;
    list(&RouteAttribute::Oif(index), |route| {
        use RouteAttribute::{Gateway, MultiPath, Via};
        let names_a_router = |it: &RouteAttribute| matches!(it, Gateway(_) | Via(_) | MultiPath(_));
        has_any |= route.header.destination_prefix_length == 0
            || route.attributes.iter().any(names_a_router);
        if has_any { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(has_any)
}

/// What a table has routes to, but for default routes and those that leave by a `public` interface.
pub fn prefixes_in(table: u32, public: &[u32]) -> io::Result<Vec<IpNet>> {
    let mut found = Vec::new();
    list(&RouteAttribute::Table(table), |route| {
        let address = route.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(v4)) => Some(IpAddr::from(*v4)),
            RouteAttribute::Destination(RouteAddress::Inet6(v6)) => Some(IpAddr::from(*v6)),
            _ => None,
        });
        let len = route.header.destination_prefix_length;
        if len > 0 && !interfaces(&route).iter().any(|index| public.contains(index)) {
            found.extend(address.and_then(|address| IpNet::new(address, len).ok()));
        }
        ControlFlow::Continue(())
    })?;
    Ok(found)
}
