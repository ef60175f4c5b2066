//! What the datapath can do on the host as it is now.

use std::collections::BTreeSet;
use std::net::IpAddr;

use offramp_config::{Config, Problem, XdpMode};
use serde::Serialize;
use tracing::{info, warn};

use super::hooks::Hooks;
use super::tc::Job;
use super::xdp;
use crate::host::{Link, Survey};

#[derive(Default)]
pub struct View {
    pub public: Vec<Public>,
    /// What stands in the way of handoffs.
    pub problems: Vec<Problem>,
    /// The backbone's MTU, if a client could send packets that are too large for it.
    pub narrower_backbone: Option<u32>,
    pub(super) has_strict_rp_filter: bool,
    pub(super) not_forwarding: BTreeSet<(u32, bool)>,
}

/// Its fields are public as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Public {
    pub name: String,
    /// `native` or `generic` for XDP, or `tc`. An agent steers nothing.
    pub steering: Option<&'static str>,
    #[serde(skip)]
    pub index: u32,
    #[serde(skip)]
    pub addresses: Vec<IpAddr>,
    #[serde(skip)]
    pub xdp_mode: Option<XdpMode>,
    /// It has the programs that the node needs on it.
    #[serde(skip)]
    pub(super) is_hooked: bool,
}

impl View {
    pub(super) fn of(
        config: &Config,
        survey: Survey,
        hooks: &Hooks,
        unattached: Vec<Problem>,
    ) -> Self {
        let describe = |link: &Link| {
            let (index, xdp_mode) = (link.index, hooks.xdp_mode(link.index));
            let steers = hooks.has(index, Job::Steer);
            Public {
                name: link.name.clone(),
                steering: xdp_mode.map(xdp::name).or(steers.then_some("tc")),
                index,
                addresses: link.addresses.iter().map(|(address, _)| *address).collect(),
                xdp_mode,
                is_hooked: hooks.has(index, Job::Egress) && (steers || !config.steers()),
            }
        };
        Self {
            public: survey.among(&survey.public).map(describe).collect(),
            narrower_backbone: survey.narrower_backbone(),
            has_strict_rp_filter: survey.has_strict_rp_filter,
            not_forwarding: survey.not_forwarding,
            problems: [survey.faults, survey.wants, unattached].concat(),
        }
    }

    pub fn indices(&self) -> BTreeSet<u32> {
        self.public.iter().map(|public| public.index).collect()
    }

    pub(super) fn find(&self, index: u32) -> Option<&Public> {
        self.public.iter().find(|public| public.index == index)
    }

    pub(super) fn is_hooked(&self, index: u32) -> bool {
        self.find(index).is_some_and(|public| public.is_hooked)
    }

    pub(super) fn steers(&self, index: u32, v6: bool) -> bool {
        self.is_hooked(index) && !self.not_forwarding.contains(&(index, v6))
    }

    pub(super) fn log_changes(&self, old: &Self) {
        for public in &self.public {
            if old.find(public.index).is_none_or(|old| old.steering != public.steering) {
                let how = public.steering.map(|steering| format!("; steering: {steering}"));
                info!("{} is a public interface{}", public.name, how.unwrap_or_default());
            }
        }
        let new = self.problems.iter().filter(|problem| !old.problems.contains(problem));
        new.for_each(|problem| warn!("{problem}"));
        if self.problems.is_empty() && !old.problems.is_empty() {
            info!("this host can hand off now");
        }
    }
}
