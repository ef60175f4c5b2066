//! What requests cost: bytes on each path, time on links and in queues, and work at each node.

use std::time::Duration;

use offramp_policy::Trips;
use serde::Serialize;

use crate::topology::Topology;
use crate::trace::Request;

/// A queue this long, in seconds, means full load, as a live node's timers do when they are this late.
const FULL_QUEUE: f64 = 0.05;

/// Its fields are public as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    pub requests: u64,
    pub body_bytes: u64,
    pub backbone_byte_hops: u64,
    /// The part of that which objects that may be stored have caused.
    pub storable_byte_hops: u64,
    /// At the entry.
    pub hits: u64,
    pub fetches: u64,
    pub handoffs: u64,
    pub false_hits: u64,
    pub local_hit_rate: f64,
    /// The share of requests that some cache answered.
    pub hit_rate: f64,
    pub byte_hit_rate: f64,
    /// How many peers and origins were asked for each request.
    pub hops: f64,
    /// The mean time on the backbone and in queues.
    pub latency_ms: f64,
    pub nodes: Vec<NodeLoad>,
    pub links: Vec<LinkLoad>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct NodeLoad {
    pub name: String,
    /// Those of its own clients, and those that other nodes asked it.
    pub requests: u64,
    /// By its exit, to clients.
    pub bytes_sent: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct LinkLoad {
    pub from: String,
    pub to: String,
    /// In both directions.
    pub bytes: u64,
}

#[derive(Clone, Copy)]
struct Path {
    hops: f64,
    seconds: f64,
    seconds_per_byte: f64,
    bytes: f64,
}

#[derive(Clone, Copy, Default)]
struct Station {
    /// The work that waits there, in seconds, as of `seen_at`.
    backlog: f64,
    seen_at: f64,
    fixed_load: Option<u8>,
    requests: u64,
    bytes_sent: u64,
}

pub struct Ledger<'a> {
    topology: &'a Topology,
    /// Between each two of the borders and the origin.
    paths: Vec<Vec<Path>>,
    stations: Vec<Station>,
    service_time: f64,
    /// When the present request came, and how long it has taken so far.
    arrived: f64,
    elapsed: f64,
    counts: Outcome,
    copies: (u64, u64),
    asked: u64,
    storable_byte_hops: f64,
    latency: f64,
}

impl<'a> Ledger<'a> {
    pub fn new(topology: &'a Topology, service_time: Duration) -> Self {
        let path = |from: usize, to: usize| {
            let lines = || topology.path(from, to).map(|link| topology.line(link));
            Path {
                hops: topology.hops(from, to).into(),
                seconds: lines().map(|line| line.seconds).sum(),
                seconds_per_byte: lines()
                    .map(|line| 8.0 / line.bits_per_second)
                    .fold(0.0, f64::max),
                bytes: 0.0,
            }
        };
        let nodes = 0..=topology.origin();
        Self {
            topology,
            paths: nodes
                .clone()
                .map(|from| nodes.clone().map(|to| path(from, to)).collect())
                .collect(),
            stations: vec![Station::default(); nodes.count()],
            service_time: service_time.as_secs_f64(),
            arrived: 0.0,
            elapsed: 0.0,
            counts: Outcome::default(),
            copies: (0, 0),
            asked: 0,
            storable_byte_hops: 0.0,
            latency: 0.0,
        }
    }

    pub fn now(&self) -> Duration {
        Duration::from_nanos(((self.arrived + self.elapsed) * 1e9) as u64)
    }

    fn backlog(&self, node: usize) -> f64 {
        let Station { backlog, seen_at, .. } = self.stations[node];
        (backlog - (self.arrived - seen_at).max(0.0)).max(0.0)
    }

    pub fn load(&self, node: usize) -> u8 {
        self.stations[node]
            .fixed_load
            .unwrap_or_else(|| (self.backlog(node) / FULL_QUEUE * 100.0).min(100.0) as u8)
    }

    pub fn set_load(&mut self, node: usize, percent: u8) {
        self.stations[node].fixed_load = Some(percent);
    }

    pub fn handled(&self, node: usize) -> u64 {
        self.stations[node].requests
    }

    /// First in, first out. All of a request's work joins the queues at the time that it came.
    fn queue(&mut self, node: usize) {
        let backlog = self.backlog(node) + self.service_time;
        let station = &mut self.stations[node];
        (station.backlog, station.seen_at, station.requests) =
            (backlog, self.arrived, station.requests + 1);
        self.elapsed += backlog;
    }

    pub fn begin(&mut self, request: &Request, now: Duration) {
        (self.arrived, self.elapsed) = (now.as_secs_f64(), 0.0);
        self.queue(request.border.into());
    }

    pub fn ask(&mut self, from: usize, to: usize) {
        self.asked += 1;
        self.elapsed += self.paths[from][to].seconds;
        self.queue(to);
    }

    pub fn answer(&mut self, asker: usize, from: usize) {
        self.elapsed += self.paths[from][asker].seconds;
    }

    pub fn carry(&mut self, from: usize, to: usize, bytes: f64, request: &Request) {
        let path = &mut self.paths[from][to];
        path.bytes += bytes;
        self.storable_byte_hops += if request.is_storable { bytes * path.hops } else { 0.0 };
    }

    /// The body crosses the backbone.
    pub fn transfer(&mut self, from: usize, to: usize, bytes: f64, request: &Request) {
        self.carry(from, to, bytes, request);
        self.elapsed += bytes * self.paths[from][to].seconds_per_byte;
    }

    pub fn false_hit(&mut self) {
        self.counts.false_hits += 1;
    }

    pub fn hit(&mut self, entry: usize, request: &Request) {
        self.counts.hits += 1;
        self.end(entry, true, request);
    }

    pub fn fetch(&mut self, entry: usize, is_copy: bool, request: &Request) {
        self.counts.fetches += 1;
        self.end(entry, is_copy, request);
    }

    /// After the offer and its answer, the connection's state goes to the target.
    pub fn handoff(
        &mut self,
        entry: usize,
        target: usize,
        is_copy: bool,
        request: &Request,
        bytes: f64,
    ) {
        self.counts.handoffs += 1;
        self.carry(entry, target, bytes, request);
        self.elapsed += self.paths[entry][target].seconds;
        self.end(target, is_copy, request);
    }

    /// Counts what a handoff makes the client wait for beyond its state's way, as the policy reckons it.
    pub fn wait_for_return(&mut self, entry: usize, target: usize) {
        let one_way = self.paths[entry][target].seconds;
        let backbone = Duration::try_from_secs_f64(2.0 * one_way).unwrap_or_default();
        self.elapsed +=
            Trips { backbone, ..Trips::default() }.handoff_wait().as_secs_f64() - one_way;
    }

    fn end(&mut self, sender: usize, is_copy: bool, request: &Request) {
        let add = |sum: &mut u64| *sum = sum.saturating_add(request.bytes);
        self.counts.requests += 1;
        add(&mut self.counts.body_bytes);
        add(&mut self.stations[sender].bytes_sent);
        if is_copy {
            self.copies.0 += 1;
            add(&mut self.copies.1);
        }
        self.latency += self.elapsed;
    }

    pub fn outcome(&self) -> Outcome {
        let (names, mut loads) = (self.topology.names(), vec![0.0; self.topology.links().len()]);
        for (from, paths) in self.paths.iter().enumerate() {
            for (to, path) in paths.iter().enumerate().filter(|(_, path)| path.bytes > 0.0) {
                self.topology.path(from, to).for_each(|link| loads[link] += path.bytes);
            }
        }
        let each = |total: f64| total / self.counts.requests.max(1) as f64;
        let link = |(&(a, b), bytes): (&(usize, usize), &f64)| LinkLoad {
            from: names[a].clone(),
            to: names[b].clone(),
            bytes: bytes.round() as u64,
        };
        let node = |(station, name): (&Station, &String)| NodeLoad {
            name: name.clone(),
            requests: station.requests,
            bytes_sent: station.bytes_sent,
        };
        Outcome {
            backbone_byte_hops: loads.iter().sum::<f64>().round() as u64,
            storable_byte_hops: self.storable_byte_hops.round() as u64,
            local_hit_rate: each(self.counts.hits as f64),
            hit_rate: each(self.copies.0 as f64),
            byte_hit_rate: self.copies.1 as f64 / self.counts.body_bytes.max(1) as f64,
            hops: each(self.asked as f64),
            latency_ms: each(self.latency) * 1e3,
            nodes: self.stations.iter().zip(names).map(node).collect(),
            links: self.topology.links().iter().zip(&loads).map(link).collect(),
            ..self.counts.clone()
        }
    }
}
