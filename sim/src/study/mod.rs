//! What many configurations make of one feed, and which of them is best.

mod runner;
mod spool;

use std::time::Duration;

use offramp_policy::{Mode, Router, Threshold, WaitPrice};
use serde::Serialize;

use crate::engine::{Outcome, Settings};
use crate::report::{bytes, percent};
use crate::topology::Topology;
use crate::trace::{Access, Feed, MUCH, Skip, Skipped, TraceError};
use runner::Runner;
pub(crate) use runner::join;

/// A saving within this much of the best is as good: a log is only a sample.
const AS_GOOD: f64 = 0.005;
/// With more configurations than this, they take turns.
const TOGETHER: usize = 4;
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
    /// The baseline, as a configuration.
    no_handoffs: Run,
}

/// Runs each of `settings`.
pub fn simulate(
    feed: &mut dyn Feed,
    topology: &Topology,
    settings: &[Settings],
) -> Result<Vec<Outcome>, TraceError> {
    Runner { topology, settings }.together(feed, |_, _| ())
}

pub fn saving(cost: u64, baseline: u64) -> f64 {
    if baseline == 0 { 0.0 } else { 1.0 - cost as f64 / baseline as f64 }
}

impl Study {
    /// Compares each of `settings` with the baseline of `common`.
    pub fn run(
        feed: &mut dyn Feed,
        topology: &Topology,
        common: Settings,
        settings: &[Settings],
        mut progress: impl FnMut(u64, Option<f64>),
    ) -> Result<Self, TraceError> {
        let borders = topology.borders().len();
        // The requests and bytes of each object at each border.
        let mut tallies = Vec::<(u64, u64)>::new();
        let mut seen = 0;
        let watch = |batch: &[Access], share: Option<f64>| {
            for Access { request, .. } in batch {
                let first = request.object as usize * borders;
                if first >= tallies.len() {
                    tallies.resize(first + borders, (0, 0));
                }
                let tally = &mut tallies[first + usize::from(request.border)];
                *tally = (tally.0 + 1, tally.1.saturating_add(request.bytes));
            }
            seen += batch.len() as u64;
            progress(seen, share);
        };
        let runner = Runner { topology, settings: &[settings, &[common.baseline()]].concat() };
        let mut outcomes = match runner.settings.len() {
            ..=TOGETHER => runner.together(feed, watch)?,
            _ => runner.in_turns(feed, watch)?,
        };
        let baseline = outcomes.pop().unwrap_or_default();
        let run = |(outcome, Settings { rules, .. }): (Outcome, &Settings)| Run {
            mode: rules.mode,
            threshold: rules.threshold,
            router: rules.router,
            saving: saving(outcome.backbone_byte_hops, baseline.backbone_byte_hops),
            outcome,
        };
        let object = |(number, tallies): (u32, &[(u64, u64)])| {
            tallies.iter().fold((number, 0, 0_u64), |sum, tally| {
                (number, sum.1 + tally.0, sum.2.saturating_add(tally.1))
            })
        };
        let mut objects: Vec<_> =
            (0..).zip(tallies.chunks(borders)).map(object).filter(|object| object.1 > 0).collect();
        objects.sort_by_key(|&(_, _, bytes)| std::cmp::Reverse(bytes));
        let mode = settings.last().map_or(Mode::default(), |settings| settings.rules.mode);
        Ok(Self {
            no_handoffs: Run { mode, ..run((baseline.clone(), &common.baseline())) },
            runs: outcomes.into_iter().zip(settings).map(run).collect(),
            baseline,
            skipped: feed.skipped(),
            notices: feed.notices(),
            histogram: histogram(&tallies),
            objects,
        })
    }

    pub fn skipped_lines(&self) -> u64 {
        self.skipped.iter().map(|skipped| skipped.lines).sum()
    }

    /// Most bytes first.
    pub fn objects<'a>(&'a self, feed: &'a dyn Feed) -> impl Iterator<Item = Object> {
        let named = |&(number, requests, bytes)| Object { url: feed.url(number), requests, bytes };
        self.objects.iter().map(named)
    }

    /// Of the runs that are as good as the best, the one nearest to the defaults, which need no tuning.
    pub fn best(&self, is_allowed: impl Fn(&Run) -> bool) -> Option<&Run> {
        self.best_by(is_allowed, |run| run.saving)
    }

    /// The mean time that a run adds to each request, beside the baseline.
    pub fn added_wait_ms(&self, run: &Run) -> f64 {
        run.outcome.latency_ms - self.baseline.latency_ms
    }

    /// The best run that saves more than its wait is worth, or else threshold 0.
    pub fn recommended(&self, price: WaitPrice, topology: &Topology) -> &Run {
        let worth = self.net_saving(price, topology);
        self.best_by(|run| run.saving > 0.0 && worth(run) > 0.0, &worth)
            .unwrap_or(&self.no_handoffs)
    }

    /// Says so if the results stand for only a part of the traffic.
    pub fn warning(&self) -> Option<String> {
        let Outcome { requests, body_bytes, .. } = self.baseline;
        let (mut left_out, mut unreadable) = (0_u64, 0);
        for skipped in &self.skipped {
            // Its entry's line has the same bytes.
            if skipped.reason != Skip::ForEntry {
                left_out = left_out.saturating_add(skipped.bytes);
            }
            if matches!(skipped.reason, Skip::Malformed | Skip::Size) {
                unreadable += skipped.lines;
            }
        }
        let all = body_bytes.saturating_add(left_out);
        let share_of_bytes = left_out as f64 / all.max(1) as f64;
        let share_of_lines = unreadable as f64 / (requests + unreadable).max(1) as f64;
        let what = if share_of_bytes >= MUCH {
            let (share, left_out, all) = (percent(share_of_bytes), bytes(left_out), bytes(all));
            format!("{share} of the traffic ({left_out} of {all}) was skipped")
        } else if share_of_lines >= MUCH {
            let share = percent(share_of_lines);
            format!("{share} of the lines were skipped, and their sizes are unknown")
        } else {
            return None;
        };
        Some(format!("{what}; the results leave that out"))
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
            let wait = Duration::try_from_secs_f64(seconds).ok().filter(|_| knows_delays);
            let byte_hops = hops * price.bytes_for(wait.unwrap_or_default());
            run.saving - byte_hops / self.baseline.backbone_byte_hops.max(1) as f64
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
    let empty = |references| Bar { references, ..Bar::default() };
    let mut bars = Vec::from_iter(BARS.iter().enumerate().map(label).map(empty));
    for &(requests, bytes) in tallies.iter().filter(|(requests, _)| *requests > 0) {
        let bar = &mut bars[BARS.partition_point(|first| u64::from(*first) <= requests) - 1];
        (bar.objects, bar.bytes) = (bar.objects + 1, bar.bytes.saturating_add(bytes / requests));
    }
    bars
}
