//! The programs of the datapath, and their maps.

#![no_std]
#![no_main]

mod checksum;
mod detour;
mod egress;
mod hook;
mod ingress;
#[path = "../../src/maps.rs"]
#[allow(dead_code, reason = "part of it serves only the proxy")]
mod maps;
mod packet;
mod recent;
mod route;
mod state;
mod thinning;
mod window;

use aya_ebpf::macros::{classifier, sock_ops, xdp};
use aya_ebpf::programs::{SockOpsContext, TcContext, XdpContext};

use hook::Hook;
use packet::Ip;

#[xdp(frags)]
pub fn offramp_ingress(ctx: XdpContext) -> u32 {
    ingress::steer(&ctx).unwrap_or(XdpContext::PASS) as u32
}

#[classifier]
pub fn offramp_steer(ctx: TcContext) -> i32 {
    detour::take_back(&ctx);
    ingress::steer(&ctx).unwrap_or(TcContext::PASS)
}

#[classifier]
pub fn offramp_detour(ctx: TcContext) -> i32 {
    detour::send_on(&ctx).unwrap_or(TcContext::PASS)
}

#[classifier]
pub fn offramp_egress(ctx: TcContext) -> i32 {
    Ip::of_frame(&ctx).and_then(|ip| egress::rewrite(&ctx, &ip)).unwrap_or(TcContext::PASS)
}

#[classifier]
pub fn offramp_bare_egress(ctx: TcContext) -> i32 {
    Ip::bare(&ctx).and_then(|ip| egress::rewrite(&ctx, &ip)).unwrap_or(TcContext::PASS)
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
