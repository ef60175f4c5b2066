//! One page that needs nothing else: no script, no font, no picture from elsewhere.

use std::iter::once;

use offramp_policy::{Mode, Threshold};

use super::plot::Plot;
use super::{TOP, bytes, map, percent};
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
        let cells = cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(&cell)));
        format!("<tr>{}</tr>\n", cells.concat())
    };
    format!("<table>\n{}</table>", rows.into_iter().enumerate().map(row).collect::<String>())
}

impl Study {
    /// A figure against the threshold, in each mode, with the router of `best`.
    fn plot(&self, best: &Run, title: &str, y: &str, figure: impl Fn(&Outcome) -> f64) -> String {
        let runs = |mode: Mode| {
            let is_shown = |run: &&Run| run.mode == mode && run.router == best.router;
            let mut runs = Vec::from_iter(self.runs.iter().filter(is_shown));
            runs.sort_by_key(|run| run.threshold);
            runs
        };
        let series = |mode: Mode| {
            let outcomes = runs(mode).into_iter().map(|run| &run.outcome);
            (format!("{} mode", mode.name()), once(&self.baseline).chain(outcomes).map(&figure))
        };
        let thresholds = runs(best.mode).into_iter().map(|run| run.threshold);
        let series = Mode::ALL.into_iter().filter(|mode| !runs(*mode).is_empty()).map(series);
        Plot::new(title, "threshold", y, once(Threshold::NEVER).chain(thresholds), series).lines()
    }

    /// `best` is the run that the page is about, and `section` its config.
    pub fn html(&self, best: &Run, section: &str, topology: &Topology, feed: &dyn Feed) -> String {
        let share = |part: fn(&Bar) -> u64| {
            let all = self.histogram.iter().map(|bar| part(bar) as f64).sum::<f64>().max(1.0);
            self.histogram.iter().map(move |bar| 100.0 * part(bar) as f64 / all)
        };
        let histogram = Plot::new(
            "References to an object at one border",
            "references",
            "%",
            self.histogram.iter().map(|bar| &bar.references),
            [("of objects", share(|bar| bar.objects)), ("of their bytes", share(|bar| bar.bytes))],
        );
        let (before, after) = (&self.baseline, &best.outcome);
        let saving = |outcome: &Outcome| {
            100.0 * crate::study::saving(outcome.backbone_byte_hops, before.backbone_byte_hops)
        };
        let latency = |outcome: &Outcome| outcome.latency_ms;
        let maps = map::maps(topology, [("Before", &before.links[..]), ("After", &after.links)]);
        let top = self.objects(feed).take(TOP);
        let objects =
            top.map(|object| [object.url, object.requests.to_string(), bytes(object.bytes)]);
        let notes = self.skipped.iter().map(ToString::to_string).chain(self.notices.clone());
        let warning =
            self.warning().map(|warning| format!("<p><strong>{}.</strong></p>", escape(&warning)));
        let parts = [
            ("saving", percent(best.saving)),
            ("before", bytes(before.backbone_byte_hops)),
            ("after", bytes(after.backbone_byte_hops)),
            ("warning", warning.unwrap_or_default()),
            ("headline", self.headline()),
            ("exits", escape(&self.exits(best))),
            ("section", escape(section.trim_end())),
            ("saving plot", self.plot(best, "Backbone bytes x hops saved", "%", saving)),
            ("latency plot", self.plot(best, "Mean latency on the backbone", "ms", latency)),
            ("maps", maps.concat()),
            ("histogram", histogram.bars()),
            ("objects", table(once(["URL", "requests", "bytes"].map(String::from)).chain(objects))),
            ("runs", table(self.rows(self.notable(best)))),
            ("notes", notes.map(|note| format!("<li>{}</li>", escape(&note))).collect()),
        ];
        parts.into_iter().fold(PAGE.to_owned(), |page, (name, part)| {
            page.replace(&format!("{{{{{name}}}}}"), &part)
        })
    }
}
