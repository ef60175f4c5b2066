//! The host's interfaces, with their addresses and what they can do for XDP.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use rtnetlink::packet_core::{DefaultNla, Emitable, NetlinkSerializable};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::address::{
    AddressHeader, AddressHeaderFlags, AddressMessage, AddressScope,
};
use rtnetlink::packet_route::link::{LinkFlags, LinkHeader, LinkMessage};
use rtnetlink::sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};

use super::netlink::{Netlink, attribute, number, text};

const IFLA_XDP_ATTACHED: u16 = 2;
const NETDEV_XDP_ACT_BASIC: u32 = 1;
const NETDEV_XDP_ACT_REDIRECT: u32 = 2;
const NETDEV_XDP_ACT_NDO_XMIT: u32 = 4;

#[derive(Clone, Debug)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub mtu: u32,
    pub framing: Framing,
    pub is_up: bool,
    /// The bond or bridge that it is a member of.
    pub master: Option<u32>,
    /// It stands on another device, as a VLAN does.
    pub is_stacked: bool,
    pub has_xdp_program: bool,
    /// Its global ones, and whether each is there for good.
    pub addresses: Vec<(IpAddr, bool)>,
    /// `None` before Linux 6.3, which does not tell.
    xdp_features: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ethernet,
    Loopback,
    /// A packet starts with its IP header, as in a tunnel.
    Bare,
    Other,
}

impl Link {
    pub fn all() -> io::Result<Vec<Self>> {
        let features = xdp_features().unwrap_or_default();
        let request = RouteNetlinkMessage::GetLink(LinkMessage::default());
        let mut links = Netlink::list(NETLINK_ROUTE, request, |link| Self::parse(link, &features))?;
        let request = RouteNetlinkMessage::GetAddress(AddressMessage::default());
        for (index, address) in Netlink::list(NETLINK_ROUTE, request, global_address)? {
            if let Some(link) = links.iter_mut().find(|link| link.index == index) {
                link.addresses.push(address);
            }
        }
        Ok(links)
    }

    fn parse(payload: &[u8], features: &HashMap<u32, u32>) -> Option<Self> {
        let header = LinkHeader::parse(payload).ok()?;
        let attributes = payload.get(header.buffer_len()..)?;
        let kind = attribute(attributes, libc::IFLA_LINKINFO)
            .and_then(|info| text(&info, libc::IFLA_INFO_KIND));
        let xdp = attribute(attributes, libc::IFLA_XDP)
            .and_then(|xdp| attribute(&xdp, IFLA_XDP_ATTACHED));
        Some(Self {
            index: header.index,
            name: text(attributes, libc::IFLA_IFNAME)?,
            mtu: number(attributes, libc::IFLA_MTU)?,
            framing: Framing::of(header.link_layer_type.into()),
            is_up: header.flags.contains(LinkFlags::Up),
            master: number(attributes, libc::IFLA_MASTER),
            is_stacked: kind.is_some_and(|kind| kind != "veth" && kind != "bond"),
            has_xdp_program: xdp.is_some_and(|mode| mode != [0]),
            addresses: Vec::new(),
            xdp_features: features.get(&header.index).copied(),
        })
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|(own, _)| *own == address)
    }

    /// Whether its driver can redirect. `None` if the kernel does not tell.
    pub fn has_native_xdp(&self) -> Option<bool> {
        const NEEDED: u32 = NETDEV_XDP_ACT_BASIC | NETDEV_XDP_ACT_REDIRECT;
        self.xdp_features.map(|features| features & NEEDED == NEEDED)
    }

    /// Whether native XDP can send by it. Some drivers can only while they run a program.
    pub fn takes_redirects(&self) -> bool {
        self.xdp_features
            .map_or(!self.is_stacked, |features| features & NETDEV_XDP_ACT_NDO_XMIT != 0)
    }

    /// One of its switches under `net.ipv4.conf` or `net.ipv6.conf`.
    pub fn sysctl(name: &str, family: &str, key: &str) -> Option<u32> {
        let text = std::fs::read_to_string(format!("/proc/sys/net/{family}/conf/{name}/{key}"));
        text.ok()?.trim().parse().ok()
    }
}

impl Framing {
    fn of(hardware: u16) -> Self {
        const ARPHRD_IP6GRE: u16 = 823;
        match hardware {
            libc::ARPHRD_ETHER => Self::Ethernet,
            libc::ARPHRD_LOOPBACK => Self::Loopback,
            libc::ARPHRD_NONE
            | libc::ARPHRD_PPP
            | libc::ARPHRD_TUNNEL
            | libc::ARPHRD_TUNNEL6
            | libc::ARPHRD_SIT
            | libc::ARPHRD_IPGRE
            | ARPHRD_IP6GRE => Self::Bare,
            _ => Self::Other,
        }
    }
}

fn global_address(payload: &[u8]) -> Option<(u32, (IpAddr, bool))> {
    let header =
        AddressHeader::parse(payload).ok().filter(|it| it.scope == AddressScope::Universe)?;
    let attributes = payload.get(header.buffer_len()..)?;
    let bytes = attribute(attributes, libc::IFA_LOCAL)
        .or_else(|| attribute(attributes, libc::IFA_ADDRESS))?;
    let address = match <[u8; 4]>::try_from(bytes) {
        Ok(v4) => IpAddr::from(v4),
        Err(bytes) => <[u8; 16]>::try_from(bytes).ok()?.into(),
    };
    Some((header.index, (address, header.flags.contains(AddressHeaderFlags::Permanent))))
}

/// A request to a family of generic netlink.
struct Generic {
    family: u16,
    command: u8,
    attributes: Vec<DefaultNla>,
}

const GENERIC_HEADER_LEN: usize = 4;

impl NetlinkSerializable for Generic {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        GENERIC_HEADER_LEN + self.attributes.as_slice().buffer_len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer[..GENERIC_HEADER_LEN].copy_from_slice(&[self.command, 1, 0, 0]);
        self.attributes.as_slice().emit(&mut buffer[GENERIC_HEADER_LEN..]);
    }
}

/// By each interface's index.
fn xdp_features() -> io::Result<HashMap<u32, u32>> {
    const NETDEV_CMD_DEV_GET: u8 = 1;
    const NETDEV_A_DEV_IFINDEX: u16 = 1;
    const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
    /// Asking for a family that is not there makes the kernel look for a module, so it is done once.
    static FAMILY: std::sync::LazyLock<Option<u16>> = std::sync::LazyLock::new(|| {
        let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".into());
        let lookup = Generic {
            family: libc::GENL_ID_CTRL as u16,
            command: libc::CTRL_CMD_GETFAMILY as u8,
            attributes: vec![name],
        };
        let id = |payload: &[u8]| {
            let attributes = payload.get(GENERIC_HEADER_LEN..)?;
            attribute(attributes, libc::CTRL_ATTR_FAMILY_ID as u16)?.try_into().ok()
        };
        Netlink::open(NETLINK_GENERIC).ok()?.ask(lookup, id).ok().map(u16::from_ne_bytes)
    });
    let family = FAMILY.ok_or(io::ErrorKind::Unsupported)?;
    let list = Generic { family, command: NETDEV_CMD_DEV_GET, attributes: Vec::new() };
    let found = Netlink::list(NETLINK_GENERIC, list, |payload| {
        let attributes = payload.get(GENERIC_HEADER_LEN..)?;
        let features = attribute(attributes, NETDEV_A_DEV_XDP_FEATURES)?.try_into().ok()?;
        Some((number(attributes, NETDEV_A_DEV_IFINDEX)?, u64::from_ne_bytes(features) as u32))
    });
    found.map(HashMap::from_iter)
}
