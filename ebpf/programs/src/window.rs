//! Gives a restored socket a larger first congestion window. Only a program may set that for one socket.

use aya_ebpf::bindings::BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB;
use aya_ebpf::helpers::generated::{bpf_get_socket_cookie, bpf_setsockopt};
use aya_ebpf::programs::SockOpsContext;

use crate::state::{forget_window, wanted_window};

const SOL_TCP: i32 = 6;
const TCP_BPF_IW: i32 = 1001;

/// A connect in repair mode comes here after the kernel has set its own window, and before it sizes
/// the send buffer and starts congestion control.
#[inline(always)]
pub fn widen(ctx: &SockOpsContext) -> Option<()> {
    if ctx.op() != BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB {
        return None;
    }
    // SAFETY: the helper takes the context.
    let cookie = unsafe { bpf_get_socket_cookie(ctx.ops.cast()) };
    let mut segments = wanted_window(cookie)?;
    // SAFETY: the pointer and the length describe `segments`.
    let status = unsafe {
        bpf_setsockopt(ctx.ops.cast(), SOL_TCP, TCP_BPF_IW, (&raw mut segments).cast(), 4)
    };
    if status == 0 {
        forget_window(cookie);
    }
    Some(())
}
