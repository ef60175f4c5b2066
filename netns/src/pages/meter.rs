//! Reads what a lab has used: the bytes on its links, its nodes' CPU time, and the origin's requests.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::ClockId;
use nix::unistd::Pid;

use crate::origin::{self, Origin};
use crate::{Lab, LinkBytes};

/// A lab's counters at one moment, or what they have gained between two.
#[derive(Default)]
pub struct Usage {
    /// On the monotonic clock.
    pub time: Duration,
    pub links: Vec<LinkBytes>,
    /// Each node's, with its name.
    pub cpu: Vec<(String, Duration)>,
    pub origin_requests: u64,
    /// These three are as the entry counts them.
    pub moves: u64,
    pub carried_bytes: u64,
    pub carried_of_hits: u64,
}

impl Usage {
    pub fn take(lab: &Lab, entry: &str, origin: &Origin) -> Result<Self> {
        let status = lab.node_status(entry)?;
        let count =
            |key: &str| status[key].as_u64().with_context(|| format!("no {key} in the status"));
        let cpu = lab.plan().nodes().map(|node| Ok((node.to_owned(), cpu_time(lab, node)?)));
        Ok(Self {
            origin_requests: origin_requests(lab, origin)?,
            moves: count("moves")?,
            carried_bytes: count("carried_bytes")?,
            carried_of_hits: count("carried_of_hits")?,
            cpu: cpu.collect::<Result<_>>()?,
            links: lab.link_bytes()?,
            time: ClockId::CLOCK_MONOTONIC.now()?.into(),
        })
    }

    pub fn since(mut self, earlier: &Self) -> Self {
        for (link, before) in self.links.iter_mut().zip(&earlier.links) {
            link.sent -= before.sent;
            link.returned -= before.returned;
        }
        for ((_, time), (_, before)) in self.cpu.iter_mut().zip(&earlier.cpu) {
            *time -= *before;
        }
        self.time -= earlier.time;
        self.origin_requests -= earlier.origin_requests;
        self.moves -= earlier.moves;
        self.carried_bytes -= earlier.carried_bytes;
        self.carried_of_hits -= earlier.carried_of_hits;
        self
    }
}

fn cpu_time(lab: &Lab, node: &str) -> Result<Duration> {
    let process = lab.process(node).filter(|process| process.is_running());
    let process = process.ok_or_else(|| lab.failure(node, "has ended"))?;
    Ok(ClockId::pid_cpu_clock_id(Pid::from_raw(process.pid as i32))?.now()?.into())
}

/// By the origin's own log. A command's log has no known form, so there the nodes are asked.
fn origin_requests(lab: &Lab, origin: &Origin) -> Result<u64> {
    if let Origin::Command(_) = origin {
        let count = |node| {
            lab.node_status(node)?["origin_requests"].as_u64().context("no count in the status")
        };
        return lab.plan().nodes().map(count).sum();
    }
    let log = fs::read_to_string(lab.log_file(origin::PROCESS))?;
    let is_request =
        |line: &&str| line.split(' ').nth(1).is_some_and(|target| target.starts_with('/'));
    Ok(log.lines().filter(is_request).count() as u64)
}
