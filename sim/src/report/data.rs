//! A study as JSON or CSV.

use std::io;

use serde_json::{Value, json};

use super::{Report, TOP};
use crate::study::Run;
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

impl Report<'_> {
    /// The fields of `run`, and those of the study beside them.
    pub fn json(self, run: &Run, feed: &dyn Feed) -> Value {
        let study = self.study;
        let mut report = json!(run);
        report["skipped"] = study.skipped_lines().into();
        report["skipped_by_reason"] = json!(study.skipped);
        report["skipped_bytes"] = self.skipped_bytes().into();
        report["added_wait_ms"] = study.added_wait_ms(run).into();
        report["notices"] =
            study.warning().into_iter().chain(study.notices.iter().cloned()).collect();
        report["objects"] = study.objects.len().into();
        report["baseline_byte_hops"] = study.baseline.backbone_byte_hops.into();
        report["baseline"] = json!(study.baseline);
        report["references"] = json!(study.histogram);
        report["top_objects"] = json!(study.objects(feed).take(TOP).collect::<Vec<_>>());
        report
    }

    pub fn runs_json(self) -> Value {
        json!(self.study.runs)
    }

    /// The baseline, and then every run.
    pub fn runs_csv(self, output: impl io::Write) -> csv::Result<()> {
        let exits =
            self.study.baseline.nodes.iter().map(|node| format!("bytes_sent_{}", node.name));
        let header =
            ["mode", "threshold", "router"].iter().chain(&FIGURES).map(ToString::to_string);
        let mut writer = csv::Writer::from_writer(output);
        writer.write_record(header.chain(exits))?;
        for run in [None].into_iter().chain(self.study.runs.iter().map(Some)) {
            let mut row = match run {
                Some(run) => vec![
                    run.mode.name().into(),
                    run.threshold.to_string(),
                    run.router.name().into(),
                ],
                None => ["baseline", "0", "nearest"].map(String::from).into(),
            };
            let figures = run.map_or_else(|| json!(self.study.baseline), |run| json!(run));
            row.extend(FIGURES.map(|name| figures.get(name).map_or("0".into(), Value::to_string)));
            let outcome = run.map_or(&self.study.baseline, |run| &run.outcome);
            row.extend(outcome.nodes.iter().map(|node| node.bytes_sent.to_string()));
            writer.write_record(row)?;
        }
        Ok(writer.flush()?)
    }
}
