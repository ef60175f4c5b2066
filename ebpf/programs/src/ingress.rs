//! At the entry, in XDP or in TC: sends the packets of handed-off flows to their target's alias.
//! `None` means "not ours", and passes the packet on untouched.

use aya_log_ebpf::warn;

use crate::checksum::Change;
use crate::hook::{Hook, adjust, set_destination};
use crate::maps::{Counter, Endpoint, Flow, FlowKey};
use crate::packet::{ACK, ICMP, ICMPV6, IPV4_CHECKSUM, Ip, Packet, SYN, TCP, Tcp};
use crate::recent;
use crate::route::{self, Way};
use crate::state::{count, end_flow, flow};
use crate::thinning::is_redundant;

#[inline(always)]
pub fn steer<H: Hook>(ctx: &H) -> Option<i32> {
    let ip = Ip::of_frame(ctx)?;
    let is_segment = ip.protocol == TCP;
    let mut tcp = Tcp::default();
    let key = if is_segment {
        tcp = ctx.load(ip.payload_offset)?;
        FlowKey {
            client: Endpoint::new(ip.source, tcp.source),
            local: Endpoint::new(ip.destination, tcp.destination),
        }
    } else {
        quoted_flow(ctx, &ip)?
    };
    let flow = flow(&key)?;
    if is_segment && starts_anew(&key, flow, &tcp) {
        return None;
    }
    if flow.alias.port == 0 {
        return Some(H::DROP);
    }

    let (arrival, mut route) = (route::arrival(ctx), route::blank());
    let way = route::find(ctx, &ip, &flow.alias, arrival, &mut route);
    let may_be_merged = arrival.is_after_gro != 0 && ip.has_data(&tcp);
    if H::IS_XDP && arrival.has_tc != 0 && (way != Way::Redirect || may_be_merged) {
        return None;
    }
    if way == Way::Nowhere && flow.warned == 0 {
        flow.warned = 1;
        warn!(ctx, "no backbone route for a steered flow");
    }

    let rewritten = if is_segment {
        flow.packets = flow.packets.wrapping_add(1);
        recent::keep(ctx, &key, &ip, &tcp);
        if is_redundant(&mut flow.thinning, &ip, &tcp) {
            count(Counter::Thinned);
            return Some(H::DROP);
        }
        ctx.readdress(&ip, tcp.destination, &flow.alias)
    } else {
        count(Counter::Icmp);
        rewrite_icmp_error(ctx, &ip, &key.local, &flow.alias)
    };
    Some(rewritten.and_then(|()| route::follow(ctx, &ip, way, &route)).unwrap_or(H::DROP))
}

/// A SYN goes to our own stack, but the flow ends only when the handshake completes:
/// a forged or long-delayed SYN must not cut a live download.
#[inline(always)]
fn starts_anew(key: &FlowKey, flow: &Flow, tcp: &Tcp) -> bool {
    if tcp.flags & SYN != 0 {
        return true;
    }
    let is_complete =
        flow.handshaking != 0 && tcp.flags & ACK != 0 && tcp.ack == flow.handshake_ack;
    if is_complete {
        end_flow(key);
        count(Counter::Replaced);
    }
    is_complete
}

/// The flow whose packet an ICMP error quotes.
#[inline(always)]
fn quoted_flow(packet: &impl Packet, ip: &Ip) -> Option<FlowKey> {
    if !matches!((ip.protocol, ip.v6), (ICMP, false) | (ICMPV6, true)) {
        return None;
    }
    // Destination unreachable, which in IPv4 includes "too big"; packet too big; time exceeded.
    if !matches!((ip.v6, packet.load::<u8>(ip.payload_offset)?), (false, 3 | 11) | (true, 1..=3)) {
        return None;
    }
    let quoted = Ip::at(packet, ip.payload_offset + 8, ip.v6)?;
    if quoted.protocol != TCP {
        return None;
    }
    let [source, destination]: [u16; 2] = packet.load(quoted.payload_offset)?;
    Some(FlowKey {
        client: Endpoint::new(quoted.destination, destination),
        local: Endpoint::new(quoted.source, source),
    })
}

/// Addresses it to the alias, and makes the quote what the target has sent.
#[inline(always)]
fn rewrite_icmp_error(
    packet: &impl Packet,
    ip: &Ip,
    service: &Endpoint,
    alias: &Endpoint,
) -> Option<()> {
    let quoted = Ip::at(packet, ip.payload_offset + 8, ip.v6)?;
    let moved = Change::default().address(&service.address, &alias.address);
    let change = if ip.v6 {
        moved.address(&ip.destination, &alias.address)
    } else {
        // The quoted header's own checksum cancels its new address out of the ICMP checksum.
        adjust(packet, quoted.offset + IPV4_CHECKSUM, moved)?;
        Change::default()
    };
    adjust(packet, ip.payload_offset + 2, change.half(service.port, alias.port))?;
    quoted.store_source(packet, alias)?;
    packet.store(quoted.payload_offset, &alias.port)?;
    set_destination(packet, ip, alias)
}
