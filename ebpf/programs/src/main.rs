//! The programs of the datapath, and their maps.

#![no_std]
#![no_main]

mod checksum;
mod egress;
mod ingress;
#[path = "../../src/maps.rs"]
#[allow(dead_code, reason = "part of it serves only the proxy")]
mod maps;
mod packet;
mod recent;
mod state;
mod thinning;
mod window;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{classifier, sock_ops, xdp};
use aya_ebpf::programs::{SockOpsContext, TcContext, XdpContext};

/// `TC_ACT_UNSPEC`, which is also `TCX_NEXT`: other filters on the interface still run.
const TC_CONTINUE: i32 = -1;

#[xdp(frags)]
pub fn offramp_ingress(ctx: XdpContext) -> u32 {
    ingress::steer(&ctx).unwrap_or(XDP_PASS)
}

#[classifier]
pub fn offramp_egress(ctx: TcContext) -> i32 {
    egress::rewrite(&ctx).unwrap_or(TC_CONTINUE)
}

#[sock_ops]
pub fn offramp_window(ctx: SockOpsContext) -> u32 {
    window::widen(&ctx);
    1
}

/// The kernel offers `bpf_fib_lookup` only to programs with a GPL-compatible licence.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that can reach this loop.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
