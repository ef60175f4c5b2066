//! How far a long run has come: a bar on a terminal, and elsewhere a line now and then.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const STEPS: f64 = 10_000.0;
const LINE_INTERVAL: Duration = Duration::from_secs(3);

pub struct Progress {
    label: String,
    bar: Option<ProgressBar>,
    last_line: Instant,
}

impl Progress {
    pub fn new(label: impl Into<String>) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%")
            .ok()
            .filter(|_| std::io::stderr().is_terminal());
        let bar = style.map(|style| {
            ProgressBar::new(STEPS as u64).with_style(style).with_finish(ProgressFinish::AndClear)
        });
        Self { label: label.into(), bar, last_line: Instant::now() }
    }

    /// `share` is `None` if the end is not known.
    pub fn show(&mut self, requests: u64, share: Option<f64>) {
        let text = || format!("{}: {requests} requests", self.label);
        if let Some(bar) = &self.bar {
            bar.set_message(text());
            bar.set_position((share.unwrap_or(0.0) * STEPS) as u64);
        } else if self.last_line.elapsed() >= LINE_INTERVAL {
            let share = share.map(|share| format!(", {:.0}%", share * 100.0));
            eprintln!("{}{}", text(), share.unwrap_or_default());
            self.last_line = Instant::now();
        }
    }
}
