//! Packets that the node makes in a client's name, for its own socket or a target's.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header};
use socket2::{Domain, Protocol, Socket, Type};

const HOP_LIMIT: u8 = 64;

/// `None` if the addresses are of two families.
pub fn ip_header(from: IpAddr, to: IpAddr) -> Option<IpHeaders> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header = Ipv4Header::new(0, HOP_LIMIT, IpNumber::TCP, from.octets(), to.octets());
            Some(IpHeaders::Ipv4(header.ok()?, Default::default()))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let header = Ipv6Header {
                source: from.octets(),
                destination: to.octets(),
                hop_limit: HOP_LIMIT,
                ..Ipv6Header::default()
            };
            Some(IpHeaders::Ipv6(header, Default::default()))
        }
        _ => None,
    }
}

/// `packet` has its IP header. This needs `CAP_NET_RAW`.
pub fn send_packet(packet: &[u8], to: IpAddr) -> io::Result<()> {
    let to = SocketAddr::new(to, 0);
    let protocol = Protocol::from(libc::IPPROTO_RAW);
    let raw = Socket::new(Domain::for_address(to), Type::RAW.nonblocking(), Some(protocol))?;
    raw.send_to(packet, &to.into()).map(drop)
}
