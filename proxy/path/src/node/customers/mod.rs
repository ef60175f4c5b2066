//! The prefixes of `[on_net]`, as its file and its routing table have them now.

mod watch;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use ipnet::IpNet;
use offramp_config::matchers::Networks;
use offramp_config::problem::warn_rarely;
use offramp_config::{Config, OnNet};
use offramp_transport::host::{Events, prefixes_in};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::node::Node;
use watch::{State, Watch};

const POLL: Duration = Duration::from_millis(500);
/// A file that has changed is read once it has stayed the same for this long.
const SETTLE: Duration = Duration::from_millis(250);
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
    watch: Option<Watch>,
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
            sources.change_to(settings);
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
            let mut pause = POLL;
            if is_in_use {
                let node = node.clone();
                let refresh = move || {
                    node.customers.refresh(&node);
                    node.customers.sources.lock().watch.as_ref().is_some_and(Watch::is_settling)
                };
                if spawn_blocking(refresh).await.unwrap_or(false) {
                    pause = SETTLE;
                }
            }
            tokio::time::sleep(pause.max(started.elapsed() * RESTRAINT)).await;
        }
    }
}

fn sources_of(node: &Node) -> OnNet {
    let config: &Config = &node.config.load();
    config.on_net.clone()
}

impl Sources {
    fn change_to(&mut self, settings: OnNet) {
        if settings.file != self.settings.file {
            self.watch = settings.file.clone().map(Watch::new);
        }
        if settings.file.is_none() {
            self.in_file.clear();
        }
        self.events = settings.table.and_then(|_| Events::of_routes().ok());
        self.in_table.clear();
        self.settings = settings;
    }

    /// This and the next return whether they have read anything.
    fn read_file(&mut self) -> bool {
        let Some(watch) = &mut self.watch else { return false };
        let read = match watch.poll() {
            State::Unchanged | State::Settling => return false,
            State::BeingWritten => Err("its writer has not closed it yet".into()),
            State::Ready => self.settings.read_file().map_err(|problem| problem.to_string()),
        };
        match read {
            Ok(prefixes) if watch.confirm_read() => {
                self.in_file = prefixes;
                return true;
            }
            Ok(_) => {}
            Err(why) => warn_rarely(format!("keeping the old prefixes of on_net.file: {why}")),
        }
        false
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
