//! Loads the XDP and TC programs onto the public interface, and keeps their maps.

mod aliases;
mod attach;
mod flows;
mod pins;
mod preflight;
mod recent;
mod routes;
mod windows;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use aya::maps::{Map, MapData, PerCpuArray};
use aya::programs::links::FdLink;
use aya::programs::{Program, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use offramp_ebpf::Counter;
use tracing::warn;

pub use aliases::{Aliases, alias_addresses};
use attach::Hook;
pub use flows::{Flow, Flows};
pub use pins::Pins;
pub use preflight::{Host, inspect};
pub use recent::Recent;
use routes::Routes;
pub use windows::Windows;

use crate::sys;
use offramp_config::Problem;
use offramp_config::problem::chain;
use offramp_config::{Config, XdpMode};

const PLAIN_CACHE: &str = "set forwarding.mode = \"off\" to run as a plain cache";

pub struct Datapath {
    pub flows: Arc<Flows>,
    pub aliases: Aliases,
    pub recent: Recent,
    /// `None` if moved connections start cold here.
    pub windows: Option<Windows>,
    /// The mode that XDP got. An agent steers nothing, so it has none.
    pub xdp_mode: Option<XdpMode>,
    pub public_index: u32,
    routes: Routes,
    counters: PerCpuArray<MapData, u64>,
    pins: Option<Pins>,
    /// The programs stay attached for as long as these live, or are pinned.
    _programs: (Ebpf, [Option<FdLink>; 2]),
}

impl Drop for Datapath {
    /// A start that fails leaves nothing behind, unless an earlier process's downloads need it.
    fn drop(&mut self) {
        if self.flows.count() == 0 {
            self.unpin();
        }
    }
}

impl Datapath {
    /// Must be called inside the runtime, which then carries the programs' log.
    pub fn attach(config: &Config, host: Host) -> Result<Self, Problem> {
        let Host { public_name: interface, public_index, routes, .. } = host;
        let pins = config.steers().then(|| Pins::create(config)).flatten();
        let mut ebpf = load(pins.as_ref())?;
        forward_log(&mut ebpf)?;
        let hook = Hook { interface: &interface, index: public_index, pins: pins.as_ref() };
        hook.clear(config.node.xdp_mode);
        let mut attach = || {
            let xdp = config
                .steers()
                .then(|| {
                    hook.attach_xdp(
                        program(&mut ebpf, offramp_ebpf::INGRESS)?,
                        config.node.xdp_mode,
                    )
                })
                .transpose()?;
            Ok::<_, Problem>((xdp, hook.attach_tc(program(&mut ebpf, offramp_ebpf::EGRESS)?)?))
        };
        let (xdp, tc_link) = attach().inspect_err(|_| drop(pins.as_ref().map(Pins::remove)))?;
        let (xdp_mode, xdp_link) = xdp.unzip();
        let wanted_windows = map(&mut ebpf, offramp_ebpf::WINDOWS)?;
        let windows = Windows::attach(program(&mut ebpf, offramp_ebpf::WINDOW)?, wanted_windows);
        let windows = windows.inspect_err(|error| {
            warn!("moved connections start cold here, for want of a program on this process's cgroup (version 2): {}", chain(&**error))
        });
        Ok(Self {
            xdp_mode,
            windows: windows.ok(),
            recent: Recent(map(&mut ebpf, offramp_ebpf::RECENT)?),
            flows: Arc::new(Flows::new(map(&mut ebpf, offramp_ebpf::FLOWS)?)),
            aliases: Aliases::new(map(&mut ebpf, offramp_ebpf::ALIASES)?),
            counters: map(&mut ebpf, offramp_ebpf::COUNTERS)?,
            public_index,
            routes,
            pins,
            _programs: (ebpf, [xdp_link.flatten(), tc_link]),
        })
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.is_some()
    }

    /// From now on the programs go when this process does.
    pub fn unpin(&self) {
        let _ = self.pins.as_ref().map(Pins::remove);
    }

    /// Whether packets from `source` to `client` leave by the public interface.
    pub fn exits_publicly(&self, source: IpAddr, client: IpAddr) -> bool {
        self.routes.interface(client, Some(source)).is_ok_and(|index| index == self.public_index)
    }

    pub fn reaches_by_backbone(&self, alias: IpAddr) -> bool {
        self.routes.interface(alias, None).is_ok_and(|index| index != self.public_index)
    }

    /// The programs' packet counts, by name.
    pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Counter::ALL.into_iter().map(|counter| {
            let name = match counter {
                Counter::Steered => "steered",
                Counter::Forwarded => "forwarded",
                Counter::Unroutable => "unroutable",
                Counter::Icmp => "icmp",
                Counter::Replaced => "replaced",
                Counter::Muted => "muted",
                Counter::Rewritten => "rewritten",
                Counter::StrayReset => "stray_reset",
                Counter::Thinned => "thinned",
            };
            (
                name,
                self.counters.get(&(counter as u32), 0).map_or(0, |each_cpu| each_cpu.iter().sum()),
            )
        })
    }
}

/// Puts both programs through the kernel's verifier, without attaching them.
pub fn load(pins: Option<&Pins>) -> Result<Ebpf, Problem> {
    let mut loader = EbpfLoader::new();
    if let Some(pins) = pins {
        loader.map_pin_path(offramp_ebpf::FLOWS, pins.path(offramp_ebpf::FLOWS));
    }
    let mut ebpf = loader.load(offramp_ebpf::OBJECT).map_err(|error| unloadable(&error))?;
    program::<Xdp>(&mut ebpf, offramp_ebpf::INGRESS)?.load().map_err(|error| unloadable(&error))?;
    program::<SchedClassifier>(&mut ebpf, offramp_ebpf::EGRESS)?
        .load()
        .map_err(|error| unloadable(&error))?;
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
        "handoff needs Linux 6.6 or later, and CAP_BPF outside any user namespace; {PLAIN_CACHE}"
    ))
}

fn program<'a, T>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut T, Problem>
where
    &'a mut T: TryFrom<&'a mut Program>,
{
    let program = ebpf.program_mut(name).and_then(|program| program.try_into().ok());
    program.ok_or_else(|| Problem::new(format!("the eBPF object has no program {name}")))
}

fn map<T: TryFrom<Map>>(ebpf: &mut Ebpf, name: &str) -> Result<T, Problem> {
    let map = ebpf.take_map(name).and_then(|map| map.try_into().ok());
    map.ok_or_else(|| Problem::new(format!("the eBPF object has no map {name} of the right shape")))
}

fn forward_log(ebpf: &mut Ebpf) -> Result<(), Problem> {
    let mut logger = aya_log::EbpfLogger::init(ebpf).map_err(|error| unloadable(&error))?;
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            logger.flush();
        }
    });
    Ok(())
}
