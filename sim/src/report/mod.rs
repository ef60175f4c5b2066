//! A study as text, JSON, CSV or a web page.

mod html;
mod map;
pub mod plot;

use std::io;

use bytesize::ByteSize;
use serde_json::{Value, json};

pub use html::html;

use crate::engine::Outcome;
use crate::study::{Object, Run, Study};
use crate::trace::Feed;

/// How many links and objects a summary lists.
const TOP: usize = 10;

pub fn bytes(count: u64) -> String {
    ByteSize::b(count).display().si().to_string()
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// Aligns rows. The first `text_columns` go to the left, and the others to the right.
pub fn table<const N: usize>(rows: &[[String; N]], text_columns: usize) -> String {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
            if column < text_columns {
                format!("  {cell:width$}")
            } else {
                format!("  {cell:>width$}")
            }
        });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A header, the baseline, and each of `runs`.
fn rows<'a>(study: &Study, runs: impl IntoIterator<Item = &'a Run>) -> Vec<[String; 11]> {
    let row = |[mode, threshold, router, saving]: [String; 4], outcome: &Outcome| {
        [
            mode,
            threshold,
            router,
            bytes(outcome.backbone_byte_hops),
            saving,
            percent(outcome.local_hit_rate),
            percent(outcome.hit_rate),
            outcome.handoffs.to_string(),
            format!("{:.2}", outcome.hops),
            format!("{:.2}", outcome.latency_ms),
            format!("{:+.2}", outcome.latency_ms - study.baseline.latency_ms),
        ]
    };
    let header = [
        "mode",
        "threshold",
        "router",
        "backbone bytes x hops",
        "saving",
        "local hits",
        "all hits",
        "handoffs",
        "hops",
        "latency ms",
        "added wait ms",
    ];
    let runs = runs.into_iter().map(|run| {
        row(
            [
                run.mode.name().into(),
                run.threshold.to_string(),
                run.router.name().into(),
                percent(run.saving),
            ],
            &run.outcome,
        )
    });
    [
        header.map(String::from),
        row(["baseline", "0", "nearest", "-"].map(String::from), &study.baseline),
    ]
    .into_iter()
    .chain(runs)
    .collect()
}

fn headline(study: &Study) -> String {
    let Outcome { requests, body_bytes, .. } = study.baseline;
    format!(
        "{requests} requests for {} objects, {} in all; {} lines skipped.",
        study.objects.len(),
        bytes(body_bytes),
        study.skipped_lines()
    )
}

/// One run, with its nodes and its busiest links.
pub fn summary(study: &Study, run: &Run) -> String {
    let mut nodes =
        vec![["node", "requests before", "after", "sent before", "after"].map(String::from)];
    nodes.extend(study.baseline.nodes.iter().zip(&run.outcome.nodes).map(|(before, after)| {
        [
            before.name.clone(),
            before.requests.to_string(),
            after.requests.to_string(),
            bytes(before.bytes_sent),
            bytes(after.bytes_sent),
        ]
    }));
    let mut loads: Vec<_> = study
        .baseline
        .links
        .iter()
        .zip(&run.outcome.links)
        .filter(|(before, after)| before.bytes.max(after.bytes) > 0)
        .collect();
    loads.sort_by_key(|(before, after)| std::cmp::Reverse(before.bytes.max(after.bytes)));
    let mut links = vec![["busiest links", "before", "after"].map(String::from)];
    links.extend(loads.iter().take(TOP).map(|(before, after)| {
        [format!("{} - {}", before.from, before.to), bytes(before.bytes), bytes(after.bytes)]
    }));
    [headline(study), table(&rows(study, [run]), 3), table(&nodes, 1), table(&links, 1)]
        .join("\n\n")
}

/// The best router's runs, and each other router's best run in each mode.
fn notable<'a>(study: &'a Study, best: &'a Run) -> impl Iterator<Item = &'a Run> {
    let is_best_of_its_kind = |run: &Run| {
        study
            .best(|other| (other.mode, other.router) == (run.mode, run.router))
            .is_some_and(|top| std::ptr::eq(top, run))
    };
    study.runs.iter().filter(move |run| run.router == best.router || is_best_of_its_kind(run))
}

pub fn sweep(study: &Study, best: &Run, section: &str) -> String {
    let mut parts = vec![headline(study), table(&rows(study, notable(study, best)), 3)];
    parts.extend(study.best(|run| run.mode != best.mode).map(|other| {
        let Run { mode, threshold, router, saving, .. } = other;
        format!(
            "In {} mode the best is threshold {threshold} with {}, which saves {}.",
            mode.name(),
            router.name(),
            percent(*saving)
        )
    }));
    parts.push(section.trim_end().into());
    parts.join("\n\n")
}

/// `[forwarding]` for a run. `min_size` is given if it was simulated.
pub fn section(run: &Run, min_size: Option<u64>) -> String {
    let (mode, threshold, router) = (run.mode.name(), json!(run.threshold), run.router.name());
    let min_size = min_size.map(|min_size| format!("min_size = {min_size}\n")).unwrap_or_default();
    format!(
        "# Saves {} of backbone bytes x hops.\n[forwarding]\nmode = \"{mode}\"\nthreshold = {threshold}\nrouter = \"{router}\"\n{min_size}",
        percent(run.saving)
    )
}

/// The fields of `run`, and those of the study beside them.
pub fn json(study: &Study, run: &Run, feed: &dyn Feed) -> Value {
    let mut report = json!(run);
    report["skipped"] = study.skipped_lines().into();
    report["skipped_by_reason"] = json!(study.skipped);
    report["added_wait_ms"] = study.added_wait_ms(run).into();
    report["notices"] = json!(study.notices);
    report["objects"] = study.objects.len().into();
    report["baseline_byte_hops"] = study.baseline.backbone_byte_hops.into();
    report["baseline"] = json!(study.baseline);
    report["references"] = json!(study.histogram);
    report["top_objects"] = json!(study.objects(feed).take(TOP).collect::<Vec<_>>());
    report
}

/// The baseline, and then every run.
pub fn runs_csv(study: &Study, output: impl io::Write) -> csv::Result<()> {
    const FIGURES: [&str; 12] = [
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
    ];
    let mut writer = csv::Writer::from_writer(output);
    writer.write_record(["mode", "threshold", "router"].iter().chain(&FIGURES))?;
    let baseline = (["baseline", "0", "nearest"].map(String::from), json!(study.baseline));
    let runs = study.runs.iter().map(|run| {
        ([run.mode.name().into(), run.threshold.to_string(), run.router.name().into()], json!(run))
    });
    for (names, figures) in [baseline].into_iter().chain(runs) {
        writer.write_record(
            names
                .into_iter()
                .chain(FIGURES.map(|name| figures.get(name).map_or("0".into(), Value::to_string))),
        )?;
    }
    Ok(writer.flush()?)
}

pub fn objects_csv(
    objects: impl Iterator<Item = Object>,
    output: impl io::Write,
) -> csv::Result<()> {
    let mut writer = csv::Writer::from_writer(output);
    for object in objects {
        // A spreadsheet would run any other cell as a formula, or read it as a number.
        let is_text = object.url.starts_with(|first: char| first == '/' || first.is_alphabetic());
        writer.serialize(Object {
            url: if is_text { object.url } else { format!("'{}", object.url) },
            ..object
        })?;
    }
    Ok(writer.flush()?)
}
