//! A node's status in Prometheus's text format, which `promtool` and every scraper take.

use std::collections::BTreeMap;

use super::Managed;
use super::status::{PeerStatus, Status};
use offramp_path::Node;
use offramp_path::metrics::WAIT_BOUNDS;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// What follows the metric's name, and the value.
type Sample = (String, f64);

/// No value here has a character that Rust and Prometheus escape differently.
fn labelled(label: &str, value: &str) -> String {
    format!("{{{label}={value:?}}}")
}

#[derive(Default)]
struct Page(String);

/// A metric whose head is on the page, and whose samples follow.
struct Metric<'a> {
    text: &'a mut String,
    name: &'a str,
}

impl Page {
    fn metric<'a>(&'a mut self, name: &'a str, help: &str) -> Metric<'a> {
        let kind = match name.rsplit('_').next() {
            Some("total") => "counter",
            Some("seconds") => "histogram",
            _ => "gauge",
        };
        self.0 += &format!("# HELP offramp_{name} {help}\n# TYPE offramp_{name} {kind}\n");
        Metric { text: &mut self.0, name }
    }
}

impl Metric<'_> {
    fn samples(self, samples: impl IntoIterator<Item = Sample>) {
        let line = |(rest, value)| format!("offramp_{}{rest} {value}\n", self.name);
        self.text.extend(samples.into_iter().map(line));
    }

    fn one(self, value: impl Into<Option<f64>>) {
        self.samples(value.into().map(|value| (String::new(), value)));
    }

    fn by(self, label: &str, counts: &BTreeMap<&str, u64>) {
        self.samples(counts.iter().map(|(name, count)| (labelled(label, name), *count as f64)));
    }

    fn by_peer(self, peers: &[PeerStatus], value: fn(&PeerStatus) -> f64) {
        self.samples(peers.iter().map(|peer| (labelled("peer", &peer.name), value(peer))));
    }
}

pub fn render(node: &Managed) -> String {
    let (status, mut page) = (Status::of(node), Page::default());
    page.metric("requests_total", "Requests, by how they were answered.")
        .by("answer", &status.requests);
    page.metric("response_bytes_total", "Bytes of their bodies.").by("answer", &status.bytes);
    page.metric("outcomes_total", "Requests, by how they ended.").by("outcome", &status.outcomes);
    page.metric("fetches_total", "Misses that were not handed off, by reason.")
        .by("reason", &status.fetches);
    page.metric("dropped_connections_total", "Client connections that ended badly, by cause.")
        .by("cause", &status.drops);
    page.metric(
        "refused_total",
        "Requests and connections that a limit or a signature turned away.",
    )
    .by("guard", &status.refused);
    page.metric("packets_total", "Packets that the XDP and TC programs acted on.")
        .by("action", &status.packets);
    page.metric("response_wait_seconds", "The time until a response began.").samples(waits(node));
    page.metric(
        "backbone_saved_bytes",
        "Bytes x hops that handoffs have kept off the backbone, less their own.",
    )
    .one(status.saved_byte_hops as f64);
    page.metric("moves_total", "Moves of connections to targets, and back.")
        .one(status.moves as f64);
    page.metric(
        "carried_bytes_total",
        "Bodies that have crossed the backbone to reach their HTTP/2 connection.",
    )
    .one(status.carried_bytes as f64);
    page.metric("origin_requests_total", "Requests to origins.").one(status.origin_requests as f64);
    page.metric("exit_bytes_total", "All that has left by the public interfaces.")
        .one(status.exit_bytes.map(|bytes| bytes as f64));
    page.metric(
        "exit_declines_total",
        "Offers that were declined because the exit was nearly full.",
    )
    .one(status.exit_declines as f64);
    page.metric("peer_requests_total", "Offers and requests to peers.")
        .one(status.peer_requests as f64);
    page.metric("connections", "Client connections whose entry this node is.")
        .one(status.connections as f64);
    page.metric("guests", "Visits whose target this node is.").one(status.guests as f64);
    page.metric("flows", "Flows in the XDP map.").one(status.flows as f64);
    page.metric("load_ratio", "How loaded this node is.").one(f64::from(status.load) / 100.0);
    page.metric("drained", "Whether it is drained or stopping.").one(f64::from(status.drained));
    page.metric("host_problems", "What on this host stands in the way of handoffs.")
        .one(status.host_problems.len() as f64);
    page.metric("announced_prefixes", "Prefixes that the node announces.")
        .one(status.announced.len() as f64);
    page.metric("cache_objects", "Stored objects.").one(status.cache.objects as f64);
    page.metric("cache_slices", "Stored slices of large objects.").one(status.cache.slices as f64);
    page.metric("cache_memory_bytes", "Memory that stored objects take.")
        .one(status.cache.memory_bytes as f64);
    page.metric("cache_disk_bytes", "Disk space that stored objects take.")
        .one(status.cache.disk_bytes as f64);
    page.metric("origin_up", "Whether an origin server is in use.")
        .samples(status.origins.iter().map(|it| (labelled("origin", &it.url), it.up.into())));
    page.metric("directory_up", "Whether the directory answers.")
        .one(status.directory_up.map(f64::from));
    page.metric(
        "directory_errors_total",
        "Lookups, connections and updates that the directory has failed.",
    )
    .one(status.directory_errors.map(|errors| errors as f64));
    page.metric("peer_up", "Whether a peer answers.").by_peer(&status.peers, |peer| peer.up.into());
    page.metric("peer_black_hole", "Whether what a peer sends fails to reach clients.")
        .by_peer(&status.peers, |peer| peer.black_hole.into());
    page.metric("peer_handoffs_total", "Requests that were handed to a peer.")
        .by_peer(&status.peers, |peer| peer.handoffs as f64);
    page.metric(
        "peer_location_bytes_total",
        "What summaries and ICP have put on each link to a peer.",
    )
    .by_peer(&status.peers, |peer| peer.location_bytes as f64);
    page.0
}

fn waits(node: &Node) -> Vec<Sample> {
    let (bounds, mut count) =
        (WAIT_BOUNDS.map(|bound| bound.to_string()).into_iter().chain(["+Inf".into()]), 0.0);
    let waits = node.metrics.waits();
    let bucket = |(bound, within): (String, u64)| {
        count += within as f64;
        (format!("_bucket{}", labelled("le", &bound)), count)
    };
    let mut samples: Vec<Sample> = bounds.zip(waits.within).map(bucket).collect();
    samples.extend([("_sum".into(), waits.micros as f64 / 1e6), ("_count".into(), count)]);
    samples
}
