//! What XDP and TC do differently with a packet that they steer.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{
    BPF_F_PSEUDO_HDR, BPF_F_RECOMPUTE_CSUM, TC_ACT_SHOT, bpf_fib_lookup as FibLookup,
    bpf_redir_neigh as NextHop,
};
use aya_ebpf::helpers::generated::{
    bpf_redirect, bpf_redirect_neigh, bpf_skb_load_bytes, bpf_skb_vlan_pop, bpf_xdp_adjust_head,
    bpf_xdp_load_bytes,
};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::checksum::Change;
use crate::maps::Endpoint;
use crate::packet::{ETHERNET_LEN, IPV4_CHECKSUM, Ip, Packet, TCP_CHECKSUM};

pub trait Hook: Packet + EbpfContext + Sized {
    const IS_XDP: bool;
    const PASS: i32;
    const DROP: i32;

    fn arrived_on(&self) -> u32;

    /// Whether GRO has made it of several segments, which leave one by one again.
    fn is_merged(&self) -> bool;

    /// # Safety
    ///
    /// `to` must have room for `len` bytes.
    unsafe fn copy_out(&self, offset: u32, to: *mut u8, len: u32) -> bool;

    /// Gives a TCP segment that is addressed to `port` another destination.
    fn readdress(&self, ip: &Ip, port: u16, to: &Endpoint) -> Option<()>;

    /// Sends it to the route's next hop. VLAN tags mean nothing there, and come off.
    fn redirect(&self, ip: &Ip, route: &FibLookup) -> Option<i32>;
}

/// Only for a checksum that is whole.
#[inline(always)]
pub fn adjust(packet: &impl Packet, checksum_offset: u32, change: Change) -> Option<()> {
    packet.store(checksum_offset, &change.apply(packet.load(checksum_offset)?))
}

/// It leaves the checksum of what the IP header carries as it is.
#[inline(always)]
pub fn set_destination(packet: &impl Packet, ip: &Ip, to: &Endpoint) -> Option<()> {
    if !ip.v6 {
        adjust(
            packet,
            ip.offset + IPV4_CHECKSUM,
            Change::default().address(&ip.destination, &to.address),
        )?;
    }
    ip.store_destination(packet, to)
}

impl Hook for XdpContext {
    const IS_XDP: bool = true;
    const PASS: i32 = XDP_PASS as i32;
    const DROP: i32 = XDP_DROP as i32;

    #[inline(always)]
    fn arrived_on(&self) -> u32 {
        self.ingress_ifindex() as u32
    }

    #[inline(always)]
    fn is_merged(&self) -> bool {
        false
    }

    #[inline(always)]
    unsafe fn copy_out(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller vouches for `to`.
        unsafe { bpf_xdp_load_bytes(self.ctx, offset, to.cast(), len) == 0 }
    }

    #[inline(always)]
    fn readdress(&self, ip: &Ip, port: u16, to: &Endpoint) -> Option<()> {
        let change = Change::default().address(&ip.destination, &to.address).half(port, to.port);
        adjust(self, ip.payload_offset + TCP_CHECKSUM, change)?;
        self.store(ip.payload_offset + 2, &to.port)?;
        set_destination(self, ip, to)
    }

    #[inline(always)]
    fn redirect(&self, ip: &Ip, route: &FibLookup) -> Option<i32> {
        // What is left of the header ends in the right type.
        let tags_len = (ip.offset - ETHERNET_LEN) as i32;
        // SAFETY: no pointer into the packet is held.
        if tags_len != 0 && unsafe { bpf_xdp_adjust_head(self.ctx, tags_len) } != 0 {
            return None;
        }
        self.store(0, &route.dmac)?;
        self.store(6, &route.smac)?;
        // SAFETY: the helper takes no pointers.
        Some(unsafe { bpf_redirect(route.ifindex, 0) } as i32)
    }
}

impl Hook for TcContext {
    const IS_XDP: bool = false;
    /// `TC_ACT_UNSPEC`, which is also `TCX_NEXT`: other filters on the interface still run.
    const PASS: i32 = -1;
    const DROP: i32 = TC_ACT_SHOT;

    #[inline(always)]
    fn arrived_on(&self) -> u32 {
        // SAFETY: the context is valid for this run.
        unsafe { (*self.skb.skb).ifindex }
    }

    #[inline(always)]
    fn is_merged(&self) -> bool {
        // SAFETY: as above.
        unsafe { (*self.skb.skb).gso_size != 0 }
    }

    #[inline(always)]
    unsafe fn copy_out(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller vouches for `to`.
        unsafe { bpf_skb_load_bytes(self.skb.skb.cast(), offset, to.cast(), len) == 0 }
    }

    /// After GRO the field has only the pseudo-header's sum. The kernel's helper knows which it has.
    #[inline(always)]
    fn readdress(&self, ip: &Ip, port: u16, to: &Endpoint) -> Option<()> {
        let change = u64::from(Change::default().address(&ip.destination, &to.address).folded());
        let checksum = (ip.payload_offset + TCP_CHECKSUM) as usize;
        self.l4_csum_replace(checksum, 0, change, BPF_F_PSEUDO_HDR.into()).ok()?;
        self.l4_csum_replace(checksum, port.into(), to.port.into(), 2).ok()?;
        Packet::store(self, ip.payload_offset + 2, &to.port)?;
        if !ip.v6 {
            return set_destination(self, ip, to);
        }
        // No header checksum cancels this change out of a sum that the device has made.
        self.store(ip.offset as usize + 24, &to.address, BPF_F_RECOMPUTE_CSUM.into()).ok()
    }

    /// The kernel resolves the neighbour, and no netfilter hook sees the packet.
    #[inline(always)]
    fn redirect(&self, _: &Ip, route: &FibLookup) -> Option<i32> {
        // SAFETY: no pointer into the packet is held, and `NextHop` is a C struct of integers, which
        // the pointer and the length describe.
        unsafe {
            if bpf_skb_vlan_pop(self.skb.skb) != 0 || bpf_skb_vlan_pop(self.skb.skb) != 0 {
                return None;
            }
            let mut next: NextHop = core::mem::zeroed();
            next.nh_family = route.family.into();
            next.__bindgen_anon_1.ipv6_nh = route.__bindgen_anon_4.ipv6_dst;
            Some(bpf_redirect_neigh(route.ifindex, &mut next, size_of::<NextHop>() as i32, 0) as i32)
        }
    }
}
