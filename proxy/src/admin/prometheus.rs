//! A node's status in Prometheus's text format, which `promtool` and every scraper take.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::Managed;
use super::status::{PeerStatus, Status};
use offramp_path::Node;
use offramp_path::metrics::WAIT_BOUNDS;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// What follows the metric's name, and the value.
type Samples = Vec<(String, f64)>;

/// No value here has a character that Rust and Prometheus escape differently.
fn labelled(label: &str, value: &str) -> String {
    format!("{{{label}={value:?}}}")
}

pub fn render(node: &Managed) -> String {
    let status = Status::of(node);
    let one = |value: f64| vec![(String::new(), value)];
    let by = |label: &str, counts: &BTreeMap<&str, u64>| {
        counts.iter().map(|(name, count)| (labelled(label, name), *count as f64)).collect()
    };
    let peers = |value: fn(&PeerStatus) -> f64| {
        status.peers.iter().map(|peer| (labelled("peer", &peer.name), value(peer))).collect()
    };
    let metrics: [(&str, &str, Samples); _] = [
        ("requests_total", "Requests, by how they were answered.", by("answer", &status.requests)),
        ("response_bytes_total", "Bytes of their bodies.", by("answer", &status.bytes)),
        ("outcomes_total", "Requests, by how they ended.", by("outcome", &status.outcomes)),
        (
            "fetches_total",
            "Misses that were not handed off, by reason.",
            by("reason", &status.fetches),
        ),
        (
            "dropped_connections_total",
            "Client connections that ended badly, by cause.",
            by("cause", &status.drops),
        ),
        (
            "refused_total",
            "Requests and connections that a limit or a signature turned away.",
            by("guard", &status.refused),
        ),
        (
            "packets_total",
            "Packets that the XDP and TC programs acted on.",
            by("action", &status.packets),
        ),
        ("response_wait_seconds", "The time until a response began.", waits(node)),
        (
            "backbone_saved_bytes",
            "Bytes x hops that handoffs have kept off the backbone, less their own.",
            one(status.saved_byte_hops as f64),
        ),
        ("moves_total", "Moves of connections to targets, and back.", one(status.moves as f64)),
        (
            "carried_bytes_total",
            "Bodies that have crossed the backbone to reach their HTTP/2 connection.",
            one(status.carried_bytes as f64),
        ),
        ("origin_requests_total", "Requests to origins.", one(status.origin_requests as f64)),
        (
            "exit_bytes_total",
            "All that has left by the public interfaces.",
            status.exit_bytes.map(|bytes| one(bytes as f64)).unwrap_or_default(),
        ),
        (
            "exit_declines_total",
            "Offers that were declined because the exit was nearly full.",
            one(status.exit_declines as f64),
        ),
        ("peer_requests_total", "Offers and requests to peers.", one(status.peer_requests as f64)),
        (
            "connections",
            "Client connections whose entry this node is.",
            one(status.connections as f64),
        ),
        ("guests", "Visits whose target this node is.", one(status.guests as f64)),
        ("flows", "Flows in the XDP map.", one(status.flows as f64)),
        ("load_ratio", "How loaded this node is.", one(f64::from(status.load) / 100.0)),
        ("drained", "Whether it is drained or stopping.", one(status.drained.into())),
        (
            "host_problems",
            "What on this host stands in the way of handoffs.",
            one(status.host_problems.len() as f64),
        ),
        (
            "announced_prefixes",
            "Prefixes that the node announces.",
            one(status.announced.len() as f64),
        ),
        ("cache_objects", "Stored objects.", one(status.cache.objects as f64)),
        ("cache_slices", "Stored slices of large objects.", one(status.cache.slices as f64)),
        (
            "cache_memory_bytes",
            "Memory that stored objects take.",
            one(status.cache.memory_bytes as f64),
        ),
        (
            "cache_disk_bytes",
            "Disk space that stored objects take.",
            one(status.cache.disk_bytes as f64),
        ),
        (
            "origin_up",
            "Whether an origin server is in use.",
            status
                .origins
                .iter()
                .map(|origin| (labelled("origin", &origin.url), origin.up.into()))
                .collect(),
        ),
        (
            "directory_up",
            "Whether the directory answers.",
            status.directory_up.map(|up| one(up.into())).unwrap_or_default(),
        ),
        (
            "directory_errors_total",
            "Lookups, connections and updates that the directory has failed.",
            status.directory_errors.map(|errors| one(errors as f64)).unwrap_or_default(),
        ),
        ("peer_up", "Whether a peer answers.", peers(|peer| peer.up.into())),
        (
            "peer_black_hole",
            "Whether what a peer sends fails to reach clients.",
            peers(|peer| peer.black_hole.into()),
        ),
        (
            "peer_handoffs_total",
            "Requests that were handed to a peer.",
            peers(|peer| peer.handoffs as f64),
        ),
        (
            "peer_location_bytes_total",
            "What summaries and ICP have put on each link to a peer.",
            peers(|peer| peer.location_bytes as f64),
        ),
    ];
    let mut text = String::new();
    for (name, help, samples) in metrics {
        let kind = [("_total", "counter"), ("_seconds", "histogram")]
            .into_iter()
            .find(|(end, _)| name.ends_with(end))
            .map_or("gauge", |(_, kind)| kind);
        // Writing to a `String` cannot fail.
        let _ = writeln!(text, "# HELP offramp_{name} {help}\n# TYPE offramp_{name} {kind}");
        samples.iter().for_each(|(rest, value)| _ = writeln!(text, "offramp_{name}{rest} {value}"));
    }
    text
}

fn waits(node: &Node) -> Samples {
    let (bounds, mut count) =
        (WAIT_BOUNDS.map(|bound| bound.to_string()).into_iter().chain(["+Inf".into()]), 0.0);
    let waits = node.metrics.waits();
    let bucket = |(bound, within): (String, u64)| {
        count += within as f64;
        (format!("_bucket{}", labelled("le", &bound)), count)
    };
    let mut samples: Samples = bounds.zip(waits.within).map(bucket).collect();
    samples.extend([("_sum".into(), waits.micros as f64 / 1e6), ("_count".into(), count)]);
    samples
}
