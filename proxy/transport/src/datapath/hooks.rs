//! Keeps the programs on the interfaces that need them, and tells them which those are.

use std::collections::{BTreeMap, BTreeSet};

use aya::Ebpf;
use aya::maps::{HashMap, MapData};
use offramp_config::problem::{chain, warn_rarely};
use offramp_config::{Config, Problem, XdpMode};
use offramp_ebpf::Interface;
use tracing::{info, warn};

use super::programs::{map, program};
use super::tc::{self, Job, Owner};
use super::{Pins, xdp};
use crate::host::{Framing, LOOPBACK, Link, PLAIN_CACHE, Survey};

pub struct Hooks {
    ebpf: Ebpf,
    owner: Owner,
    /// The process in charge has XDP and the pins too. Any other has only TC programs, beside that
    /// one's, and leaves nothing behind.
    is_in_charge: bool,
    /// Only the process in charge has them.
    pub pins: Option<Pins>,
    /// How many probes are under way. Their packets come by the loopback interface.
    pub probes: usize,
    tc: BTreeMap<(u32, Job), tc::Attached>,
    xdp: BTreeMap<u32, xdp::Attached>,
    /// The interfaces that have refused XDP, and are not asked again.
    without_xdp: BTreeSet<u32>,
    interfaces: HashMap<MapData, u32, Interface>,
    described: BTreeMap<u32, Interface>,
}

impl Hooks {
    pub fn new(mut ebpf: Ebpf, node: &str) -> Result<Self, Problem> {
        Ok(Self {
            interfaces: map(&mut ebpf, offramp_ebpf::INTERFACES)?,
            ebpf,
            owner: Owner::new(node)
                .map_err(|error| Problem::new(format!("could not make a local socket: {error}")))?,
            is_in_charge: false,
            pins: None,
            probes: 0,
            tc: BTreeMap::new(),
            xdp: BTreeMap::new(),
            without_xdp: BTreeSet::new(),
            described: BTreeMap::new(),
        })
    }

    /// XDP comes with the next update, and then whatever ended processes have left goes.
    pub fn take_charge(&mut self, pins: Option<Pins>) {
        (self.is_in_charge, self.pins) = (true, pins);
        for ((index, job), attached) in &mut self.tc {
            pin(self.pins.as_ref(), &job.pin(*index), attached);
        }
    }

    /// The pins stay, for the process that takes charge.
    pub fn step_aside(&mut self) {
        (self.is_in_charge, self.pins) = (false, None);
        self.xdp.clear();
    }

    /// Takes the programs off for good, also those that are pinned.
    pub fn clear(&mut self) {
        let _ = self.pins.as_ref().map(Pins::remove);
        self.step_aside();
        self.tc.clear();
    }

    pub fn has(&self, index: u32, job: Job) -> bool {
        self.tc.contains_key(&(index, job))
    }

    pub fn xdp_mode(&self, index: u32) -> Option<XdpMode> {
        self.xdp.get(&index).map(|attached| attached.mode)
    }

    /// Returns what could not be done.
    pub fn update(&mut self, config: &Config, survey: &Survey) -> Vec<Problem> {
        let mut problems = Vec::new();
        let jobs_of = |link| self.jobs(config, survey, link).map(move |job| (link, job));
        let wanted = Vec::from_iter(survey.links.iter().flat_map(jobs_of));
        // A connection that is under way needs its programs wherever its route has gone.
        let exists = |index: u32| survey.links.iter().any(|link| link.index == index);
        self.tc.retain(|key, attached| {
            let is_wanted = wanted.iter().any(|(link, job)| (link.index, *job) == *key);
            (is_wanted || (exists(key.0) && key.0 != LOOPBACK && key.1 != Job::Detour))
                && attached.is_there()
        });
        self.xdp.retain(|index, _| survey.public.contains(index));
        self.describe(survey);
        for (link, job) in wanted {
            if !self.has(link.index, job) {
                problems.extend(self.attach(link, job).err());
            }
        }
        self.describe(survey);
        if self.is_in_charge {
            let wanted = config.node.xdp_mode;
            if wanted != XdpMode::Off && config.steers() {
                survey.among(&survey.public).for_each(|link| self.attach_xdp(wanted, link, survey));
            }
            self.describe(survey);
            self.remove_leftovers();
        }
        problems
    }

    /// An alias must not leave as a source by any way, and a client's packets may come by any.
    fn jobs(
        &self,
        config: &Config,
        survey: &Survey,
        link: &Link,
    ) -> impl Iterator<Item = Job> + use<> {
        let is_public = survey.public.contains(&link.index);
        let is_routed =
            is_public || survey.backbone.contains(&link.index) || !link.addresses.is_empty();
        let (sends, steers) = match link.framing {
            Framing::Ethernet => (is_routed || link.master.is_none(), is_routed),
            Framing::Loopback => (is_public, is_public || self.probes > 0),
            Framing::Bare | Framing::Other => (false, false),
        };
        let steers = steers && config.steers();
        let jobs = [
            (Job::Egress, sends),
            (Job::BareEgress, link.framing == Framing::Bare),
            (Job::Steer, steers),
            (Job::Detour, steers && is_public && config.announce.is_some() && self.is_in_charge),
        ];
        jobs.into_iter().filter_map(|(job, is_wanted)| is_wanted.then_some(job))
    }

    fn attach(&mut self, link: &Link, job: Job) -> Result<(), Problem> {
        let mut attached = self.owner.attach(program(&mut self.ebpf, job.program())?, job, link).map_err(|error| {
            Problem::new(format!("could not attach TC to {}: {}", link.name, chain(&*error)))
                .help(format!("before Linux 6.6 it takes the modules sch_ingress and cls_bpf; {PLAIN_CACHE}"))
        })?;
        // A detour must end with the process that has made it.
        pin(self.pins.as_ref().filter(|_| job != Job::Detour), &job.pin(link.index), &mut attached);
        self.tc.insert((link.index, job), attached);
        Ok(())
    }

    fn attach_xdp(&mut self, wanted: XdpMode, link: &Link, survey: &Survey) {
        if self.xdp.contains_key(&link.index) || self.without_xdp.contains(&link.index) {
            return;
        }
        let Ok(program) = program(&mut self.ebpf, offramp_ebpf::INGRESS) else { return };
        let (name, pins) = (&link.name, self.pins.as_ref());
        let attached = match pins.and_then(|pins| xdp::replace(program, wanted, link, pins)) {
            Some(attached) => Ok(attached),
            None => match xdp::choose(wanted, link, survey) {
                Some(mode) => xdp::attach(program, mode, link, pins),
                None => return,
            },
        };
        match attached {
            Ok(attached) => {
                info!("XDP is attached to {name} in {} mode", xdp::name(attached.mode));
                self.xdp.insert(link.index, attached);
            }
            Err(error) => {
                warn!("TC steers on {name}, since XDP could not be attached: {}", chain(&*error));
                self.without_xdp.insert(link.index);
            }
        }
    }

    fn describe(&mut self, survey: &Survey) {
        let describe = |link: &Link| {
            let mut indices = [link.index].into_iter().chain(link.master);
            let public = indices.find(|index| survey.public.contains(index));
            let routes_as = public.or(survey.public.first().copied()).unwrap_or(link.index);
            let interface = Interface {
                routes_as,
                is_public: public.is_some().into(),
                drops_redirects: (!link.takes_redirects()).into(),
                has_tc: self.has(routes_as, Job::Steer).into(),
                is_after_gro: (self.xdp_mode(routes_as) != Some(XdpMode::Native)).into(),
            };
            (link.index, interface)
        };
        let described = BTreeMap::from_iter(survey.links.iter().map(describe));
        for index in self.described.keys().filter(|index| !described.contains_key(index)) {
            let _ = self.interfaces.remove(index);
        }
        for (index, interface) in &described {
            if self.described.get(index) != Some(interface)
                && let Err(error) = self.interfaces.insert(index, interface, 0)
            {
                let error = chain(&error);
                warn_rarely(format!("could not tell the programs of an interface: {error}"));
            }
        }
        self.described = described;
    }

    fn remove_leftovers(&self) {
        let tc = self.tc.keys().map(|(index, job)| job.pin(*index));
        let xdp = self.xdp.iter().map(|(index, attached)| xdp::pin(attached.mode, *index));
        let kept = Vec::from_iter(tc.chain(xdp).chain([offramp_ebpf::FLOWS.into()]));
        self.pins.iter().for_each(|pins| pins.keep_only(&kept));
        if self.tc.values().any(|attached| matches!(attached, tc::Attached::Filter(..)))
            && let Err(error) = self.owner.remove_orphans()
        {
            warn_rarely(format!("could not remove an earlier process's filters: {error}"));
        }
    }
}

/// A link that is lost by this is attached again with the next update.
fn pin(pins: Option<&Pins>, name: &str, attached: &mut tc::Attached) {
    if let (Some(pins), tc::Attached::Link(link)) = (pins, attached) {
        let warn = |error| warn_rarely(format!("could not pin {name}: {}", chain(&error)));
        *link = link.take().and_then(|link| pins.pin(name, link).map_err(warn).ok());
    }
}
