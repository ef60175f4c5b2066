//! Packets that the node makes in a client's name, for its own socket or a target's.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::{PacketBuilder, TcpHeader};
use socket2::{Domain, Protocol, Socket, Type};

const HOP_LIMIT: u8 = 64;

/// A TCP segment with its IP header. It fails if the addresses are of two families.
pub fn packet(from: IpAddr, to: IpAddr, header: TcpHeader, data: &[u8]) -> io::Result<Vec<u8>> {
    let ip = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT)
        }
        _ => return Err(io::ErrorKind::InvalidInput.into()),
    };
    let mut packet = Vec::new();
    ip.tcp_header(header).write(&mut packet, data).map_err(io::Error::other)?;
    Ok(packet)
}

/// `packet` has its IP header. This needs `CAP_NET_RAW`.
pub fn send_packet(packet: &[u8], to: IpAddr) -> io::Result<()> {
    let to = SocketAddr::new(to, 0);
    let protocol = Protocol::from(libc::IPPROTO_RAW);
    let raw = Socket::new(Domain::for_address(to), Type::RAW.nonblocking(), Some(protocol))?;
    raw.send_to(packet, &to.into()).map(drop)
}
