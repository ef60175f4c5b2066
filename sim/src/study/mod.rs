//! What many configurations make of one feed, and which of them is best.

mod runner;
mod spool;
mod survey;

use std::time::Duration;

use offramp_policy::{Mode, Router, Threshold, WaitPrice};
use serde::Serialize;

pub use survey::Survey;

use crate::engine::{Outcome, Settings};
use crate::topology::Topology;
use crate::trace::{Feed, Skipped, TraceError};
use runner::Runner;

/// A saving within this much of the best is as good: a log is only a sample.
const AS_GOOD: f64 = 0.005;
/// The first count of each bar of the histogram.
const BARS: [u32; 9] = [1, 2, 3, 4, 5, 6, 11, 21, 51];

/// Its fields are public as JSON.
#[derive(Clone, Debug, Serialize)]
pub struct Run {
    pub mode: Mode,
    pub threshold: Threshold,
    pub router: Router,
    /// The share of the baseline's `backbone_byte_hops` that it does without.
    pub saving: f64,
    #[serde(flatten)]
    pub outcome: Outcome,
}

/// Its fields are public as JSON.
#[derive(Clone, Debug, Serialize)]
pub struct Object {
    pub url: String,
    pub requests: u64,
    pub bytes: u64,
}

/// How many objects, and how much of their size, had so many requests at one border.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Bar {
    pub references: String,
    pub objects: u64,
    pub bytes: u64,
}

pub struct Study {
    pub baseline: Outcome,
    pub runs: Vec<Run>,
    pub skipped: Vec<Skipped>,
    pub notices: Vec<String>,
    pub histogram: Vec<Bar>,
    /// Each one's number, requests and bytes. Most bytes first.
    pub objects: Vec<(u32, u64, u64)>,
}

/// Runs each of `settings`.
pub fn simulate(
    feed: &mut dyn Feed,
    topology: &Topology,
    settings: &[Settings],
) -> Result<Vec<Outcome>, TraceError> {
    let results = Runner { topology, settings }.together(feed, |_, _| ());
    Ok(results?.into_iter().map(|(outcome, _)| outcome).collect())
}

pub fn saving(cost: u64, baseline: u64) -> f64 {
    if baseline == 0 { 0.0 } else { 1.0 - cost as f64 / baseline as f64 }
}

impl Study {
    pub fn skipped_lines(&self) -> u64 {
        self.skipped.iter().map(|skipped| skipped.lines).sum()
    }

    /// Most bytes first.
    pub fn objects<'a>(&'a self, feed: &'a dyn Feed) -> impl Iterator<Item = Object> {
        self.objects.iter().map(|&(object, requests, bytes)| Object {
            url: feed.url(object),
            requests,
            bytes,
        })
    }

    /// Of the runs that are as good as the best, the one nearest to the defaults, which need no tuning.
    pub fn best(&self, is_allowed: impl Fn(&Run) -> bool) -> Option<&Run> {
        self.best_by(is_allowed, |run| run.saving)
    }

    /// The mean time that a run adds to each request, beside the baseline.
    pub fn added_wait_ms(&self, run: &Run) -> f64 {
        run.outcome.latency_ms - self.baseline.latency_ms
    }

    /// A run's saving, less the wait that it adds as `auto` would price it.
    fn net_saving(&self, price: WaitPrice, topology: &Topology) -> impl Fn(&Run) -> f64 {
        let origin = topology.origin();
        let knows_delays =
            topology.borders().any(|border| !topology.known_round_trip(border, origin).is_zero());
        let hops =
            topology.borders().map(|border| f64::from(topology.hops(border, origin))).sum::<f64>()
                / topology.borders().len() as f64;
        move |run: &Run| {
            let seconds = self.added_wait_ms(run) / 1e3 * run.outcome.requests as f64;
            let wait = Duration::try_from_secs_f64(seconds)
                .ok()
                .filter(|_| knows_delays)
                .unwrap_or_default();
            run.saving
                - hops * price.bytes_for(wait) / self.baseline.backbone_byte_hops.max(1) as f64
        }
    }

    fn best_by(
        &self,
        is_allowed: impl Fn(&Run) -> bool,
        worth: impl Fn(&Run) -> f64,
    ) -> Option<&Run> {
        let allowed = || self.runs.iter().filter(|run| is_allowed(run));
        let most = allowed().map(&worth).fold(f64::MIN, f64::max);
        let order = |run: &&Run| {
            (run.router as u8, run.threshold != Threshold::Auto, run.outcome.backbone_byte_hops)
        };
        allowed().filter(|run| worth(run) >= most - AS_GOOD).min_by_key(order)
    }
}

fn histogram(tallies: &[(u64, u64)]) -> Vec<Bar> {
    let label = |(index, &first): (usize, &u32)| match BARS.get(index + 1) {
        Some(next) if *next == first + 1 => first.to_string(),
        Some(next) => format!("{first}-{}", next - 1),
        None => format!("{first}+"),
    };
    let mut bars: Vec<_> = BARS
        .iter()
        .enumerate()
        .map(|bar| Bar { references: label(bar), ..Bar::default() })
        .collect();
    for &(requests, bytes) in tallies.iter().filter(|(requests, _)| *requests > 0) {
        let bar = &mut bars[BARS.partition_point(|first| u64::from(*first) <= requests) - 1];
        (bar.objects, bar.bytes) = (bar.objects + 1, bar.bytes.saturating_add(bytes / requests));
    }
    bars
}
