//! The keys and values of the maps. The programs include this file, so it needs only `core`.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

/// How many flows one node can steer at once.
pub const MAX_FLOWS: u32 = 262_144;
/// How many (alias address, service address) pairs one target can answer for.
pub const MAX_ALIASES: u32 = 4096;

/// How many of a host's interfaces the programs can be told of.
pub const MAX_INTERFACES: u32 = 4096;

/// An address and a port in network byte order. IPv4 is held as `::ffff:a.b.c.d`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: [u32; 4],
    pub port: u16,
    /// Always zero. It is spelled out because the kernel hashes every byte of a key.
    pub padding: u16,
}

impl Endpoint {
    pub const fn new(address: [u32; 4], port: u16) -> Self {
        Self { address, port, padding: 0 }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(socket: SocketAddr) -> Self {
        let ip: Ipv6Addr = match socket.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let word = |shift: u32| ((ip.to_bits() >> shift) as u32).to_be();
        Self::new([word(96), word(64), word(32), word(0)], socket.port().to_be())
    }
}

impl From<Endpoint> for SocketAddr {
    fn from(endpoint: Endpoint) -> Self {
        let bits = endpoint
            .address
            .into_iter()
            .fold(0, |bits, word| bits << 32 | u128::from(u32::from_be(word)));
        Self::new(Ipv6Addr::from_bits(bits).to_canonical(), u16::from_be(endpoint.port))
    }
}

/// A connection as this node's own stack sees it.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    pub client: Endpoint,
    pub local: Endpoint,
}

impl FlowKey {
    pub fn new(client: SocketAddr, local: SocketAddr) -> Self {
        Self { client: client.into(), local: local.into() }
    }
}

/// A connection that this node must not send on, because another one may own it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Flow {
    /// Where the client's packets go. Port 0 means nowhere.
    pub alias: Endpoint,
    /// Packets steered so far. Updates can race; only "has it changed" is read from it.
    pub packets: u32,
    /// The acknowledgement that would complete a new handshake on this flow's ports.
    pub handshake_ack: u32,
    /// Whether `handshake_ack` is set.
    pub handshaking: u16,
    /// Whether a missing route has been logged for this flow.
    pub warned: u16,
    pub thinning: Thinning,
}

/// Which of a flow's acknowledgements may be dropped. Numbers are in host byte order.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Thinning {
    /// The most bytes whose acknowledgement may be left to a later one. 0 drops nothing.
    pub stride: u32,
    /// Thinning ends for good at this sequence number, which is not past the response's end.
    pub until: u32,
    /// The highest acknowledgement so far.
    pub seen: u32,
    /// The last one that went on to the target, with its time in units of 1,024 ns, and its window.
    pub passed: u32,
    pub passed_at: u32,
    pub passed_window: u16,
    /// Nothing is dropped while the target knows of a smaller window. As on the wire, unscaled.
    pub min_window: u16,
    /// The length of a TCP header with no SACK in it.
    pub plain_header_len: u32,
}

impl Flow {
    pub fn to(alias: SocketAddr) -> Self {
        Self { alias: alias.into(), ..Self::default() }
    }
}

/// What the programs need to know of an interface. Each flag is 0 or 1.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// What arrives here is routed as if it had come by that one. Only public ones are sure to forward.
    pub routes_as: u32,
    /// Nothing that is addressed to an alias may leave by it.
    pub is_public: u8,
    /// It would drop what XDP redirects to it, in silence.
    pub drops_redirects: u8,
    /// TC steers what XDP passes here.
    pub has_tc: u8,
    /// XDP runs after GRO here, which leaves only part of a checksum in a segment with data.
    pub is_after_gro: u8,
}

/// The longest packet of which a copy is kept.
pub const MAX_KEPT_LEN: usize = 1504;

/// Names a segment that a client has sent.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentKey {
    pub flow: FlowKey,
    /// In host byte order.
    pub sequence: u32,
}

/// It starts with an IP packet, as that has arrived.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Segment(pub [u8; MAX_KEPT_LEN]);

/// The last index of the `COUNTERS` map: packets that were sent on to a border that is leaving.
pub const DETOURED: u32 = Counter::ALL.len() as u32;

/// The other indices of the `COUNTERS` map.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Rewritten and redirected.
    Steered,
    /// Rewritten, and left for the kernel to forward.
    Forwarded,
    /// Dropped, because no backbone route leads to the alias.
    Unroutable,
    /// ICMP errors about a target's packets, sent on to that target.
    Icmp,
    /// Flows ended by a new connection on the same ports.
    Replaced,
    /// Sent by this node on a connection that it does not own, and dropped.
    Muted,
    /// Sent from an alias, and given the service address as their source.
    Rewritten,
    /// Resets that a packet drew from an alias with no socket, and dropped.
    StrayReset,
    /// Redundant acknowledgements, dropped.
    Thinned,
}

impl Counter {
    pub const ALL: [Self; 9] = [
        Self::Steered,
        Self::Forwarded,
        Self::Unroutable,
        Self::Icmp,
        Self::Replaced,
        Self::Muted,
        Self::Rewritten,
        Self::StrayReset,
        Self::Thinned,
    ];
}
