//! The prefixes of `[on_net]`, as its file and its routing table have them now.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use ipnet::IpNet;
use offramp_config::matchers::Networks;
use offramp_config::problem::warn_rarely;
use offramp_config::{Config, OnNet};
use offramp_transport::host::{Events, prefixes_in};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::node::Node;

const POLL: Duration = Duration::from_millis(500);
/// The table is read for at most one part in this many of the time.
const RESTRAINT: u32 = 20;

#[derive(Default)]
pub struct Customers {
    networks: ArcSwap<Networks>,
    prefixes: AtomicUsize,
    sources: Mutex<Sources>,
}

/// Each keeps its last prefixes for as long as it cannot be read.
#[derive(Default)]
struct Sources {
    settings: OnNet,
    stamp: Option<(SystemTime, u64)>,
    in_file: Vec<IpNet>,
    events: Option<Events>,
    public: Vec<u32>,
    in_table: Vec<IpNet>,
}

impl Customers {
    pub fn contains(&self, client: IpAddr) -> bool {
        self.networks.load().contains(client)
    }

    pub fn prefixes(&self) -> usize {
        self.prefixes.load(Relaxed)
    }

    /// Reads what has changed. It blocks.
    pub fn refresh(&self, node: &Node) {
        let settings = sources_of(node);
        let public = node.datapath.iter().flat_map(|datapath| datapath.view().indices()).collect();
        let mut sources = self.sources.lock();
        let is_new = settings != sources.settings;
        if is_new {
            let events = settings.table.and_then(|_| Events::of_routes().ok());
            *sources = Sources { settings, events, ..Sources::default() };
        }
        if sources.read_file() | sources.read_table(is_new, public) | is_new {
            let all = [&sources.in_file[..], &sources.in_table].concat();
            self.networks.store(Networks::new(&all).into());
            self.prefixes.store(all.len(), Relaxed);
        }
    }

    pub async fn follow(node: Arc<Node>) {
        loop {
            let started = Instant::now();
            let is_in_use = sources_of(&node) != OnNet::default() || node.customers.prefixes() > 0;
            if is_in_use {
                let node = node.clone();
                let _ = spawn_blocking(move || node.customers.refresh(&node)).await;
            }
            tokio::time::sleep(POLL.max(started.elapsed() * RESTRAINT)).await;
        }
    }
}

fn sources_of(node: &Node) -> OnNet {
    let config: &Config = &node.config.load();
    config.on_net.clone()
}

impl Sources {
    /// This and the next return whether they have read anything.
    fn read_file(&mut self) -> bool {
        let Some(file) = &self.settings.file else { return false };
        let stamp = file.metadata().and_then(|file| Ok((file.modified()?, file.len()))).ok();
        if stamp.is_some() && std::mem::replace(&mut self.stamp, stamp) == stamp {
            return false;
        }
        let read = self.settings.read_file().map(|prefixes| self.in_file = prefixes);
        read.inspect_err(|problem| {
            warn_rarely(format!("keeping the old prefixes of on_net.file: {problem}"))
        })
        .is_ok()
    }

    fn read_table(&mut self, is_new: bool, public: Vec<u32>) -> bool {
        let Some(table) = self.settings.table else { return false };
        if !self.events.as_ref().is_none_or(Events::take) && !is_new && public == self.public {
            return false;
        }
        let read = prefixes_in(table, &public)
            .map(|prefixes| (self.in_table, self.public) = (prefixes, public));
        read.inspect_err(|error| {
            warn_rarely(format!("keeping the old prefixes of on_net.table: {error}"))
        })
        .is_ok()
    }
}
