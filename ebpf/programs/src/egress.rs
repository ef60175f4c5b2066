//! TC on the way out: silences connections that this node has given away, and gives those that it
//! has taken over their service address back. `None` lets the packet go on.

use aya_ebpf::bindings::{BPF_F_PSEUDO_HDR, TC_ACT_SHOT};
use aya_ebpf::programs::TcContext;

use crate::checksum::Change;
use crate::maps::{Counter, Endpoint, FlowKey};
use crate::packet::{ACK, IPV4_CHECKSUM, Ip, Packet, RST, SYN, TCP, TCP_CHECKSUM, Tcp};
use crate::state::{count, flow, forget_alias, returned_to, service};

#[inline(always)]
pub fn rewrite(ctx: &TcContext, ip: &Ip) -> Option<i32> {
    if ip.protocol != TCP {
        return None;
    }
    let tcp: Tcp = Packet::load(ctx, ip.payload_offset)?;
    let key = FlowKey {
        client: Endpoint::new(ip.destination, tcp.destination),
        local: Endpoint::new(ip.source, tcp.source),
    };

    if let Some(flow) = flow(&key) {
        if tcp.flags & (SYN | ACK) != SYN | ACK {
            return drop_as(Counter::Muted);
        }
        flow.handshake_ack = u32::from_be(tcp.seq).wrapping_add(1).to_be();
        flow.handshaking = 1;
        return None;
    }

    // No handshake starts at an alias. The process that had this port is gone, and another has it now.
    if tcp.flags & SYN != 0 {
        if service(&key.local).or_else(|| returned_to(&key.local)).is_some() {
            forget_alias(&key.local);
        }
        return None;
    }
    let service = service(&key.local)?;
    // A segment that finds no socket draws a RST without ACK (RFC 9293, 3.10.7.1).
    // A socket that aborts sets ACK, and that one must reach the client.
    if tcp.flags & (RST | ACK) == RST {
        return drop_as(Counter::StrayReset);
    }
    if set_source(ctx, ip, &key.local, &service).is_none() {
        return Some(TC_ACT_SHOT);
    }
    count(Counter::Rewritten);
    None
}

#[inline(always)]
fn drop_as(counter: Counter) -> Option<i32> {
    count(counter);
    Some(TC_ACT_SHOT)
}

/// The TCP checksum may be left to the device, so only the kernel's helper can adjust it.
#[inline(always)]
fn set_source(ctx: &TcContext, ip: &Ip, from: &Endpoint, to: &Endpoint) -> Option<()> {
    let change = u64::from(Change::default().address(&from.address, &to.address).folded());
    let checksum = (ip.payload_offset + TCP_CHECKSUM) as usize;
    ctx.l4_csum_replace(checksum, 0, change, BPF_F_PSEUDO_HDR.into()).ok()?;
    ctx.l4_csum_replace(checksum, from.port.into(), to.port.into(), 2).ok()?;
    if !ip.v6 {
        ctx.l3_csum_replace((ip.offset + IPV4_CHECKSUM) as usize, 0, change, 0).ok()?;
    }
    ip.store_source(ctx, to)?;
    Packet::store(ctx, ip.payload_offset, &to.port)
}
