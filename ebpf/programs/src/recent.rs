//! Keeps a copy of what clients have lately sent on steered flows. While a connection moves, no
//! socket takes its packets, and the client would wait 200 ms or more to send one again.

use aya_ebpf::helpers::generated::bpf_xdp_load_bytes;
use aya_ebpf::programs::XdpContext;

use crate::maps::{FlowKey, MAX_KEPT_LEN, SegmentKey};
use crate::packet::{FIN, Ip, Tcp};
use crate::state::{keep_segment, spare_segment};

/// It must come before the packet is rewritten.
#[inline(always)]
pub fn keep(ctx: &XdpContext, flow: &FlowKey, ip: &Ip, tcp: &Tcp) -> Option<()> {
    let headers_len = ip.payload_offset - ip.offset + u32::from(tcp.data_offset >> 4) * 4;
    if u32::from(ip.len) <= headers_len && tcp.flags & FIN == 0 {
        return None;
    }
    let copy = spare_segment()?;
    // The verifier needs both bounds on the very register that the helper gets.
    // SAFETY: the pointer is to a field of a local.
    let last = u64::from(unsafe { core::ptr::read_volatile(&ip.len) }).wrapping_sub(1);
    // SAFETY: the pointer is to a local.
    let last = unsafe { core::ptr::read_volatile(&last) };
    if last >= MAX_KEPT_LEN as u64 {
        return None;
    }
    // SAFETY: `copy` has room for that many bytes.
    let status = unsafe {
        bpf_xdp_load_bytes(ctx.ctx, ip.offset, copy.0.as_mut_ptr().cast(), last as u32 + 1)
    };
    if status == 0 {
        keep_segment(&SegmentKey { flow: *flow, sequence: u32::from_be(tcp.seq) }, copy);
    }
    Some(())
}
