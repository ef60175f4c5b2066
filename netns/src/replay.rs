//! Sends a log's requests through a fresh lab, and measures the backbone.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use std::time::Instant;

use anyhow::{Result, ensure};

use offramp_policy::{Mode, Router, Threshold};
use offramp_sim::progress::Progress;
use offramp_sim::study::saving;
use offramp_sim::trace::{Access, Feed};
use serde::Serialize;
use serde_json::Value;

use crate::client::{Download, How, Viewing};
use crate::{Lab, Options};

/// How much of a URL goes into its path in the lab.
const MAX_NAME: usize = 200;
const MAX_EXAMPLES: usize = 5;

/// One pass over the requests. Its fields are public as JSON.
#[derive(Debug, Default, Serialize)]
pub struct Run {
    pub mode: Mode,
    pub threshold: Threshold,
    pub router: String,
    pub location: String,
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
    /// The share of requests that did not reach the origin.
    pub hit_rate: f64,
    /// How many peers and origins were asked for each request.
    pub hops: f64,
    pub mean_ms: f64,
    pub p95_ms: f64,
    pub false_hits: u64,
    /// The part of `backbone_byte_hops` that summaries and ICP took, as the nodes count it.
    pub location_byte_hops: u64,
    /// What the first border has measured. The simulator takes these.
    pub costs: Value,
    pub origin_requests: u64,
    /// What each node has sent to the Internet, by the links' own counters.
    pub exit_bytes: BTreeMap<String, u64>,
}

pub struct Replay<'a> {
    pub requests: &'a [Access],
    /// It names their objects.
    pub feed: &'a dyn Feed,
    pub modes: &'a [Mode],
    pub thresholds: &'a [Threshold],
    /// Each is a list of settings. Every mode and threshold is run with each.
    pub variants: &'a [Vec<String>],
    pub at_once: usize,
}

impl Replay<'_> {
    /// Runs threshold 0 and then each combination, every time in a new lab.
    pub fn run(&self, options: &Options) -> Result<Vec<Run>> {
        ensure!(options.root.is_none(), "a replay makes its own files, so it takes no --root");
        let viewings = viewings(self.requests, self.feed);
        let baseline = ["forwarding.router=nearest".to_owned()];
        let mut runs =
            vec![self.pass(options, &viewings, Mode::Peers, Threshold::NEVER, &baseline)?];
        for &mode in self.modes {
            for &threshold in self.thresholds {
                for variant in self.variants {
                    let mut run = self.pass(options, &viewings, mode, threshold, variant)?;
                    run.saving = saving(run.backbone_byte_hops, runs[0].backbone_byte_hops);
                    runs.push(run);
                }
            }
        }
        Ok(runs)
    }

    fn pass(
        &self,
        options: &Options,
        viewings: &[Viewing],
        mode: Mode,
        threshold: Threshold,
        variant: &[String],
    ) -> Result<Run> {
        let mut options = options.clone();
        options.settings.extend([
            format!("forwarding.mode={}", mode.name()),
            format!("forwarding.threshold={threshold}"),
        ]);
        options.settings.extend_from_slice(variant);
        let lab = Lab::up(&options)?;
        let paths = BTreeSet::from_iter(viewings.iter().map(|viewing| &viewing.download.path));
        lab.write_objects(&options, paths)?;
        let border = &lab.plan().borders[0].name;
        let router = lab
            .setting(border, "forwarding", "router")
            .unwrap_or_else(|| Router::default().name().into());
        let location =
            lab.setting(border, "cluster", "location").unwrap_or_else(|| "summary".into());
        let (mut run, mut times) =
            (Run { mode, threshold, router, location, ..Run::default() }, Vec::new());
        let (mut progress, mut done) = (Progress::new(run.label()), 0);
        let (started, before) = (Instant::now(), lab.backbone_bytes()?);
        lab.view_all(viewings, self.at_once, |Viewing { download, .. }, result| {
            done += 1;
            progress.show(done, Some(done as f64 / viewings.len() as f64));
            match result {
                Ok(delivery) => {
                    times.push(delivery.took.as_secs_f64() * 1e3);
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
        (run.mean_ms, run.p95_ms) = mean_and_p95(times);
        let nodes: Vec<Value> =
            lab.plan().nodes().map(|node| lab.node_status(node)).collect::<Result<_>>()?;
        run.add_counts(&nodes, viewings.len());
        Ok(Run { exit_bytes: lab.exit_bytes()?, ..run })
    }
}

impl Run {
    pub fn label(&self) -> String {
        match self.threshold {
            Threshold::NEVER => "threshold 0".into(),
            threshold => format!("{}, threshold {threshold}", self.mode.name()),
        }
    }

    fn add_counts(&mut self, nodes: &[Value], requests: usize) {
        let count = |value: &Value| value.as_u64().unwrap_or(0);
        let sum = |pointer: &str| {
            nodes.iter().filter_map(|node| node.pointer(pointer)).map(count).sum::<u64>()
        };
        let each = |total: u64| total as f64 / requests.max(1) as f64;
        self.origin_requests = sum("/origin_requests");
        self.hit_rate = 1.0 - each(self.origin_requests);
        self.hops = each(self.origin_requests + sum("/peer_requests"));
        self.false_hits = sum("/fetches/false_hit");
        let peers = nodes.iter().filter_map(|node| node["peers"].as_array()).flatten();
        self.location_byte_hops =
            peers.map(|peer| count(&peer["location_bytes"]) * count(&peer["hops"])).sum();
        self.costs = nodes[0]["costs"].clone();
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

pub(crate) fn mean_and_p95(mut times: Vec<f64>) -> (f64, f64) {
    times.sort_by(f64::total_cmp);
    let mean = times.iter().sum::<f64>() / times.len().max(1) as f64;
    (mean, times.get(times.len() * 95 / 100).copied().unwrap_or_default())
}

/// Turns each URL into one of the lab's objects. Its size is the one logged most often, since a
/// real origin has one body for a URL, and logs also hold the sizes of aborted downloads. One that is
/// read in ranges is as long as those show, and its clients leave where the log says.
fn viewings(accesses: &[Access], feed: &dyn Feed) -> Vec<Viewing> {
    let mut sizes: BTreeMap<u32, HashMap<u64, u32>> = BTreeMap::new();
    let mut lengths: HashMap<u32, u64> = HashMap::new();
    for Access { request, len, is_range, offset, .. } in accesses {
        *sizes.entry(request.object).or_default().entry(request.bytes).or_default() += 1;
        if *is_range {
            let known = lengths.entry(request.object).or_default();
            *known = (*known).max(*len).max(offset + request.bytes.max(1));
        }
    }
    let tail = |(object, sizes): (u32, HashMap<u64, u32>)| {
        let usual = sizes.into_iter().max_by_key(|&(size, times)| (times, size));
        let size = lengths.get(&object).copied().or(usual.map(|(size, _)| size)).unwrap_or(0);
        // The URL's length stays, because it crosses the backbone with each request.
        let plain = |byte: u8| if byte.is_ascii_alphanumeric() { char::from(byte) } else { '_' };
        let name: String = feed.url(object).bytes().take(MAX_NAME).map(plain).collect();
        (object, format!("{size}/{object}-{name}"))
    };
    let tails: HashMap<u32, String> = sizes.into_iter().map(tail).collect();
    let viewing = |&Access { request, offset, end, is_range, .. }: &Access| {
        let kind = if request.is_storable { "objects" } else { "dynamic" };
        let path = format!("/{kind}/{}", tails[&request.object]);
        let read = if lengths.contains_key(&request.object) { request.bytes } else { u64::MAX };
        let range = is_range.then_some((offset, end.map(|end| end.max(offset + 1))));
        Viewing::new(Download { border: request.border.into(), path }, range, read)
    };
    accesses.iter().map(viewing).collect()
}

#[cfg(test)]
mod tests {
    use offramp_sim::workload::Workload;

    use offramp_sim::trace::Request;

    use super::*;

    #[test]
    fn url_gets_its_most_common_size() {
        let mut feed = Workload { objects: 1, ..Workload::WEB }.generate(1);
        let request = feed.next().unwrap();
        let log = [9, 5, 5].map(|bytes| Access::whole(Request { bytes, ..request }));
        let paths: Vec<String> =
            viewings(&log, &feed).into_iter().map(|viewing| viewing.download.path).collect();
        assert_eq!(paths, ["/objects/5/0-http___site0_example_0"; 3]);
    }
}
