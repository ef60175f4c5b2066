//! Finds the way over the backbone to an alias, and sends a packet along it.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    BPF_FIB_LKUP_RET_UNSUPP_LWT, bpf_fib_lookup as FibLookup,
};
use aya_ebpf::helpers::generated::bpf_fib_lookup;

use crate::checksum::Change;
use crate::hook::{Hook, adjust};
use crate::maps::{Counter, Endpoint, Interface};
use crate::packet::{IPV4_CHECKSUM, Ip};
use crate::state::{count, interface};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Redirect,
    /// Only the kernel can: it must segment or encapsulate, or do for XDP what TC would.
    Forward,
    Nowhere,
}

/// One that the node has not described is taken for public.
#[inline(always)]
pub fn arrival(ctx: &impl Hook) -> Interface {
    let index = ctx.arrived_on();
    interface(index).unwrap_or(Interface { routes_as: index, is_public: 1, ..Interface::default() })
}

#[inline(always)]
pub fn blank() -> FibLookup {
    // SAFETY: it is a C struct of integers.
    unsafe { core::mem::zeroed() }
}

/// Fills in a `route` that is [`blank`].
#[inline(always)]
pub fn find<H: Hook>(
    ctx: &H,
    ip: &Ip,
    alias: &Endpoint,
    arrival: Interface,
    route: &mut FibLookup,
) -> Way {
    route.ifindex = arrival.routes_as;
    route.l4_protocol = ip.protocol;
    route.__bindgen_anon_1.tot_len = if ctx.is_merged() { 0 } else { ip.len };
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
    let status = unsafe { bpf_fib_lookup(ctx.as_ptr(), route, size_of::<FibLookup>() as i32, 0) };
    let is_resolved = match status as u32 {
        BPF_FIB_LKUP_RET_SUCCESS => true,
        BPF_FIB_LKUP_RET_NO_NEIGH => false,
        BPF_FIB_LKUP_RET_FRAG_NEEDED | BPF_FIB_LKUP_RET_UNSUPP_LWT => return Way::Forward,
        _ => return Way::Nowhere,
    };
    let exit = interface(route.ifindex).unwrap_or_default();
    // A default route would leak backbone addresses to the Internet.
    if exit.is_public != 0 || route.ifindex == arrival.routes_as {
        Way::Nowhere
    } else if H::IS_XDP && (!is_resolved || exit.drops_redirects != 0) {
        Way::Forward
    } else {
        Way::Redirect
    }
}

/// The packet must have been addressed to the alias. `None` drops it.
#[inline(always)]
pub fn follow<H: Hook>(ctx: &H, ip: &Ip, way: Way, route: &FibLookup) -> Option<i32> {
    match way {
        _ if ip.ttl <= 1 => None,
        Way::Redirect => {
            decrement_ttl(ctx, ip)?;
            count(Counter::Steered);
            ctx.redirect(ip, route)
        }
        Way::Forward => {
            count(Counter::Forwarded);
            Some(H::PASS)
        }
        Way::Nowhere => {
            count(Counter::Unroutable);
            None
        }
    }
}

#[inline(always)]
fn decrement_ttl(ctx: &impl Hook, ip: &Ip) -> Option<()> {
    let ttl = ip.ttl - 1;
    if ip.v6 {
        return ctx.store(ip.offset + 7, &ttl);
    }
    ctx.store(ip.offset + 8, &ttl)?;
    let half = |ttl: u8| u16::from_ne_bytes([ttl, 0]);
    adjust(ctx, ip.offset + IPV4_CHECKSUM, Change::default().half(half(ip.ttl), half(ttl)))
}
