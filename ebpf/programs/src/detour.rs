//! When a border withdraws an anycast address, its clients' packets arrive at other borders. Those
//! send them on to an alias of its own, and there they get their address back.

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, BPF_TCP_LISTEN, bpf_sock_tuple as Tuple};
use aya_ebpf::helpers::generated::{bpf_sk_release, bpf_skc_lookup_tcp, bpf_tcp_check_syncookie};
use aya_ebpf::programs::TcContext;

use crate::hook::Hook;
use crate::maps::{DETOURED, Endpoint};
use crate::packet::{Ip, Packet, SYN, TCP, Tcp};
use crate::route;
use crate::state::{count_at, detour, returned_to};

/// One that is not part of a handshake's first steps, and where it is addressed to.
#[inline(always)]
fn segment(ctx: &TcContext) -> Option<(Ip, Tcp, Endpoint)> {
    let ip = Ip::of_frame(ctx).filter(|ip| ip.protocol == TCP)?;
    let tcp = Packet::load::<Tcp>(ctx, ip.payload_offset).filter(|tcp| tcp.flags & SYN == 0)?;
    let destination = Endpoint::new(ip.destination, tcp.destination);
    Some((ip, tcp, destination))
}

/// At the border that is leaving.
#[inline(always)]
pub fn take_back(ctx: &TcContext) -> Option<()> {
    let (ip, _, alias) = segment(ctx)?;
    let service = returned_to(&alias)?;
    if route::arrival(ctx).is_public != 0 {
        return None;
    }
    ctx.readdress(&ip, alias.port, &service)
}

/// At any other. `None` passes the packet on untouched.
#[inline(always)]
pub fn send_on(ctx: &TcContext) -> Option<i32> {
    let (ip, tcp, service) = segment(ctx)?;
    let (alias, arrival) = (detour(&service)?, route::arrival(ctx));
    if is_known_here(ctx, &ip, &tcp) {
        return None;
    }
    let mut route = route::blank();
    let way = route::find(ctx, &ip, &alias, arrival, &mut route);
    count_at(DETOURED);
    let sent = ctx
        .readdress(&ip, service.port, &alias)
        .and_then(|()| route::follow(ctx, &ip, way, &route));
    Some(sent.unwrap_or(TcContext::DROP))
}

/// Whether it belongs to a socket here, or answers a SYN cookie of this host's.
#[inline(always)]
fn is_known_here(ctx: &TcContext, ip: &Ip, tcp: &Tcp) -> bool {
    let [port_a, port_b] = [tcp.source, tcp.destination].map(u16::to_ne_bytes);
    let ports = u32::from_ne_bytes([port_a[0], port_a[1], port_b[0], port_b[1]]);
    let ([a, b, c, d], [e, f, g, h]) = (ip.source, ip.destination);
    let (skb, namespace) = (ctx.skb.skb.cast(), i64::from(BPF_F_CURRENT_NETNS) as u64);
    // SAFETY: each array has the layout of its family's part of `Tuple`, which its length tells. The
    // socket is released on every path, and the headers are copies that are long enough for either family.
    unsafe {
        let socket = if ip.v6 {
            let mut tuple = [a, b, c, d, e, f, g, h, ports];
            bpf_skc_lookup_tcp(skb, tuple.as_mut_ptr().cast::<Tuple>(), 36, namespace, 0)
        } else {
            let mut tuple = [d, h, ports];
            bpf_skc_lookup_tcp(skb, tuple.as_mut_ptr().cast::<Tuple>(), 12, namespace, 0)
        };
        if socket.is_null() {
            return false;
        }
        let mut is_known = (*socket).state != BPF_TCP_LISTEN;
        if !is_known
            && let Some(mut network) = Packet::load::<[u32; 10]>(ctx, ip.offset)
            && let Some(mut transport) = Packet::load::<[u32; 5]>(ctx, ip.payload_offset)
        {
            is_known = bpf_tcp_check_syncookie(
                socket.cast(),
                network.as_mut_ptr().cast(),
                40,
                transport.as_mut_ptr().cast(),
                20,
            ) == 0;
        }
        bpf_sk_release(socket.cast());
        is_known
    }
}
