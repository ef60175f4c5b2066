//! Sends a log's requests through a fresh lab, and measures the backbone.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::IsTerminal;
use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use offramp_sim::trace::Request;
use serde::Serialize;

use crate::client::{Download, How};
use crate::origin::Origin;
use crate::{Lab, Options, content};

/// How much of a URL goes into its path in the lab.
const MAX_NAME: usize = 200;
const MAX_EXAMPLES: usize = 5;

/// One pass over the requests. Its fields are public as JSON.
#[derive(Debug, Default, Serialize)]
pub struct Run {
    pub mode: String,
    pub threshold: u32,
    pub hits: u64,
    pub fetches: u64,
    pub handoffs: u64,
    /// Requests that failed, or whose body was wrong.
    pub wrong: u64,
    pub wrong_examples: Vec<String>,
    pub body_bytes: u64,
    pub backbone_byte_hops: u64,
    /// The share of the baseline's `backbone_byte_hops` that this run did without.
    pub saving: f64,
    pub seconds: f64,
}

pub struct Replay<'a> {
    pub requests: &'a [Request],
    pub modes: &'a [String],
    pub threshold: u32,
    pub at_once: usize,
}

impl Replay<'_> {
    /// Runs threshold 0 and then each mode, every time in a new lab.
    pub fn run(&self, options: &Options) -> Result<Vec<Run>> {
        ensure!(options.root.is_none(), "a replay makes its own files, so it takes no --root");
        let downloads = downloads(self.requests, options.topology.borders().len());
        let mut runs = vec![self.pass(options, &downloads, "peers", 0)?];
        for mode in self.modes {
            let mut run = self.pass(options, &downloads, mode, self.threshold)?;
            run.saving =
                1.0 - run.backbone_byte_hops as f64 / runs[0].backbone_byte_hops.max(1) as f64;
            runs.push(run);
        }
        Ok(runs)
    }

    fn pass(
        &self,
        options: &Options,
        downloads: &[Download],
        mode: &str,
        threshold: u32,
    ) -> Result<Run> {
        let mut options = options.clone();
        options.settings.extend([
            format!("forwarding.mode={mode}"),
            format!("forwarding.threshold={threshold}"),
        ]);
        let lab = Lab::up(&options)?;
        if options.origin != Origin::BuiltIn {
            let paths: BTreeSet<&str> =
                downloads.iter().map(|download| download.path.as_str()).collect();
            paths
                .into_iter()
                .try_for_each(|path| content::write_file(&lab.default_root(), path))?;
        }

        let mut run = Run { mode: mode.into(), threshold, ..Run::default() };
        let progress = Progress::new(run.label(), downloads.len() as u64)?;
        let (started, before) = (Instant::now(), lab.backbone_bytes()?);
        lab.download_all(downloads, self.at_once, |download, result| {
            progress.step();
            match result {
                Ok(delivery) => {
                    run.body_bytes += delivery.bytes;
                    *match delivery.how {
                        How::Hit => &mut run.hits,
                        How::Fetch => &mut run.fetches,
                        How::Handoff => &mut run.handoffs,
                    } += 1;
                }
                Err(error) => {
                    run.wrong += 1;
                    if run.wrong_examples.len() < MAX_EXAMPLES {
                        run.wrong_examples.push(format!("{}: {error:#}", download.path));
                    }
                }
            }
        })?;
        run.seconds = started.elapsed().as_secs_f64();
        lab.settle()?;
        run.backbone_byte_hops = lab.backbone_bytes()? - before;
        Ok(run)
    }
}

impl Run {
    pub fn label(&self) -> String {
        match self.threshold {
            0 => "threshold 0".into(),
            threshold => format!("{}, threshold {threshold}", self.mode),
        }
    }
}

impl Lab {
    /// Waits until every connection has ended, so that its last packets have been counted.
    pub fn settle(&self) -> Result<()> {
        self.plan().nodes().try_for_each(|node| {
            self.wait_for(node, || {
                self.node_status(node)
                    .is_ok_and(|status| status["connections"] == 0 && status["guests"] == 0)
            })
        })
    }
}

/// Turns each URL into one of the lab's objects. Its size is the one logged most often, since a
/// real origin has one body for a URL, and logs also hold the sizes of aborted downloads.
fn downloads(requests: &[Request], borders: usize) -> Vec<Download> {
    let mut sizes: BTreeMap<&[u8], HashMap<u64, u32>> = BTreeMap::new();
    for request in requests {
        *sizes.entry(&request.url).or_default().entry(request.bytes).or_default() += 1;
    }
    let tails: HashMap<&[u8], String> = (0..)
        .zip(sizes)
        .map(|(number, (url, sizes))| {
            let size = sizes
                .into_iter()
                .max_by_key(|&(size, times)| (times, size))
                .map_or(0, |(size, _)| size);
            // The URL's length stays, because it crosses the backbone with each request.
            let plain =
                |byte: &u8| if byte.is_ascii_alphanumeric() { char::from(*byte) } else { '_' };
            (
                url,
                format!(
                    "{size}/{number}-{}",
                    url.iter().take(MAX_NAME).map(plain).collect::<String>()
                ),
            )
        })
        .collect();
    let download = |request: &Request| {
        let kind = if request.is_storable() { "objects" } else { "dynamic" };
        Download {
            border: request.border(borders),
            path: format!("/{kind}/{}", tails[&request.url[..]]),
        }
    };
    requests.iter().map(download).collect()
}

/// A bar on a terminal, and a line for each quarter elsewhere.
struct Progress(ProgressBar);

impl Progress {
    fn new(label: String, total: u64) -> Result<Self> {
        let style = ProgressStyle::with_template("{msg:22} {wide_bar} {pos}/{len}, {eta} left")?;
        Ok(Self(ProgressBar::new(total).with_style(style).with_message(label)))
    }

    fn step(&self) {
        self.0.inc(1);
        let (done, total) = (self.0.position(), self.0.length().unwrap_or(1));
        if !std::io::stderr().is_terminal() && done * 4 / total > (done - 1) * 4 / total {
            eprintln!("{}: {done}/{total}", self.0.message());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn url_gets_its_most_common_size() {
        let request =
            |url: &str, bytes| Request { time: 0, client: "c".into(), url: url.into(), bytes };
        let log =
            [request("/a.gif", 9), request("/a.gif", 5), request("/a.gif", 5), request("/b?c", 7)];
        let paths: Vec<String> =
            downloads(&log, 4).into_iter().map(|download| download.path).collect();
        assert_eq!(paths[..3], ["/objects/5/0-_a_gif"; 3]);
        assert_eq!(paths[3], "/dynamic/7/1-_b_c");
    }
}
