//! A study with what it costs the origin, and with how much of the input it leaves out.

use offramp_policy::{Mode, Router, Threshold, WaitPrice};

use super::runner::Runner;
use super::{Run, Study, histogram, saving};
use crate::engine::{OriginLoad, Outcome, Settings};
use crate::report::{bytes, percent};
use crate::topology::Topology;
use crate::trace::{Access, Feed, MUCH, Skip, TraceError};

/// With more configurations than this, they take turns.
const TOGETHER: usize = 4;

pub struct Survey {
    pub study: Study,
    /// For each run, and then for the baseline.
    origins: Vec<OriginLoad>,
    /// For each of the study's `skipped`.
    skipped_bytes: Vec<u64>,
    /// The baseline, as a configuration.
    no_handoffs: Run,
}

impl Survey {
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
        let results = match runner.settings.len() {
            ..=TOGETHER => runner.together(feed, watch),
            _ => runner.in_turns(feed, watch),
        };
        let (mut outcomes, origins): (Vec<_>, Vec<_>) = results?.into_iter().unzip();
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
        let skipped = feed.skipped();
        Ok(Self {
            origins,
            skipped_bytes: skipped
                .iter()
                .map(|skipped| feed.skipped_bytes(skipped.reason))
                .collect(),
            no_handoffs: Run {
                mode: settings.last().map_or(Mode::default(), |settings| settings.rules.mode),
                threshold: Threshold::NEVER,
                router: Router::Nearest,
                saving: 0.0,
                outcome: baseline.clone(),
            },
            study: Study {
                runs: outcomes.into_iter().zip(settings).map(run).collect(),
                baseline,
                skipped,
                notices: feed.notices(),
                histogram: histogram(&tallies),
                objects,
            },
        })
    }

    /// For one of the study's runs, or else for its baseline.
    pub fn origin(&self, run: Option<&Run>) -> OriginLoad {
        let runs = &self.study.runs;
        let place = run.and_then(|run| runs.iter().position(|known| std::ptr::eq(known, run)));
        self.origins[place.unwrap_or(runs.len())]
    }

    /// For each of the study's `skipped`.
    pub fn skipped_bytes(&self) -> &[u64] {
        &self.skipped_bytes
    }

    /// The best run that saves more than its wait is worth, or else threshold 0.
    pub fn recommended(&self, price: WaitPrice, topology: &Topology) -> &Run {
        let worth = self.study.net_saving(price, topology);
        self.study
            .best_by(|run| run.saving > 0.0 && worth(run) > 0.0, &worth)
            .unwrap_or(&self.no_handoffs)
    }

    /// Says so if the results stand for only a part of the traffic.
    pub fn warning(&self) -> Option<String> {
        let Outcome { requests, body_bytes, .. } = self.study.baseline;
        let (mut left_out, mut unreadable) = (0_u64, 0);
        for (skipped, size) in self.study.skipped.iter().zip(&self.skipped_bytes) {
            // Its entry's line has the same bytes.
            if skipped.reason != Skip::ForEntry {
                left_out = left_out.saturating_add(*size);
            }
            if matches!(skipped.reason, Skip::Malformed | Skip::Size) {
                unreadable += skipped.lines;
            }
        }
        let all = body_bytes.saturating_add(left_out);
        let share_of_bytes = left_out as f64 / all.max(1) as f64;
        let share_of_lines = unreadable as f64 / (requests + unreadable).max(1) as f64;
        let what = if share_of_bytes >= MUCH {
            format!(
                "{} of the traffic ({} of {}) was skipped",
                percent(share_of_bytes),
                bytes(left_out),
                bytes(all)
            )
        } else if share_of_lines >= MUCH {
            format!(
                "{} of the lines were skipped, and their sizes are unknown",
                percent(share_of_lines)
            )
        } else {
            return None;
        };
        Some(format!("{what}; the results leave that out"))
    }
}
