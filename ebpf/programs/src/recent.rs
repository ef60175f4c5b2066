//! Keeps a copy of what clients have lately sent on steered flows. While a connection moves, no
//! socket takes its packets, and the client would wait 200 ms or more to send one again. A reset
//! it would never send again.

use crate::hook::Hook;
use crate::maps::{FlowKey, MAX_KEPT_LEN, SegmentKey};
use crate::packet::{FIN, Ip, RST, Tcp};
use crate::state::{keep_segment, spare_segment};

/// It must come before the packet is rewritten.
#[inline(always)]
pub fn keep(ctx: &impl Hook, flow: &FlowKey, ip: &Ip, tcp: &Tcp) -> Option<()> {
    if !ip.has_data(tcp) && tcp.flags & (FIN | RST) == 0 {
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
    if unsafe { ctx.copy_out(ip.offset, copy.0.as_mut_ptr(), last as u32 + 1) } {
        keep_segment(&SegmentKey { flow: *flow, sequence: u32::from_be(tcp.seq) }, copy);
    }
    Some(())
}
