//! Keeps redundant acknowledgements off the backbone.
//!
//! A client may acknowledge every segment, which costs up to 6% of the body. Acknowledgements are
//! cumulative, so one that closely follows another, in the middle of a body, says nothing that the
//! next will not. Anything else passes: SACKs, duplicates, window updates, a shrinking or small
//! window, ECN, data, and the acknowledgements at the body's end.

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;

use crate::maps::Thinning;
use crate::packet::{ACK, Ip, Tcp};

/// About a millisecond, in the unit of `passed_at`. After so long a pause the next one passes,
/// so a sender with a small window always hears something in each round trip.
const PAUSE: u32 = 1000;

/// Whether `a` comes before `b` among sequence numbers.
#[inline(always)]
fn before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

#[inline(always)]
pub fn is_redundant(state: &mut Thinning, ip: &Ip, tcp: &Tcp) -> bool {
    if tcp.flags & ACK == 0 {
        return false;
    }
    let (ack, window) = (u32::from_be(tcp.ack), u16::from_be(tcp.window));
    let advances = before(state.seen, ack);
    if advances {
        state.seen = ack;
    }
    if !before(state.seen, state.until) {
        state.stride = 0;
    }
    if state.stride == 0 {
        return false;
    }

    let header_len = u32::from(tcp.data_offset >> 4) * 4;
    let is_plain = tcp.flags == ACK
        && header_len == state.plain_header_len
        && u32::from(ip.len) == ip.payload_offset - ip.offset + header_len;
    // SAFETY: the helper takes no arguments.
    let now = (unsafe { bpf_ktime_get_ns() } >> 10) as u32;
    let follows_closely = now.wrapping_sub(state.passed_at) < PAUSE;
    if before(ack, state.passed) {
        // It was overtaken on its way here, and the target's stack would ignore it.
        if follows_closely {
            return is_plain;
        }
        // Or the one that passed was forged or damaged, and must not silence the true ones.
        state.seen = ack;
    }
    let is_redundant = is_plain
        && advances
        && ack.wrapping_sub(state.passed) <= state.stride
        && follows_closely
        && window >= state.passed_window
        && state.passed_window >= state.min_window;
    if !is_redundant {
        state.passed = ack;
        state.passed_window = window;
        // What follows a sign of loss passes too: it ends the recovery.
        state.passed_at = if is_plain { now } else { now.wrapping_sub(PAUSE) };
    }
    is_redundant
}
