//! The experiments of the papers that the routers come from. docs/papers.md has the results.

mod adc;
mod forwarding;
mod q_learning;
mod soap;

use std::time::Duration;

use offramp_policy::{Mode, Router, Rules, Tables, Threshold};

use crate::engine::{Engine, Outcome, Settings};
use crate::report::plot::Plot;
use crate::topology::{Graph, Line, Roles, Topology};
use crate::trace::Request;
use crate::workload::Workload;

type Results = Result<Vec<Finding>, Box<dyn std::error::Error + Send + Sync>>;

/// Each takes the share of its requests to run.
pub const EXPERIMENTS: [(&str, fn(f64) -> Results); 4] = [
    ("forwarding", forwarding::run),
    ("soap", soap::run),
    ("adc", adc::run),
    ("q-learning", q_learning::run),
];

/// One result, as a table and as a plot.
pub struct Finding {
    pub name: String,
    pub markdown: String,
    pub svg: String,
}

impl Finding {
    fn of(name: impl Into<String>, plot: &Plot<'_>) -> Self {
        let row =
            |first: &str, cells: Vec<String>| format!("| {first} | {} |\n", cells.join(" | "));
        let mut markdown =
            row(&format!("{} ({}), by {}", plot.title, plot.y, plot.x), plot.steps.clone());
        markdown += &row("---", vec!["--:".into(); plot.steps.len()]);
        let decimals = |value: f64| if value.abs() < 10.0 { 2 } else { 1 };
        markdown.extend(plot.series.iter().map(|(name, values)| {
            row(name, values.iter().map(|value| format!("{value:.*}", decimals(*value))).collect())
        }));
        Self { name: name.into(), markdown, svg: plot.lines() }
    }
}

fn scaled(workload: Workload, scale: f64) -> Workload {
    let requests = ((workload.requests as f64 * scale) as u64).max(100);
    Workload { requests, ..workload }
}

/// Proxies on one local network, and an origin that is far from all.
fn array(proxies: usize) -> Result<Topology, String> {
    let mut graph = Graph::default();
    let borders = Vec::from_iter((1..=proxies).map(|number| format!("proxy{number}")));
    for proxy in &borders {
        graph.join(proxy, "switch", Line { seconds: 0.000_25, ..Line::USUAL });
    }
    graph.join("switch", "origin", Line { seconds: 0.05, ..Line::USUAL });
    Topology::new(&graph, &Roles { borders, origin: Some("origin".into()) })
}

/// For objects of 10,000 bytes. CARP's owner answers the client itself, and no other node stores.
/// With the other routers the body comes back to the entry, as it does in their papers.
fn array_settings(router: Router, tables: Tables) -> Settings {
    let threshold =
        if router == Router::Carp { Threshold::Count(u32::MAX) } else { Threshold::NEVER };
    let paper = Settings::paper();
    Settings {
        rules: Rules { mode: Mode::Peers, threshold, router, tables, max_hops: 5, ..paper.rules },
        cache_size: Some(tables.caching as u64 * 10_000),
        service_time: Duration::from_millis(1),
        ..paper
    }
}

/// The figures of some of a run's requests.
#[derive(Clone, Copy)]
struct Stretch {
    hit_rate: f64,
    latency_ms: f64,
    /// As the papers count them: each message between two machines, the client's among them.
    hops: f64,
}

impl Stretch {
    fn of(engine: &mut Engine<'_>, requests: impl Iterator<Item = Request>) -> Self {
        let before = engine.outcome();
        requests.for_each(|request| engine.request(&request));
        let after = engine.outcome();
        let count = (after.requests - before.requests).max(1) as f64;
        let mean = |figure: fn(&Outcome) -> f64| {
            (figure(&after) * after.requests as f64 - figure(&before) * before.requests as f64)
                / count
        };
        Self {
            hit_rate: 100.0 * mean(|outcome| outcome.hit_rate),
            latency_ms: mean(|outcome| outcome.latency_ms),
            hops: 2.0 + 2.0 * mean(|outcome| outcome.hops)
                - (after.handoffs - before.handoffs) as f64 / count,
        }
    }
}

/// One figure of each run's stretches.
fn series(runs: &[(String, Vec<Stretch>)], figure: fn(&Stretch) -> f64) -> Vec<(String, Vec<f64>)> {
    Vec::from_iter(runs.iter().map(|(name, run)| (name.clone(), run.iter().map(figure).collect())))
}
