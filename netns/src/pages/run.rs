//! The figures of one load, from what the browser saw and the lab counted. No I/O.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::Page;
use super::meter::Usage;
use super::server::{Outcome, Received};
use crate::client::{How, sender};
use crate::replay::mean_and_p95;
use crate::{LinkKind, backbone_bytes};

const MAX_EXAMPLES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Variant {
    /// Threshold 0, over HTTP/2.
    Baseline,
    Http2,
    Http1,
}

impl Variant {
    /// The baseline comes first.
    pub const ALL: [Self; 3] = [Self::Baseline, Self::Http2, Self::Http1];

    /// As ALPN names it.
    fn protocol(self) -> &'static str {
        if self == Self::Http1 { "http/1.1" } else { "h2" }
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Baseline => "threshold 0",
            Self::Http2 => "HTTP/2",
            Self::Http1 => "HTTP/1.1",
        })
    }
}

/// One load, in which every body was intact. Its fields are public as JSON.
#[derive(Debug, Serialize)]
pub struct Run {
    pub run: Variant,
    /// What the browser used for every response.
    pub protocol: &'static str,
    /// Those of the browser that carried a response.
    pub connections: usize,
    pub backbone_byte_hops: u64,
    /// The share of the baseline's `backbone_byte_hops` that this run did without.
    pub saving: Option<f64>,
    /// In both directions together.
    pub busiest_link_bytes: u64,
    pub busiest_link_share_of_cold: Option<f64>,
    /// Those that have left by its own exit, and were not carried to a target.
    pub entry_share_of_hot: Option<f64>,
    pub moves: u64,
    pub carried_bytes: u64,
    pub origin_requests: u64,
    pub mean_wait_ms: f64,
    pub p95_wait_ms: f64,
    /// The most by which a request missed its recorded start.
    pub max_late_ms: f64,
    pub cpu_ms: f64,
    pub seconds: f64,
    pub nodes: Vec<NodeShare>,
}

/// What one node sent to the client.
#[derive(Debug, Default, Serialize)]
pub struct NodeShare {
    pub name: String,
    pub hit: Sent,
    pub fetch: Sent,
    pub handoff: Sent,
    /// The frames that left by its link to the Internet.
    pub exit_bytes: u64,
    pub cpu_ms: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Sent {
    pub responses: u64,
    /// Of their bodies.
    pub bytes: u64,
}

impl Run {
    /// Fails if a body was wrong, or the browser did not load the page as it was meant to.
    pub(super) fn new(
        variant: Variant,
        page: &Page,
        entry: &str,
        outcomes: &[Outcome],
        usage: &Usage,
    ) -> Result<Self> {
        let responses = all_intact(page, outcomes)?;
        check_connections(variant, page, &responses)?;
        let mut nodes = idle_nodes(usage);
        let mut hot_from_entry = 0_u64;
        for ((_, object), response) in page.requests().zip(&responses) {
            let (name, how) = sender(&response.cache_status);
            let node = nodes.iter_mut().find(|node| node.name == name).with_context(|| {
                format!("{}: no node is named in {:?}", object.path, response.cache_status)
            })?;
            let sent = match how {
                _ if name != entry => &mut node.handoff,
                How::Hit => &mut node.hit,
                _ => &mut node.fetch,
            };
            sent.responses += 1;
            sent.bytes += object.bytes;
            if object.is_hot && name == entry {
                hot_from_entry += object.bytes;
            }
        }
        let backbone = usage.links.iter().filter(|link| link.kind == LinkKind::Backbone);
        let busiest_link_bytes = backbone.map(|link| link.sent + link.returned).max().unwrap_or(0);
        let share = |part: u64, whole: u64| (whole > 0).then(|| part as f64 / whole as f64);
        let hot_by_own_exit = hot_from_entry.saturating_sub(usage.carried_of_hits);
        let (mean_wait_ms, p95_wait_ms) =
            mean_and_p95(responses.iter().map(|response| response.wait_ms).collect());
        Ok(Self {
            run: variant,
            protocol: variant.protocol(),
            connections: responses.iter().filter(|response| response.opened_connection).count(),
            backbone_byte_hops: backbone_bytes(&usage.links),
            saving: None,
            busiest_link_bytes,
            busiest_link_share_of_cold: share(busiest_link_bytes, page.cold_bytes()),
            entry_share_of_hot: share(hot_by_own_exit, page.hot_bytes()),
            moves: usage.moves,
            carried_bytes: usage.carried_bytes,
            origin_requests: usage.origin_requests,
            mean_wait_ms,
            p95_wait_ms,
            max_late_ms: responses.iter().map(|response| response.late_ms).fold(0.0, f64::max),
            cpu_ms: nodes.iter().map(|node| node.cpu_ms).sum(),
            seconds: usage.time.as_secs_f64(),
            nodes,
        })
    }
}

fn all_intact<'a>(page: &Page, outcomes: &'a [Outcome]) -> Result<Vec<&'a Received>> {
    let mut responses = Vec::new();
    let mut failures = Vec::new();
    for ((_, object), outcome) in page.requests().zip(outcomes) {
        match outcome {
            Outcome::Intact(response) => responses.push(response),
            Outcome::Failed(why) => failures.push(format!("{}: {why}", object.url())),
        }
    }
    ensure!(
        failures.is_empty(),
        "{} of {} requests failed or had a wrong body, among them:\n{}",
        failures.len(),
        outcomes.len(),
        failures[..failures.len().min(MAX_EXAMPLES)].join("\n")
    );
    Ok(responses)
}

fn check_connections(variant: Variant, page: &Page, responses: &[&Received]) -> Result<()> {
    let mut unconnected = page.hosts();
    for ((_, object), response) in page.requests().zip(responses) {
        ensure!(
            response.protocol == variant.protocol(),
            "Chromium used {:?} for {}, and not {}",
            response.protocol,
            object.host,
            variant.protocol()
        );
        if response.opened_connection {
            unconnected.remove(object.host.as_str());
        }
    }
    if let Some(host) = unconnected.first() {
        bail!("Chromium gave {host} no connection of its own");
    }
    Ok(())
}

/// Every node, with its counters and no responses yet.
fn idle_nodes(usage: &Usage) -> Vec<NodeShare> {
    let exits = usage.links.iter().filter(|link| link.kind == LinkKind::Exit);
    let nodes = usage.cpu.iter().map(|(name, cpu)| NodeShare {
        name: name.clone(),
        // An exit link is laid from the Internet to the node.
        exit_bytes: exits.clone().filter(|link| link.to == *name).map(|link| link.returned).sum(),
        cpu_ms: cpu.as_secs_f64() * 1e3,
        ..NodeShare::default()
    });
    nodes.collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::pages::Recording;

    /// Two requests to one host, and then one to another.
    fn run(responses: [(&str, &str, bool); 3]) -> Result<Run> {
        let table = b"start_ms,host,object,wire_bytes\n0,a,x,1\n1,a,y,20\n2,b,z,300\n";
        let page = Page::new("page".into(), Recording::parse(table)?, 1);
        let outcomes = responses.map(|(cache_status, protocol, opened_connection)| {
            Outcome::Intact(Received {
                cache_status: cache_status.into(),
                protocol: protocol.into(),
                opened_connection,
                late_ms: 0.0,
                wait_ms: 1.0,
            })
        });
        let cpu = ["east", "dc"].map(|node| (node.to_owned(), Duration::ZERO)).into();
        Run::new(Variant::Http2, &page, "east", &outcomes, &Usage { cpu, ..Usage::default() })
    }

    #[test]
    fn response_counts_for_the_last_node_in_its_status() {
        let run = run([
            ("dc; fwd=uri-miss; detail=handoff", "h2", true),
            ("dc; hit", "h2", false),
            ("dc; hit, east; fwd=uri-miss; stored", "h2", true),
        ])
        .unwrap();
        assert_eq!(run.nodes[0].hit, Sent::default());
        assert_eq!(run.nodes[0].fetch, Sent { responses: 1, bytes: 300 });
        assert_eq!(run.nodes[1].handoff, Sent { responses: 2, bytes: 21 });
    }

    #[test]
    fn another_protocol_or_a_shared_connection_fails_the_run() {
        let good = ("east; hit", "h2", true);
        let error = |last| run([good, good, last]).unwrap_err().to_string();
        assert!(error(("east; hit", "http/1.1", true)).contains("used \"http/1.1\""));
        assert!(error(("east; hit", "h2", false)).contains("host2.lab.example no connection"));
    }
}
