//! A study as tables of text.

use super::{TOP, bytes, percent, table, with_header};
use crate::engine::Outcome;
use crate::study::{Run, Study};

/// A run's mode, threshold and router. `None` is the baseline.
pub fn configuration(run: Option<&Run>) -> [String; 3] {
    match run {
        Some(run) => [run.mode.name().into(), run.threshold.to_string(), run.router.name().into()],
        None => ["baseline", "0", "nearest"].map(String::from),
    }
}

impl Study {
    /// A header, the baseline, and each of `runs`.
    pub(super) fn rows<'a>(&self, runs: impl IntoIterator<Item = &'a Run>) -> Vec<[String; 13]> {
        with_header([None].into_iter().chain(runs.into_iter().map(Some)).map(|run| {
            let outcome = run.map_or(&self.baseline, |run| &run.outcome);
            let [mode, threshold, router] = configuration(run);
            [
                ("mode", mode),
                ("threshold", threshold),
                ("router", router),
                ("backbone bytes x hops", bytes(outcome.backbone_byte_hops)),
                ("saving", run.map_or("-".into(), |run| percent(run.saving))),
                ("origin requests", outcome.origin_requests.to_string()),
                ("agent's exit", bytes(outcome.nodes.last().map_or(0, |agent| agent.bytes_sent))),
                ("local hits", percent(outcome.local_hit_rate)),
                ("all hits", percent(outcome.hit_rate)),
                ("handoffs", outcome.handoffs.to_string()),
                ("hops", format!("{:.2}", outcome.hops)),
                ("latency ms", format!("{:.2}", outcome.latency_ms)),
                ("added wait ms", format!("{:+.2}", outcome.latency_ms - self.baseline.latency_ms)),
            ]
        }))
    }

    pub(super) fn headline(&self) -> String {
        let Outcome { requests, body_bytes, .. } = self.baseline;
        let skipped = match self.skipped_bytes() {
            0 => String::new(),
            sum => format!(", with {}", bytes(sum)),
        };
        format!(
            "{requests} requests for {} objects, {} in all; {} lines skipped{skipped}.",
            self.objects.len(),
            bytes(body_bytes),
            self.skipped_lines()
        )
    }

    /// What each node sends to clients, and the origin to nodes.
    pub(super) fn exits(&self, run: &Run) -> String {
        let (before, after) = (&self.baseline, &run.outcome);
        let rows = with_header(before.nodes.iter().zip(&after.nodes).map(|(before, after)| {
            [
                ("node", before.name.clone()),
                ("requests before", before.requests.to_string()),
                ("after", after.requests.to_string()),
                ("sent by its exit before", bytes(before.bytes_sent)),
                ("after", bytes(after.bytes_sent)),
            ]
        }));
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
    pub fn summary(&self, run: &Run) -> String {
        let loads = self.baseline.links.iter().zip(&run.outcome.links);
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
    pub(super) fn notable(&self, best: &Run) -> impl Iterator<Item = &Run> {
        let is_best_of_its_kind = move |run: &Run| {
            let top = self.best(|other| (other.mode, other.router) == (run.mode, run.router));
            top.is_some_and(|top| std::ptr::eq(top, run))
        };
        self.runs.iter().filter(move |run| run.router == best.router || is_best_of_its_kind(run))
    }

    pub fn sweep(&self, best: &Run, section: &str) -> String {
        let mut parts =
            vec![self.headline(), table(&self.rows(self.notable(best)), 3), self.exits(best)];
        if let Some(other) = self.best(|run| run.mode != best.mode && run.saving > 0.0) {
            let [mode, threshold, router] = configuration(Some(other));
            parts.push(format!(
                "In {mode} mode the best is threshold {threshold} with {router}, which saves {}.",
                percent(other.saving)
            ));
        }
        parts.push(section.trim_end().into());
        parts.join("\n\n")
    }
}
