//! Reading and writing headers, alike for XDP and TC. TC goes through the kernel's helpers, which
//! reach into fragments. XDP has the headers in the frame's first buffer, and is spared the calls.

use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::maps::Endpoint;

pub const ETHERNET_LEN: u32 = 14;
pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const ICMPV6: u8 = 58;
pub const IPV4_CHECKSUM: u32 = 10;
pub const TCP_CHECKSUM: u32 = 16;
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

/// Hop-by-hop, routing and destination options: they share one length format (RFC 8200, 4).
const EXTENSION_HEADERS: [u8; 3] = [0, 43, 60];
const MAX_EXTENSION_HEADERS: usize = 3;
const MAX_VLAN_TAGS: usize = 2;

/// `T` is always a struct or array of integers, for which any bytes are valid.
pub trait Packet {
    fn load<T>(&self, offset: u32) -> Option<T>;
    fn store<T>(&self, offset: u32, value: &T) -> Option<()>;
}

/// Where a `T` at `offset` is, if all of it lies in the frame's first buffer.
#[inline(always)]
fn in_first_buffer<T>(ctx: &XdpContext, offset: u32) -> Option<*mut T> {
    // The verifier needs a bound, and the compiler would drop one that it can prove.
    // SAFETY: the pointer is to a local.
    let offset = unsafe { core::ptr::read_volatile(&offset) } as usize;
    let at = ctx.data() + offset;
    // It cannot follow what the compiler makes of a test for one byte.
    (offset < 0x4000 && at + size_of::<T>().max(2) <= ctx.data_end()).then_some(at as *mut T)
}

impl Packet for XdpContext {
    #[inline(always)]
    fn load<T>(&self, offset: u32) -> Option<T> {
        // SAFETY: it is within the frame, and any bytes are a valid `T`.
        in_first_buffer::<T>(self, offset).map(|at| unsafe { at.read_unaligned() })
    }

    #[inline(always)]
    fn store<T>(&self, offset: u32, value: &T) -> Option<()> {
        // SAFETY: it is within the frame, and a `T` is only integers.
        in_first_buffer::<T>(self, offset)
            .map(|at| unsafe { at.write_unaligned(core::ptr::read(value)) })
    }
}

impl Packet for TcContext {
    #[inline(always)]
    fn load<T>(&self, offset: u32) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        let (skb, len) = (self.skb.skb.cast(), size_of::<T>() as u32);
        // SAFETY: the helper fills `len` bytes when it succeeds, and any bytes are a valid `T`.
        unsafe {
            let status = bpf_skb_load_bytes(skb, offset, value.as_mut_ptr().cast(), len);
            (status == 0).then(|| value.assume_init())
        }
    }

    #[inline(always)]
    fn store<T>(&self, offset: u32, value: &T) -> Option<()> {
        TcContext::store(self, offset as usize, value, 0).ok()
    }
}

#[repr(C)]
struct Ipv4Header {
    version_and_len: u8,
    tos: u8,
    total_len: u16,
    id: u16,
    fragment: u16,
    ttl: u8,
    protocol: u8,
    checksum: u16,
    source: u32,
    destination: u32,
}

#[repr(C)]
struct Ipv6Header {
    version_and_flow: u32,
    payload_len: u16,
    next_header: u8,
    hop_limit: u8,
    source: [u32; 4],
    destination: [u32; 4],
}

/// The start of a TCP header, in network byte order.
#[repr(C)]
#[derive(Default)]
pub struct Tcp {
    pub source: u16,
    pub destination: u16,
    pub seq: u32,
    pub ack: u32,
    pub data_offset: u8,
    pub flags: u8,
    pub window: u16,
}

/// What the programs need of an IP header of either version.
pub struct Ip {
    pub source: [u32; 4],
    pub destination: [u32; 4],
    pub offset: u32,
    pub payload_offset: u32,
    pub len: u16,
    pub protocol: u8,
    pub ttl: u8,
    pub v6: bool,
}

impl Ip {
    /// The IP header of an Ethernet frame, behind up to two VLAN tags.
    #[inline(always)]
    pub fn of_frame(packet: &impl Packet) -> Option<Self> {
        let mut offset = ETHERNET_LEN;
        for _ in 0..=MAX_VLAN_TAGS {
            match u16::from_be(packet.load(offset - 2)?) {
                0x0800 => return Self::at(packet, offset, false),
                0x86dd => return Self::at(packet, offset, true),
                0x8100 | 0x88a8 => offset += 4,
                _ => break,
            }
        }
        None
    }

    /// The same for a packet with no link header.
    #[inline(always)]
    pub fn bare(packet: &impl Packet) -> Option<Self> {
        match packet.load::<u8>(0)? >> 4 {
            4 => Self::at(packet, 0, false),
            6 => Self::at(packet, 0, true),
            _ => None,
        }
    }

    /// Whether the TCP segment that it heads has data.
    #[inline(always)]
    pub fn has_data(&self, tcp: &Tcp) -> bool {
        u32::from(self.len)
            > self.payload_offset - self.offset + u32::from(tcp.data_offset >> 4) * 4
    }

    #[inline(always)]
    pub fn at(packet: &impl Packet, offset: u32, v6: bool) -> Option<Self> {
        if v6 { Self::v6(packet, offset) } else { Self::v4(packet, offset) }
    }

    #[inline(always)]
    fn v4(packet: &impl Packet, offset: u32) -> Option<Self> {
        let header: Ipv4Header = packet.load(offset)?;
        let header_len = u32::from(header.version_and_len & 0x0f) * 4;
        let is_fragment = u16::from_be(header.fragment) & 0x3fff != 0;
        if header_len < 20 || is_fragment {
            return None;
        }
        let mapped = |address: u32| [0, 0, 0xffff_u32.to_be(), address];
        Some(Self {
            source: mapped(header.source),
            destination: mapped(header.destination),
            offset,
            payload_offset: offset + header_len,
            len: u16::from_be(header.total_len),
            protocol: header.protocol,
            ttl: header.ttl,
            v6: false,
        })
    }

    #[inline(always)]
    fn v6(packet: &impl Packet, offset: u32) -> Option<Self> {
        let header: Ipv6Header = packet.load(offset)?;
        // An IPv4-mapped address has no place on the wire, and would match an IPv4 flow.
        if header.source[0] | header.source[1] == 0 {
            return None;
        }
        let (mut protocol, mut payload_offset) = (header.next_header, offset + 40);
        for _ in 0..MAX_EXTENSION_HEADERS {
            let [hop_by_hop, routing, options] = EXTENSION_HEADERS;
            if protocol != hop_by_hop && protocol != routing && protocol != options {
                break;
            }
            let [next, len]: [u8; 2] = packet.load(payload_offset)?;
            protocol = next;
            payload_offset += (u32::from(len) + 1) * 8;
        }
        Some(Self {
            source: header.source,
            destination: header.destination,
            offset,
            payload_offset,
            len: u16::from_be(header.payload_len).saturating_add(40),
            protocol,
            ttl: header.hop_limit,
            v6: true,
        })
    }

    #[inline(always)]
    pub fn store_source(&self, packet: &impl Packet, to: &Endpoint) -> Option<()> {
        self.store_address(packet, 12, 8, to)
    }

    #[inline(always)]
    pub fn store_destination(&self, packet: &impl Packet, to: &Endpoint) -> Option<()> {
        self.store_address(packet, 16, 24, to)
    }

    #[inline(always)]
    fn store_address(
        &self,
        packet: &impl Packet,
        at_v4: u32,
        at_v6: u32,
        to: &Endpoint,
    ) -> Option<()> {
        if self.v6 {
            packet.store(self.offset + at_v6, &to.address)
        } else {
            packet.store(self.offset + at_v4, &to.address[3])
        }
    }
}
