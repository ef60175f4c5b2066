//! Loads the eBPF object, and finds its programs and maps.

use std::time::Duration;

use aya::maps::Map;
use aya::programs::{Program, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use offramp_config::Problem;
use offramp_config::problem::chain;

use super::Pins;
use super::tc::Job;
use crate::host::PLAIN_CACHE;
use crate::sys;

/// Puts the programs through the kernel's verifier. With `pins`, they use the flow map that is there.
pub fn load(pins: Option<&Pins>) -> Result<Ebpf, Problem> {
    let mut loader = EbpfLoader::new();
    if let Some(pins) = pins {
        loader.map_pin_path(offramp_ebpf::FLOWS, pins.path(offramp_ebpf::FLOWS));
    }
    let mut ebpf = loader.load(offramp_ebpf::OBJECT).map_err(|error| unloadable(&error))?;
    program::<Xdp>(&mut ebpf, offramp_ebpf::INGRESS)?.load().map_err(|error| unloadable(&error))?;
    for job in Job::ALL {
        let program = program::<SchedClassifier>(&mut ebpf, job.program())?;
        program.load().map_err(|error| unloadable(&error))?;
    }
    // aya has parsed the kernel's BTF, and freed it: some 15 MB.
    sys::release_free_memory();
    Ok(ebpf)
}

fn unloadable(error: &(dyn std::error::Error + 'static)) -> Problem {
    // A verifier's log runs to thousands of lines, and its verdict is at the end.
    let error = chain(error);
    let lines: Vec<&str> = error.lines().collect();
    let error = lines[lines.len().saturating_sub(6)..].join("\n");
    Problem::new(format!("could not load the eBPF programs: {error}")).help(format!(
        "handoff needs Linux 6.1 or later, and CAP_BPF outside any user namespace; {PLAIN_CACHE}"
    ))
}

pub fn program<'a, T>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut T, Problem>
where
    &'a mut T: TryFrom<&'a mut Program>,
{
    let program = ebpf.program_mut(name).and_then(|program| program.try_into().ok());
    program.ok_or_else(|| Problem::new(format!("the eBPF object has no program {name}")))
}

pub fn map<T: TryFrom<Map>>(ebpf: &mut Ebpf, name: &str) -> Result<T, Problem> {
    let map = ebpf.take_map(name).and_then(|map| map.try_into().ok());
    map.ok_or_else(|| Problem::new(format!("the eBPF object has no map {name} of the right shape")))
}

/// Must be called inside the runtime.
pub fn forward_log(ebpf: &mut Ebpf) -> Result<(), Problem> {
    let mut logger = aya_log::EbpfLogger::init(ebpf).map_err(|error| unloadable(&error))?;
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            logger.flush();
        }
    });
    Ok(())
}
