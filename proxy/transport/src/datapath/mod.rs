//! The XDP and TC programs on the host's interfaces, and their maps.

mod aliases;
mod detours;
mod flows;
mod hooks;
mod pins;
mod programs;
mod recent;
mod tc;
mod view;
mod watch;
mod windows;
mod xdp;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use arc_swap::ArcSwap;
use aya::maps::{MapData, PerCpuArray};
use offramp_config::problem::chain;
use offramp_config::{Compiled, Config, Problem};
use offramp_ebpf::{Counter, DETOURED};
use parking_lot::Mutex;
use tracing::warn;

pub use aliases::{Aliases, alias_addresses};
pub use detours::Detours;
pub use flows::{Flow, Flows};
use hooks::Hooks;
use pins::Pins;
use programs::{map, program};
pub use recent::Recent;
pub use view::{Public, View};
use watch::Watched;
pub use windows::Windows;

use crate::Endpoints;
use crate::host::{Conntrack, Routes, Survey};

pub struct Datapath {
    pub flows: Arc<Flows>,
    pub aliases: Aliases,
    /// This border's aliases for its own clients, while it is leaving.
    pub returns: Aliases,
    pub detours: Detours,
    pub recent: Recent,
    /// `None` if moved connections start cold here.
    pub windows: Option<Windows>,
    pub conntrack: Conntrack,
    counters: PerCpuArray<MapData, u64>,
    watched: Arc<Watched>,
}

impl Drop for Datapath {
    /// A start that fails leaves nothing behind, unless an earlier process's downloads need it.
    fn drop(&mut self) {
        if self.flows.count() == 0 {
            self.detach();
        }
    }
}

impl Datapath {
    /// Attaches TC programs beside those of any other process. With `inherits`, it carries on the flows
    /// that an ended one has left. Must be called inside the runtime, which then carries the programs' log.
    pub fn attach(config: &Config, inherits: bool) -> Result<Self, Problem> {
        let pins = Some(Pins::of(config))
            .filter(|pins| inherits && pins.path(offramp_ebpf::FLOWS).exists());
        let mut ebpf = programs::load(pins.as_ref())?;
        programs::forward_log(&mut ebpf)?;
        let wanted_windows = map(&mut ebpf, offramp_ebpf::WINDOWS)?;
        let windows = Windows::attach(program(&mut ebpf, offramp_ebpf::WINDOW)?, wanted_windows);
        let windows = windows.inspect_err(|error| {
            warn!("moved connections start cold here, for want of a program on this process's cgroup (version 2): {}", chain(&**error))
        });
        let routes = Routes::open()
            .map_err(|error| Problem::new(format!("could not open netlink: {error}")))?;
        let datapath = Self {
            windows: windows.ok(),
            recent: Recent(map(&mut ebpf, offramp_ebpf::RECENT)?),
            flows: Arc::new(Flows::new(map(&mut ebpf, offramp_ebpf::FLOWS)?)),
            aliases: Aliases::new(map(&mut ebpf, offramp_ebpf::ALIASES)?),
            returns: Aliases::new(map(&mut ebpf, offramp_ebpf::RETURNS)?),
            detours: Detours(Mutex::new(map(&mut ebpf, offramp_ebpf::DETOURS)?)),
            counters: map(&mut ebpf, offramp_ebpf::COUNTERS)?,
            conntrack: Conntrack::open(),
            watched: Arc::new(Watched {
                hooks: Some(Hooks::new(ebpf, &config.node.name)?).into(),
                view: ArcSwap::default(),
                routes,
            }),
        };
        datapath.watched.update(config, |_| ());
        Ok(datapath)
    }

    /// Takes XDP and the pins, so that handed-off downloads outlive this process. It blocks.
    pub fn take_charge(&self, config: &Config) {
        let pins = config.steers().then(|| Pins::create(config)).flatten();
        let warn = |error| warn!("a restart will cut handed-off downloads: {}", chain(&error));
        let pins = pins
            .filter(|pins| self.flows.pin(&pins.vacate(offramp_ebpf::FLOWS)).map_err(warn).is_ok());
        if !config.steers() {
            let _ = detach(config);
        }
        self.watched.update(config, |hooks| hooks.take_charge(pins));
    }

    /// Leaves those to another process. TC goes on steering this one's flows. It blocks.
    pub fn step_aside(&self, config: &Config) {
        self.watched.update(config, Hooks::step_aside);
    }

    /// From now on the programs come and go with the host's interfaces.
    pub fn follow_host(&self, config: Arc<ArcSwap<Compiled>>) -> Result<(), Problem> {
        self.watched
            .follow(config)
            .map_err(|error| Problem::new(format!("could not watch the interfaces: {error}")))
    }

    /// While any probe is under way, TC steers on the loopback interface too. It blocks.
    pub fn count_probes(&self, config: &Config, change: isize) {
        self.watched
            .update(config, |hooks| hooks.probes = hooks.probes.saturating_add_signed(change));
    }

    pub fn is_pinned(&self) -> bool {
        self.watched.hooks.lock().as_ref().is_some_and(|hooks| hooks.pins.is_some())
    }

    /// Takes the programs off the interfaces.
    pub fn detach(&self) {
        self.watched.hooks.lock().take().iter_mut().for_each(Hooks::clear);
    }

    pub fn view(&self) -> Arc<View> {
        self.watched.view.load_full()
    }

    /// Whether a connection whose handshake has come by that interface can be steered.
    pub fn can_steer(&self, arrived_by: u32, Endpoints { client, service, .. }: Endpoints) -> bool {
        let view = self.watched.view.load();
        view.steers(arrived_by, client.is_ipv6()) && self.exits_publicly(service, client)
    }

    /// Why no connection of this family can be, if none can.
    pub fn cannot_steer(&self, v6: bool) -> Option<String> {
        let view = self.watched.view.load();
        let works = |public: &Public| view.steers(public.index, v6);
        let causes = view.problems.iter().map(|problem| problem.cause.as_str());
        (!view.public.iter().any(works)).then(|| Vec::from_iter(causes).join("; "))
    }

    /// Whether the packets that are steered to `alias` would arrive, and the answers leave by a public interface.
    pub fn can_answer(&self, alias: SocketAddr, client: SocketAddr) -> bool {
        (client.is_ipv6() || !self.watched.view.load().has_strict_rp_filter)
            && self.exits_publicly(alias, client)
    }

    fn exits_publicly(&self, from: SocketAddr, to: SocketAddr) -> bool {
        let is_hooked = |index: u32| self.watched.view.load().is_hooked(index);
        self.watched.routes.interface(from, to).is_ok_and(is_hooked)
    }

    pub fn reaches_by_backbone(&self, alias: IpAddr) -> bool {
        let view = self.watched.view.load();
        let route = self.watched.routes.matching(alias);
        route.is_ok_and(|route| route.interfaces.iter().all(|index| view.find(*index).is_none()))
    }

    /// The programs' packet counts, by name.
    pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let named = Counter::ALL.into_iter().map(|counter| {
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
            (name, counter as u32)
        });
        let read =
            |index: u32| self.counters.get(&index, 0).map_or(0, |each_cpu| each_cpu.iter().sum());
        named.chain([("detoured", DETOURED)]).map(move |(name, index)| (name, read(index)))
    }

    /// All that has left by the public interfaces, whoever has sent it.
    pub fn sent_bytes(&self) -> Option<u64> {
        let view = self.watched.view.load();
        // Unlike /sys, this is always of the node's own network namespace.
        let table = std::fs::read_to_string("/proc/self/net/dev").ok()?;
        let rows = table.lines().filter_map(|line| line.rsplit_once(':'));
        let public = rows
            .filter(|(listed, _)| view.public.iter().any(|public| public.name == listed.trim()));
        public.map(|(_, counters)| counters.split_whitespace().nth(8)?.parse::<u64>().ok()).sum()
    }
}

/// Attaches the TC programs for a moment, with no flow in their map. Returns what could not be done.
pub fn try_out(config: &Config, survey: &Survey) -> Result<Vec<Problem>, Problem> {
    Ok(Hooks::new(programs::load(None)?, &config.node.name)?.update(config, survey))
}

/// Removes the programs that a node has left for its next start. Returns whether there were any.
pub fn detach(config: &Config) -> io::Result<bool> {
    Ok(Pins::of(config).remove()? | tc::remove_orphans(&config.node.name)?)
}
