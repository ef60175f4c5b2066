//! The built programs, and the map types that they share with the proxy.
//! The sources are in `programs/`; `cargo xtask build-ebpf` rebuilds the object.

mod maps;

pub use maps::{
    Counter, DETOURED, Endpoint, Flow, FlowKey, Interface, MAX_ALIASES, MAX_FLOWS, MAX_INTERFACES,
    Segment, SegmentKey, Thinning,
};

/// How many visits a target takes. Each may need a flow while its connection is given back,
/// so that much of the map is kept for them.
pub const MAX_GUESTS: usize = MAX_FLOWS as usize / 4;
/// How many connections an entry steers.
pub const MAX_STEERED: usize = MAX_FLOWS as usize - MAX_GUESTS;

/// The ELF object, aligned for loading.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../offramp.bpf.o");

/// The XDP program, for the public interface of an entry.
pub const INGRESS: &str = "offramp_ingress";
/// The TC ingress program, for an entry's interfaces. It steers whatever XDP has not.
pub const STEER: &str = "offramp_steer";
/// The TC ingress program for the public interfaces of an anycast border. It must run after all that steer.
pub const DETOUR: &str = "offramp_detour";
/// The TC egress program, for the Ethernet interfaces of entries and targets.
pub const EGRESS: &str = "offramp_egress";
/// The same for their other interfaces, such as tunnels, whose packets have no link header.
pub const BARE_EGRESS: &str = "offramp_bare_egress";
/// The program for sockets, on the cgroup of entries and targets.
pub const WINDOW: &str = "offramp_window";
/// A socket's cookie, a `u64`, to the segments of its first window, a `u32`.
pub const WINDOWS: &str = "WINDOWS";
/// [`SegmentKey`] to [`Segment`], for the latest that were steered and had data.
pub const RECENT: &str = "RECENT";
/// [`FlowKey`] to [`Flow`].
pub const FLOWS: &str = "FLOWS";
/// An alias to the service address that it stands for, both as an [`Endpoint`].
pub const ALIASES: &str = "ALIASES";
/// An interface's index, a `u32`, to [`Interface`].
pub const INTERFACES: &str = "INTERFACES";
/// A service address to the alias at a border that is leaving, both as an [`Endpoint`].
pub const DETOURS: &str = "DETOURS";
/// The reverse, at that border.
pub const RETURNS: &str = "RETURNS";
/// A `u64` for each CPU and [`Counter`].
pub const COUNTERS: &str = "COUNTERS";

#[allow(unsafe_code)]
mod pod {
    // SAFETY: `repr(C)`, integers only, and no implicit padding.
    unsafe impl aya::Pod for super::Endpoint {}
    // SAFETY: as above.
    unsafe impl aya::Pod for super::FlowKey {}
    // SAFETY: as above.
    unsafe impl aya::Pod for super::Flow {}
    // SAFETY: as above.
    unsafe impl aya::Pod for super::SegmentKey {}
    // SAFETY: as above.
    unsafe impl aya::Pod for super::Segment {}
    // SAFETY: as above.
    unsafe impl aya::Pod for super::Interface {}

    const _: () = assert!(size_of::<super::FlowKey>() == 40 && size_of::<super::Flow>() == 60);
}
