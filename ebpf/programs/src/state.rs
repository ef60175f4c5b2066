//! The maps, behind safe functions.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, LruHashMap, PerCpuArray};

use crate::maps::{
    Counter, DETOURED, Endpoint, Flow, FlowKey, Interface, MAX_ALIASES, MAX_FLOWS, MAX_INTERFACES,
    Segment, SegmentKey,
};

#[map]
static FLOWS: HashMap<FlowKey, Flow> = HashMap::with_max_entries(MAX_FLOWS, BPF_F_NO_PREALLOC);
#[map]
static ALIASES: HashMap<Endpoint, Endpoint> = HashMap::with_max_entries(MAX_ALIASES, 0);
#[map]
static DETOURS: HashMap<Endpoint, Endpoint> =
    HashMap::with_max_entries(MAX_ALIASES, BPF_F_NO_PREALLOC);
#[map]
static RETURNS: HashMap<Endpoint, Endpoint> =
    HashMap::with_max_entries(MAX_ALIASES, BPF_F_NO_PREALLOC);
#[map]
static INTERFACES: HashMap<u32, Interface> =
    HashMap::with_max_entries(MAX_INTERFACES, BPF_F_NO_PREALLOC);
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(DETOURED + 1, 0);
#[map]
static RECENT: LruHashMap<SegmentKey, Segment> = LruHashMap::with_max_entries(4096, 0);
/// A segment does not fit on the stack.
#[map]
static SPARE: PerCpuArray<Segment> = PerCpuArray::with_max_entries(1, 0);
/// An entry lasts for one system call.
#[map]
static WINDOWS: HashMap<u64, u32> = HashMap::with_max_entries(1024, 0);

#[inline(always)]
pub fn flow(key: &FlowKey) -> Option<&'static mut Flow> {
    // SAFETY: RCU keeps the memory for this run. Another CPU can race only on plain integers.
    FLOWS.get_ptr_mut(key).map(|flow| unsafe { &mut *flow })
}

#[inline(always)]
pub fn end_flow(key: &FlowKey) {
    // It fails only if the proxy removed the flow first.
    let _ = FLOWS.remove(key);
}

/// The service address that `alias` stands for.
#[inline(always)]
pub fn service(alias: &Endpoint) -> Option<Endpoint> {
    // SAFETY: the value is copied at once, and is never changed after it is inserted.
    unsafe { ALIASES.get(alias) }.copied()
}

#[inline(always)]
pub fn forget_alias(alias: &Endpoint) {
    // It is in only one of them.
    let _ = (ALIASES.remove(alias), RETURNS.remove(alias));
}

/// Where the packets go that are for `service`, and for no connection of this node's.
#[inline(always)]
pub fn detour(service: &Endpoint) -> Option<Endpoint> {
    // SAFETY: the value is copied at once, and is replaced but never changed.
    unsafe { DETOURS.get(service) }.copied()
}

/// The service address of this node's own that `alias` stands for.
#[inline(always)]
pub fn returned_to(alias: &Endpoint) -> Option<Endpoint> {
    // SAFETY: as above.
    unsafe { RETURNS.get(alias) }.copied()
}

#[inline(always)]
pub fn interface(index: u32) -> Option<Interface> {
    // SAFETY: as above.
    unsafe { INTERFACES.get(index) }.copied()
}

#[inline(always)]
pub fn count(counter: Counter) {
    count_at(counter as u32);
}

#[inline(always)]
pub fn count_at(index: u32) {
    if let Some(value) = COUNTERS.get_ptr_mut(index) {
        // SAFETY: the slot belongs to this CPU.
        unsafe { *value += 1 };
    }
}

#[inline(always)]
pub fn spare_segment() -> Option<&'static mut Segment> {
    // SAFETY: the slot belongs to this CPU.
    SPARE.get_ptr_mut(0).map(|segment| unsafe { &mut *segment })
}

#[inline(always)]
pub fn keep_segment(key: &SegmentKey, segment: &Segment) {
    // Without the copy, a segment that is lost is still sent again by the client.
    let _ = RECENT.insert(key, segment, 0);
}

#[inline(always)]
pub fn wanted_window(cookie: u64) -> Option<u32> {
    // SAFETY: the value is copied at once, and is never changed after it is inserted.
    unsafe { WINDOWS.get(cookie) }.copied()
}

#[inline(always)]
pub fn forget_window(cookie: u64) {
    let _ = WINDOWS.remove(cookie);
}
