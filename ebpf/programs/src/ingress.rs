//! XDP at the entry: sends the packets of handed-off flows to their target's alias.
//! `None` means "not ours", and passes the packet on untouched.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    BPF_FIB_LKUP_RET_UNSUPP_LWT, bpf_fib_lookup as FibLookup,
};
use aya_ebpf::helpers::generated::{bpf_fib_lookup, bpf_redirect, bpf_xdp_adjust_head};
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;

use crate::checksum::Change;
use crate::maps::{Counter, Endpoint, Flow, FlowKey};
use crate::packet::{
    ACK, ETHERNET_LEN, ICMP, ICMPV6, IPV4_CHECKSUM, Ip, Packet, SYN, TCP, TCP_CHECKSUM, Tcp,
};
use crate::recent;
use crate::state::{count, end_flow, flow};
use crate::thinning::is_redundant;

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[inline(always)]
pub fn steer(ctx: &XdpContext) -> Option<u32> {
    let ip = Ip::of_frame(ctx)?;
    let flow = match (ip.protocol, ip.v6) {
        (TCP, _) => {
            let tcp: Tcp = ctx.load(ip.payload_offset)?;
            let flow = claim_segment(ctx, &ip, &tcp)?;
            if is_redundant(&mut flow.thinning, &ip, &tcp) {
                count(Counter::Thinned);
                return Some(XDP_DROP);
            }
            flow
        }
        (ICMP, false) | (ICMPV6, true) => claim_icmp_error(ctx, &ip)?,
        _ => return None,
    };
    Some(forward(ctx, &ip, flow).unwrap_or(XDP_DROP))
}

/// Finds a segment's flow, and rewrites its TCP header for the alias.
#[inline(always)]
fn claim_segment(ctx: &XdpContext, ip: &Ip, tcp: &Tcp) -> Option<&'static mut Flow> {
    let key = FlowKey {
        client: Endpoint::new(ip.source, tcp.source),
        local: Endpoint::new(ip.destination, tcp.destination),
    };
    let flow = flow(&key)?;
    // A SYN goes to our own stack, but the flow ends only when the handshake completes:
    // a forged or long-delayed SYN must not cut a live download.
    if tcp.flags & SYN != 0 {
        return None;
    }
    if flow.handshaking != 0 && tcp.flags & ACK != 0 && tcp.ack == flow.handshake_ack {
        end_flow(&key);
        count(Counter::Replaced);
        return None;
    }
    flow.packets = flow.packets.wrapping_add(1);
    recent::keep(ctx, &key, ip, tcp);
    let alias = &flow.alias;
    let change = Change::default().address(&ip.destination, &alias.address);
    adjust(ctx, ip.payload_offset + TCP_CHECKSUM, change.half(tcp.destination, alias.port))?;
    ctx.store(ip.payload_offset + 2, &alias.port)?;
    Some(flow)
}

/// Finds the flow whose packet an ICMP error quotes, and rewrites the quote as the target sent it.
#[inline(always)]
fn claim_icmp_error(ctx: &XdpContext, ip: &Ip) -> Option<&'static mut Flow> {
    // Destination unreachable, which in IPv4 includes "too big"; packet too big; time exceeded.
    if !matches!((ip.v6, ctx.load::<u8>(ip.payload_offset)?), (false, 3 | 11) | (true, 1..=3)) {
        return None;
    }
    let quoted = Ip::at(ctx, ip.payload_offset + 8, ip.v6)?;
    if quoted.protocol != TCP {
        return None;
    }
    let [source, destination]: [u16; 2] = ctx.load(quoted.payload_offset)?;
    let flow = flow(&FlowKey {
        client: Endpoint::new(quoted.destination, destination),
        local: Endpoint::new(quoted.source, source),
    })?;
    let alias = &flow.alias;
    let moved = Change::default().address(&quoted.source, &alias.address);
    let change = if ip.v6 {
        moved.address(&ip.destination, &alias.address)
    } else {
        // The quoted header's own checksum cancels its new address out of the ICMP checksum.
        adjust(ctx, quoted.offset + IPV4_CHECKSUM, moved)?;
        Change::default()
    };
    adjust(ctx, ip.payload_offset + 2, change.half(source, alias.port))?;
    quoted.store_source(ctx, alias)?;
    ctx.store(quoted.payload_offset, &alias.port)?;
    count(Counter::Icmp);
    Some(flow)
}

/// Addresses the packet to the alias and routes it. `None` drops it.
#[inline(always)]
fn forward(ctx: &XdpContext, ip: &Ip, flow: &mut Flow) -> Option<u32> {
    if flow.alias.port == 0 || ip.ttl <= 1 {
        return None;
    }
    ip.store_destination(ctx, &flow.alias)?;
    if !ip.v6 {
        let change = Change::default().address(&ip.destination, &flow.alias.address);
        adjust(ctx, ip.offset + IPV4_CHECKSUM, change)?;
    }

    let arrived_on = ctx.ingress_ifindex() as u32;
    let (status, route) = route(ctx, ip, &flow.alias, arrived_on);
    match status {
        // A default route would leak backbone addresses to the Internet.
        BPF_FIB_LKUP_RET_SUCCESS if route.ifindex != arrived_on => {
            decrement_ttl(ctx, ip)?;
            strip_tags(ctx, ip)?;
            ctx.store(0, &route.dmac)?;
            ctx.store(6, &route.smac)?;
            count(Counter::Steered);
            // SAFETY: the helper takes no pointers.
            Some(unsafe { bpf_redirect(route.ifindex, 0) } as u32)
        }
        BPF_FIB_LKUP_RET_NO_NEIGH if route.ifindex != arrived_on => leave_to_kernel(),
        BPF_FIB_LKUP_RET_FRAG_NEEDED | BPF_FIB_LKUP_RET_UNSUPP_LWT => leave_to_kernel(),
        _ => {
            count(Counter::Unroutable);
            if flow.warned == 0 {
                flow.warned = 1;
                warn!(ctx, "no backbone route for a steered flow (bpf_fib_lookup gave {})", status);
            }
            None
        }
    }
}

/// The packet is no longer addressed to this host, so the kernel forwards it, and does what XDP
/// cannot: resolve a neighbour, segment, or encapsulate.
#[inline(always)]
fn leave_to_kernel() -> Option<u32> {
    count(Counter::Forwarded);
    Some(XDP_PASS)
}

#[inline(always)]
fn route(ctx: &XdpContext, ip: &Ip, alias: &Endpoint, arrived_on: u32) -> (u32, FibLookup) {
    // SAFETY: it is a C struct of integers.
    let mut route: FibLookup = unsafe { core::mem::zeroed() };
    route.ifindex = arrived_on;
    route.l4_protocol = ip.protocol;
    route.__bindgen_anon_1.tot_len = ip.len;
    if ip.v6 {
        route.family = AF_INET6;
        route.__bindgen_anon_3.ipv6_src = ip.source;
        route.__bindgen_anon_4.ipv6_dst = alias.address;
    } else {
        route.family = AF_INET;
        route.__bindgen_anon_3.ipv4_src = ip.source[3];
        route.__bindgen_anon_4.ipv4_dst = alias.address[3];
    }
    // SAFETY: the pointer and the length describe `route`.
    let status =
        unsafe { bpf_fib_lookup(ctx.ctx.cast(), &mut route, size_of::<FibLookup>() as i32, 0) };
    (status as u32, route)
}

/// VLAN tags mean nothing on the backbone. What is left of the header ends in the right type.
#[inline(always)]
fn strip_tags(ctx: &XdpContext, ip: &Ip) -> Option<()> {
    let tags_len = (ip.offset - ETHERNET_LEN) as i32;
    // SAFETY: no pointer into the packet is held.
    (tags_len == 0 || unsafe { bpf_xdp_adjust_head(ctx.ctx, tags_len) } == 0).then_some(())
}

#[inline(always)]
fn decrement_ttl(ctx: &XdpContext, ip: &Ip) -> Option<()> {
    let ttl = ip.ttl - 1;
    if ip.v6 {
        return ctx.store(ip.offset + 7, &ttl);
    }
    ctx.store(ip.offset + 8, &ttl)?;
    let half = |ttl: u8| u16::from_ne_bytes([ttl, 0]);
    adjust(ctx, ip.offset + IPV4_CHECKSUM, Change::default().half(half(ip.ttl), half(ttl)))
}

#[inline(always)]
fn adjust(ctx: &XdpContext, checksum_offset: u32, change: Change) -> Option<()> {
    ctx.store(checksum_offset, &change.apply(ctx.load(checksum_offset)?))
}
