//! Sends again what a client has sent while its connection was between two sockets. The programs have kept it.

use std::io;
use std::net::SocketAddr;

use aya::maps::{HashMap, MapData};
use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use offramp_ebpf::{FlowKey, Segment, SegmentKey};

use crate::{Endpoints, raw};

/// The client sends any further ones again itself.
const MAX_SEGMENTS: usize = 256;

pub struct Recent(pub(super) HashMap<MapData, SegmentKey, Segment>);

impl Recent {
    /// Sends the client's segments from `sequence` on to the socket at `to`, which ignores those that
    /// it has had. Returns how many there were.
    pub fn repeat(
        &self,
        Endpoints { client, service, .. }: Endpoints,
        sequence: u32,
        to: SocketAddr,
    ) -> io::Result<usize> {
        let mut key = SegmentKey { flow: FlowKey::new(client, service), sequence };
        for count in 0..MAX_SEGMENTS {
            let kept = self.0.get(&key, 0).ok();
            let Some((packet, len)) = kept.and_then(|kept| readdress(&kept.0, client, to)) else {
                return Ok(count);
            };
            raw::send_packet(&packet, to.ip())?;
            if len == 0 {
                return Ok(count + 1);
            }
            key.sequence = key.sequence.wrapping_add(len);
        }
        Ok(MAX_SEGMENTS)
    }
}

/// The packet as it would be had it been sent to `to`, and the length of its data. `None` if it is damaged.
fn readdress(packet: &[u8], client: SocketAddr, to: SocketAddr) -> Option<(Vec<u8>, u32)> {
    let packet = LaxSlicedPacket::from_ip(packet).ok()?;
    let Some(TransportSlice::Tcp(tcp)) = &packet.transport else { return None };
    let len = tcp.slice().len() as u16;
    let (whole, partial) = match packet.net.as_ref()? {
        LaxNetSlice::Ipv4(ip) => {
            let (from, to) = (ip.header().source(), ip.header().destination());
            (tcp.calc_checksum_ipv4(from, to), pseudo_header_sum(&from, &to, len))
        }
        LaxNetSlice::Ipv6(ip) => {
            let (from, to) = (ip.header().source(), ip.header().destination());
            (tcp.calc_checksum_ipv6(from, to), pseudo_header_sum(&from, &to, len))
        }
        LaxNetSlice::Arp(_) => return None,
    };
    if ![whole.ok()?, partial].contains(&tcp.checksum()) {
        return None;
    }
    let mut header = tcp.to_header();
    header.destination_port = to.port();
    let rebuilt = raw::packet(client.ip(), to.ip(), header, tcp.payload()).ok()?;
    Some((rebuilt, tcp.payload().len() as u32))
}

/// What the checksum field holds once GRO has checked the segment.
fn pseudo_header_sum(from: &[u8], to: &[u8], len: u16) -> u16 {
    let sum = Sum16BitWords::new().add_slice(from).add_slice(to).add_2bytes([0, IpNumber::TCP.0]);
    !sum.add_2bytes(len.to_be_bytes()).ones_complement().to_be()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(from: SocketAddr, to: SocketAddr) -> Vec<u8> {
        let mut header = etherparse::TcpHeader::new(from.port(), to.port(), 7, 99);
        (header.ack, header.acknowledgment_number) = (true, 8);
        raw::packet(from.ip(), to.ip(), header, b"hello").unwrap()
    }

    #[test]
    fn sound_packet_is_readdressed_and_a_damaged_one_is_not() {
        for ends in [
            ["198.18.0.2:5000", "203.0.113.10:443", "10.0.0.2:61000"],
            ["[2001:db8::2]:5000", "[2001:db8::a]:443", "[fd00::2]:61000"],
        ] {
            let [client, service, alias] = ends.map(|end| end.parse().unwrap());
            let sent = packet(client, service);
            // A kept packet is followed by whatever an earlier one has left.
            let mut kept = [&sent[..], &[0xee; 100]].concat();
            assert_eq!(readdress(&kept, client, alias), Some((packet(client, alias), 5)));
            kept[sent.len() - 1] ^= 1;
            assert_eq!(readdress(&kept, client, alias), None);
        }
    }

    #[test]
    fn packet_that_gro_has_checked_is_sound() {
        let [client, service, alias] =
            ["0.0.0.1:5000", "0.0.0.2:443", "10.0.0.2:61000"].map(|end| end.parse().unwrap());
        let mut kept = packet(client, service);
        // The addresses, the protocol and the length.
        kept[36..38].copy_from_slice(&[0, 1 + 2 + 6 + 25]);
        assert_eq!(readdress(&kept, client, alias), Some((packet(client, alias), 5)));
    }
}
