//! Builds test packets.

use std::net::{IpAddr, SocketAddr};

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::{
    Icmpv4Type, Icmpv6Type, IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header,
    Ipv6RawExtHeader, PacketBuilder, PacketBuilderStep, TcpHeader, TcpOptionElement,
};

/// The addresses of one family.
#[derive(Clone, Copy)]
pub struct Cast {
    pub client: SocketAddr,
    pub service: SocketAddr,
    pub alias: SocketAddr,
    /// Its next hop's hardware address is unknown.
    pub unresolved: SocketAddr,
    /// Only the default route covers it.
    pub unrouted: SocketAddr,
}

pub fn casts() -> [Cast; 2] {
    let v4 = [
        "198.18.0.2:40000",
        "203.0.113.10:80",
        "10.0.0.2:50000",
        "10.0.0.3:50000",
        "10.9.9.9:50000",
    ];
    let v6 = [
        "[2001:db8:18::2]:40000",
        "[2001:db8:113::a]:80",
        "[fd00::2]:50000",
        "[fd00::3]:50000",
        "[fd09::9]:50000",
    ];
    [v4, v6].map(|addresses| {
        let [client, service, alias, unresolved, unrouted] =
            addresses.map(|address| address.parse().unwrap());
        Cast { client, service, alias, unresolved, unrouted }
    })
}

#[derive(Clone)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// Source and destination.
    pub macs: [[u8; 6]; 2],
    pub ttl: u8,
    /// With IPv4 options, or an IPv6 extension header.
    pub extended: bool,
    /// As tcpdump shows them: `S`, `R`, `F`, `E`, and `.` for ACK.
    pub flags: &'static str,
    pub seq: u32,
    pub ack: u32,
    pub window: u16,
    pub sack: bool,
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn new(from: SocketAddr, to: SocketAddr) -> Self {
        let macs = [[2, 0, 0, 0, 0, 8], [2, 0, 0, 0, 0, 9]];
        Self {
            from,
            to,
            macs,
            ttl: 64,
            extended: false,
            flags: ".",
            seq: 7,
            ack: 9,
            window: 500,
            sack: false,
            payload: vec![],
        }
    }

    fn ip(&self) -> PacketBuilderStep<IpHeaders> {
        let headers = match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header =
                    Ipv4Header::new(0, self.ttl, IpNumber::TCP, from.octets(), to.octets())
                        .unwrap();
                if self.extended {
                    header.options = [1; 8].into();
                }
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let header = Ipv6Header {
                    source: from.octets(),
                    destination: to.octets(),
                    hop_limit: self.ttl,
                    ..Default::default()
                };
                let options = self.extended.then(|| {
                    Ipv6RawExtHeader::new_raw(IpNumber::TCP, &[1, 4, 0, 0, 0, 0]).unwrap()
                });
                IpHeaders::Ipv6(
                    header,
                    Ipv6Extensions { destination_options: options, ..Default::default() },
                )
            }
            _ => panic!("mixed families"),
        };
        PacketBuilder::ethernet2(self.macs[0], self.macs[1]).ip(headers)
    }

    pub fn tcp(&self) -> Vec<u8> {
        let mut tcp = TcpHeader::new(self.from.port(), self.to.port(), self.seq, self.window);
        [tcp.syn, tcp.rst, tcp.fin, tcp.ece, tcp.ack] =
            ['S', 'R', 'F', 'E', '.'].map(|flag| self.flags.contains(flag));
        tcp.acknowledgment_number = self.ack;
        if self.sack {
            tcp.set_options(&[TcpOptionElement::SelectiveAcknowledgement((1, 2), [None; 3])])
                .unwrap();
        }
        let mut frame = Vec::new();
        self.ip().tcp_header(tcp).write(&mut frame, &self.payload).unwrap();
        frame
    }

    pub fn udp(&self) -> Vec<u8> {
        let mut frame = Vec::new();
        self.ip().udp(self.from.port(), self.to.port()).write(&mut frame, &[0; 20]).unwrap();
        frame
    }

    /// "Too big", quoting the IP header and the first 8 TCP bytes of `offender`.
    pub fn too_big(&self, offender: &Self) -> Vec<u8> {
        let (mut frame, offender) = (Vec::new(), offender.tcp());
        let quote = &offender[14..offender.len() - 12];
        if self.to.is_ipv6() {
            self.ip()
                .icmpv6(Icmpv6Type::PacketTooBig { mtu: 1280 })
                .write(&mut frame, quote)
                .unwrap();
        } else {
            let error =
                Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::FragmentationNeeded {
                    next_hop_mtu: 1280,
                });
            self.ip().icmpv4(error).write(&mut frame, quote).unwrap();
        }
        frame
    }
}
