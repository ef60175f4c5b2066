//! The maps, behind safe functions.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, PerCpuArray};

use crate::maps::{Counter, Endpoint, Flow, FlowKey, MAX_ALIASES, MAX_FLOWS};

#[map]
static FLOWS: HashMap<FlowKey, Flow> = HashMap::with_max_entries(MAX_FLOWS, BPF_F_NO_PREALLOC);
#[map]
static ALIASES: HashMap<Endpoint, Endpoint> = HashMap::with_max_entries(MAX_ALIASES, 0);
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Counter::ALL.len() as u32, 0);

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
pub fn count(counter: Counter) {
    if let Some(value) = COUNTERS.get_ptr_mut(counter as u32) {
        // SAFETY: the slot belongs to this CPU.
        unsafe { *value += 1 };
    }
}
