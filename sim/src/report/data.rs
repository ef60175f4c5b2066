//! A study as JSON or CSV.

use std::io;

use serde_json::{Value, json};

use super::TOP;
use crate::study::{Run, Study};
use crate::trace::Feed;

const FIGURES: [&str; 14] = [
    "requests",
    "backbone_byte_hops",
    "saving",
    "hits",
    "fetches",
    "handoffs",
    "false_hits",
    "local_hit_rate",
    "hit_rate",
    "byte_hit_rate",
    "hops",
    "latency_ms",
    "origin_requests",
    "origin_bytes",
];

impl Study {
    /// The fields of `run`, and those of the study beside them.
    pub fn json(&self, run: &Run, feed: &dyn Feed) -> Value {
        let mut report = json!(run);
        report["skipped"] = self.skipped_lines().into();
        report["skipped_by_reason"] = json!(self.skipped);
        report["skipped_bytes"] = self.skipped_bytes().into();
        report["added_wait_ms"] = self.added_wait_ms(run).into();
        report["notices"] =
            self.warning().into_iter().chain(self.notices.iter().cloned()).collect();
        report["objects"] = self.objects.len().into();
        report["baseline_byte_hops"] = self.baseline.backbone_byte_hops.into();
        report["baseline"] = json!(self.baseline);
        report["references"] = json!(self.histogram);
        report["top_objects"] = json!(self.objects(feed).take(TOP).collect::<Vec<_>>());
        report
    }

    /// The baseline, and then every run.
    pub fn runs_csv(&self, output: impl io::Write) -> csv::Result<()> {
        let exits = self.baseline.nodes.iter().map(|node| format!("bytes_sent_{}", node.name));
        let header =
            ["mode", "threshold", "router"].iter().chain(&FIGURES).map(ToString::to_string);
        let mut writer = csv::Writer::from_writer(output);
        writer.write_record(header.chain(exits))?;
        for run in [None].into_iter().chain(self.runs.iter().map(Some)) {
            let mut row = Vec::from(super::text::configuration(run));
            let figures = run.map_or_else(|| json!(self.baseline), |run| json!(run));
            row.extend(FIGURES.map(|name| figures.get(name).map_or("0".into(), Value::to_string)));
            let outcome = run.map_or(&self.baseline, |run| &run.outcome);
            row.extend(outcome.nodes.iter().map(|node| node.bytes_sent.to_string()));
            writer.write_record(row)?;
        }
        Ok(writer.flush()?)
    }
}
