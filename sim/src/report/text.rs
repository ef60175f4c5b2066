//! A study as tables of text.

use super::{Report, TOP, bytes, percent, table};
use crate::engine::Outcome;
use crate::study::Run;

const HEADER: [&str; 13] = [
    "mode",
    "threshold",
    "router",
    "backbone bytes x hops",
    "saving",
    "origin requests",
    "agent's exit",
    "local hits",
    "all hits",
    "handoffs",
    "hops",
    "latency ms",
    "added wait ms",
];

impl<'a> Report<'a> {
    /// A header, the baseline, and each of `runs`.
    pub(super) fn rows(self, runs: impl IntoIterator<Item = &'a Run>) -> Vec<[String; 13]> {
        let baseline = &self.study.baseline;
        let row = |run: Option<&Run>| {
            let outcome = run.map_or(baseline, |run| &run.outcome);
            [
                run.map_or("baseline", |run| run.mode.name()).into(),
                run.map_or("0".into(), |run| run.threshold.to_string()),
                run.map_or("nearest", |run| run.router.name()).into(),
                bytes(outcome.backbone_byte_hops),
                run.map_or("-".into(), |run| percent(run.saving)),
                outcome.origin_requests.to_string(),
                bytes(outcome.nodes.last().map_or(0, |agent| agent.bytes_sent)),
                percent(outcome.local_hit_rate),
                percent(outcome.hit_rate),
                outcome.handoffs.to_string(),
                format!("{:.2}", outcome.hops),
                format!("{:.2}", outcome.latency_ms),
                format!("{:+.2}", outcome.latency_ms - baseline.latency_ms),
            ]
        };
        [HEADER.map(String::from), row(None)]
            .into_iter()
            .chain(runs.into_iter().map(Some).map(row))
            .collect()
    }

    pub(super) fn headline(self) -> String {
        let Outcome { requests, body_bytes, .. } = self.study.baseline;
        let skipped = match self.skipped_bytes() {
            0 => String::new(),
            sum => format!(", with {}", bytes(sum)),
        };
        format!(
            "{requests} requests for {} objects, {} in all; {} lines skipped{skipped}.",
            self.study.objects.len(),
            bytes(body_bytes),
            self.study.skipped_lines()
        )
    }

    /// What each node sends to clients, and the origin to nodes.
    pub(super) fn exits(self, run: &Run) -> String {
        let row = |name: &str, [before, after]: [(u64, u64); 2]| {
            [
                name.into(),
                before.0.to_string(),
                after.0.to_string(),
                bytes(before.1),
                bytes(after.1),
            ]
        };
        let mut rows = vec![
            ["node", "requests before", "after", "sent by its exit before", "after"]
                .map(String::from),
        ];
        for (before, after) in self.study.baseline.nodes.iter().zip(&run.outcome.nodes) {
            rows.push(row(
                &before.name,
                [before, after].map(|node| (node.requests, node.bytes_sent)),
            ));
        }
        let (before, after) = (&self.study.baseline, &run.outcome);
        format!(
            "{}\n\nThe origin answers {} requests with {} before, and {} with {} after.",
            table(&rows, 1),
            before.origin_requests,
            bytes(before.origin_bytes),
            after.origin_requests,
            bytes(after.origin_bytes)
        )
    }

    /// One run, with its nodes and its busiest links.
    pub fn summary(self, run: &'a Run) -> String {
        let loads = self.study.baseline.links.iter().zip(&run.outcome.links);
        let mut loads: Vec<_> =
            loads.filter(|(before, after)| before.bytes.max(after.bytes) > 0).collect();
        loads.sort_by_key(|(before, after)| std::cmp::Reverse(before.bytes.max(after.bytes)));
        let mut links = vec![["busiest links", "before", "after"].map(String::from)];
        links.extend(loads.iter().take(TOP).map(|(before, after)| {
            [format!("{} - {}", before.from, before.to), bytes(before.bytes), bytes(after.bytes)]
        }));
        [self.headline(), table(&self.rows([run]), 3), self.exits(run), table(&links, 1)]
            .join("\n\n")
    }

    /// The best router's runs, and each other router's best run in each mode.
    pub(super) fn notable(self, best: &'a Run) -> impl Iterator<Item = &'a Run> {
        let is_best_of_its_kind = move |run: &Run| {
            let top = self.study.best(|other| (other.mode, other.router) == (run.mode, run.router));
            top.is_some_and(|top| std::ptr::eq(top, run))
        };
        self.study
            .runs
            .iter()
            .filter(move |run| run.router == best.router || is_best_of_its_kind(run))
    }

    pub fn sweep(self, best: &'a Run, section: &str) -> String {
        let mut parts =
            vec![self.headline(), table(&self.rows(self.notable(best)), 3), self.exits(best)];
        parts.extend(self.study.best(|run| run.mode != best.mode && run.saving > 0.0).map(
            |other| {
                let Run { mode, threshold, router, saving, .. } = other;
                format!(
                    "In {} mode the best is threshold {threshold} with {}, which saves {}.",
                    mode.name(),
                    router.name(),
                    percent(*saving)
                )
            },
        ));
        parts.push(section.trim_end().into());
        parts.join("\n\n")
    }
}
