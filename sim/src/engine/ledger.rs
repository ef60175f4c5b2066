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
    /// What the origin server has been asked, by its agent and by borders.
    pub origin_requests: u64,
    pub origin_bytes: u64,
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

/// What has happened to the present request.
#[derive(Clone, Copy, Default)]
struct Present {
    /// The bytes that no exit has sent yet.
    unsent: u64,
    last_sender: usize,
    is_fetched: bool,
    is_handed_off: bool,
    has_asked_origin: bool,
    origin_bytes: u64,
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
    present: Present,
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
            let seconds = lines().map(|line| line.seconds).sum();
            let seconds_per_byte =
                lines().map(|line| 8.0 / line.bits_per_second).fold(0.0, f64::max);
            Path { hops: topology.hops(from, to).into(), seconds, seconds_per_byte, bytes: 0.0 }
        };
        let nodes = 0..=topology.origin();
        let paths_from = |from: usize| nodes.clone().map(|to| path(from, to)).collect();
        Self {
            topology,
            paths: nodes.clone().map(paths_from).collect(),
            stations: vec![Station::default(); nodes.count()],
            service_time: service_time.as_secs_f64(),
            arrived: 0.0,
            elapsed: 0.0,
            present: Present::default(),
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
        self.present = Present { unsent: request.bytes, ..Present::default() };
        self.queue(request.border.into());
    }

    /// The seconds that the present request has taken.
    pub fn waited(&self) -> f64 {
        self.elapsed
    }

    /// Takes back the time of work that nobody waits for.
    pub fn set_waited(&mut self, seconds: f64) {
        self.elapsed = seconds;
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

    pub fn ask_origin(&mut self, bytes: u64) {
        self.counts.origin_requests += 1;
        self.present.has_asked_origin = true;
        self.more_from_origin(bytes);
    }

    pub fn more_from_origin(&mut self, bytes: u64) {
        self.present.origin_bytes = self.present.origin_bytes.saturating_add(bytes);
    }

    pub fn fetch(&mut self) {
        self.present.is_fetched = true;
    }

    /// After the offer and its answer, the connection's state goes to the target.
    pub fn handoff(&mut self, entry: usize, target: usize, request: &Request, bytes: f64) {
        self.present.is_handed_off = true;
        self.carry(entry, target, bytes, request);
        self.elapsed += self.paths[entry][target].seconds;
    }

    /// By that node's exit, to the client.
    pub fn send(&mut self, sender: usize, bytes: u64) {
        let bytes = bytes.min(self.present.unsent);
        self.present.unsent -= bytes;
        self.present.last_sender = sender;
        self.stations[sender].bytes_sent = self.stations[sender].bytes_sent.saturating_add(bytes);
    }

    /// Counts what a handoff makes the client wait for beyond its state's way, as the policy reckons it.
    pub fn wait_for_return(&mut self, entry: usize, target: usize) {
        let one_way = self.paths[entry][target].seconds;
        let backbone = Duration::try_from_secs_f64(2.0 * one_way).unwrap_or_default();
        self.elapsed +=
            Trips { backbone, ..Trips::default() }.handoff_wait().as_secs_f64() - one_way;
    }

    /// A response in several legs is a handoff if any is, and else a fetch if any is.
    pub fn end(&mut self, request: &Request) {
        let Present { unsent, last_sender, has_asked_origin, origin_bytes, .. } = self.present;
        // A logged size may count the head too.
        self.send(last_sender, unsent);
        *match (self.present.is_handed_off, self.present.is_fetched) {
            (true, _) => &mut self.counts.handoffs,
            (false, true) => &mut self.counts.fetches,
            (false, false) => &mut self.counts.hits,
        } += 1;
        self.counts.requests += 1;
        self.counts.body_bytes = self.counts.body_bytes.saturating_add(request.bytes);
        self.counts.origin_bytes = self.counts.origin_bytes.saturating_add(origin_bytes);
        let from_copies = request.bytes.saturating_sub(origin_bytes);
        self.copies.0 += u64::from(!has_asked_origin);
        self.copies.1 = self.copies.1.saturating_add(from_copies);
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
