//! One page that needs nothing else: no script, no font, no picture from elsewhere.

use offramp_policy::Mode;

use super::plot::Plot;
use super::{Report, TOP, bytes, map, percent};
use crate::engine::Outcome;
use crate::study::{Bar, Run, Study};
use crate::topology::Topology;
use crate::trace::Feed;

const PAGE: &str = include_str!("page.html");

pub fn escape(text: &str) -> String {
    let entities = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\'', "&#39;"),
        ('{', "&#123;"),
    ];
    entities
        .into_iter()
        .fold(text.to_owned(), |text, (special, entity)| text.replace(special, entity))
}

fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let row = |(index, cells): (usize, [String; N])| {
        let tag = if index == 0 { "th" } else { "td" };
        format!(
            "<tr>{}</tr>\n",
            cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(&cell))).concat()
        )
    };
    format!("<table>\n{}</table>", rows.into_iter().enumerate().map(row).collect::<String>())
}

/// A figure against the threshold, in each mode, with the router of `best`.
fn by_threshold(
    study: &Study,
    best: &Run,
    title: &str,
    y: &str,
    figure: impl Fn(&Outcome) -> f64,
) -> String {
    let runs = |mode: Mode| {
        let mut runs: Vec<_> =
            study.runs.iter().filter(|run| run.mode == mode && run.router == best.router).collect();
        runs.sort_by_key(|run| run.threshold);
        runs
    };
    let series = |mode: Mode| {
        (
            format!("{} mode", mode.name()),
            [&study.baseline]
                .into_iter()
                .chain(runs(mode).iter().map(|run| &run.outcome))
                .map(&figure)
                .collect(),
        )
    };
    let steps = ["0".into()]
        .into_iter()
        .chain(runs(best.mode).iter().map(|run| run.threshold.to_string()))
        .collect();
    let series = Mode::ALL.into_iter().filter(|mode| !runs(*mode).is_empty()).map(series).collect();
    Plot { title, x: "threshold", y, steps, series }.lines()
}

impl Report<'_> {
    /// `best` is the run that the page is about, and `section` its config.
    pub fn html(self, best: &Run, section: &str, topology: &Topology, feed: &dyn Feed) -> String {
        let study = self.study;
        let share = |name: &str, part: fn(&Bar) -> u64| {
            let all = study.histogram.iter().map(|bar| part(bar) as f64).sum::<f64>().max(1.0);
            (
                name.to_owned(),
                study.histogram.iter().map(|bar| 100.0 * part(bar) as f64 / all).collect(),
            )
        };
        let histogram = Plot {
            title: "References to an object at one border",
            x: "references",
            y: "%",
            steps: study.histogram.iter().map(|bar| bar.references.clone()).collect(),
            series: vec![
                share("of objects", |bar| bar.objects),
                share("of their bytes", |bar| bar.bytes),
            ],
        };
        let (before, after) = (&study.baseline, &best.outcome);
        let saving = |outcome: &Outcome| {
            100.0 * crate::study::saving(outcome.backbone_byte_hops, before.backbone_byte_hops)
        };
        let objects = study
            .objects(feed)
            .take(TOP)
            .map(|object| [object.url, object.requests.to_string(), bytes(object.bytes)]);
        let notes = study.skipped.iter().map(ToString::to_string).chain(study.notices.clone());
        let warning =
            study.warning().map(|warning| format!("<p><strong>{}.</strong></p>", escape(&warning)));
        let parts = [
            ("saving", percent(best.saving)),
            ("before", bytes(before.backbone_byte_hops)),
            ("after", bytes(after.backbone_byte_hops)),
            ("warning", warning.unwrap_or_default()),
            ("headline", self.headline()),
            ("exits", escape(&self.exits(best))),
            ("section", escape(section.trim_end())),
            ("saving plot", by_threshold(study, best, "Backbone bytes x hops saved", "%", saving)),
            (
                "latency plot",
                by_threshold(study, best, "Mean latency on the backbone", "ms", |outcome| {
                    outcome.latency_ms
                }),
            ),
            (
                "maps",
                map::maps(topology, [("Before", &before.links[..]), ("After", &after.links)])
                    .concat(),
            ),
            ("histogram", histogram.bars()),
            (
                "objects",
                table([["URL", "requests", "bytes"].map(String::from)].into_iter().chain(objects)),
            ),
            ("runs", table(self.rows(self.notable(best)))),
            ("notes", notes.map(|note| format!("<li>{}</li>", escape(&note))).collect()),
        ];
        parts.into_iter().fold(PAGE.to_owned(), |page, (name, part)| {
            page.replace(&format!("{{{{{name}}}}}"), &part)
        })
    }
}
