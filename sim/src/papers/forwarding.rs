//! Wang, Douglis and Rabinovich: thresholds, lifetimes, both modes, and delayed summaries.

use std::time::Duration;

use offramp_policy::{Mode, Rules, Threshold};

use super::{Finding, Results, scaled};
use crate::engine::{Outcome, Settings};
use crate::report::plot::Plot;
use crate::study::{saving, simulate};
use crate::topology::{Roles, Topology};
use crate::workload::Workload;

/// A figure from a run and its baseline.
type Reading<'a> = &'a dyn Fn(&Outcome, &Outcome) -> f64;

const THRESHOLDS: [u32; 6] = [0, 1, 2, 5, 10, 50];
const LIFETIMES: [(&str, Option<u64>); 4] =
    [("static", None), ("7 days", Some(7)), ("4 days", Some(4)), ("2 days", Some(2))];
const DELAY_HOURS: [u64; 4] = [0, 1, 5, 23];
const MODES: [Mode; 2] = [Mode::Peers, Mode::Origin];

pub fn run(scale: f64) -> Results {
    let topology = Topology::parse(include_str!("backbone.toml"), &Roles::default())?;
    let workload = scaled(Workload::EASY_WWW, scale);
    // Fewer requests take just as long, so that lifetimes still matter.
    let workload = Workload { gap: (workload.gap as f64 / scale) as i64, ..workload };
    let settings = |mode: Mode, threshold: u32, days: Option<u64>, hours: u64| Settings {
        rules: Rules {
            mode: if threshold == 0 { Mode::Peers } else { mode },
            threshold: Threshold::Count(threshold),
            ..Settings::paper().rules
        },
        ttl: days.map(|days| Duration::from_hours(24 * days)),
        summary_delay: (hours > 0).then(|| Duration::from_hours(hours)),
        on_net_share: 0.09,
        ..Settings::paper()
    };
    let mut all = Vec::new();
    for mode in MODES {
        let swept = LIFETIMES
            .iter()
            .flat_map(|(_, days)| THRESHOLDS.map(|threshold| settings(mode, threshold, *days, 0)));
        let wanted: Vec<_> = swept
            .chain(DELAY_HOURS[1..].iter().map(|hours| settings(mode, 10, Some(7), *hours)))
            .filter(|new| !all.contains(new))
            .collect();
        all.extend(wanted);
    }
    let outcomes = simulate(&mut workload.generate(topology.borders().len()), &topology, &all)?;
    let figure = |wanted: Settings, read: Reading<'_>| {
        let outcome = |wanted: Settings| {
            all.iter().position(|run| *run == wanted).map(|index| &outcomes[index])
        };
        let baseline = settings(Mode::Peers, 0, wanted.ttl.map(|ttl| ttl.as_secs() / 86_400), 0);
        let both = outcome(wanted).zip(outcome(baseline));
        both.map_or(f64::NAN, |(run, baseline)| read(run, baseline))
    };
    let storable = |run: &Outcome, baseline: &Outcome| {
        100.0 * saving(run.storable_byte_hops, baseline.storable_byte_hops)
    };
    let whole = |run: &Outcome, baseline: &Outcome| {
        100.0 * saving(run.backbone_byte_hops, baseline.backbone_byte_hops)
    };
    let readings: [(&str, &str, &str, Reading<'_>); 3] = [
        ("storable", "Saved on cacheable documents", "%", &storable),
        ("all", "Saved on all documents", "%", &whole),
        ("latency", "Backbone latency", "ms", &|run, _| run.latency_ms),
    ];
    let mut findings = Vec::new();
    for (mode, (name, title, y, read)) in
        MODES.into_iter().flat_map(|mode| readings.map(|reading| (mode, reading)))
    {
        let series = LIFETIMES.map(|(label, days)| {
            (label, THRESHOLDS.map(|threshold| figure(settings(mode, threshold, days, 0), read)))
        });
        let title = &format!("{title}, {} mode", mode.name());
        let plot = Plot::new(title, "threshold", y, THRESHOLDS, series);
        findings.push(Finding::of(format!("{}-{name}", mode.name()), &plot));
    }
    let false_hits =
        |run: &Outcome, _: &Outcome| 100.0 * run.false_hits as f64 / run.requests as f64;
    let delayed: [(&str, &str, Reading<'_>); 2] = [
        ("delay", "Saved on cacheable documents", &storable),
        ("false-hits", "False hits", &false_hits),
    ];
    for (name, title, read) in delayed {
        let series = MODES.map(|mode| {
            let figures = DELAY_HOURS.map(|hours| figure(settings(mode, 10, Some(7), hours), read));
            (format!("{} mode", mode.name()), figures)
        });
        let plot = Plot::new(title, "hours between summaries", "%", DELAY_HOURS, series);
        findings.push(Finding::of(name, &plot));
    }
    Ok(findings)
}
