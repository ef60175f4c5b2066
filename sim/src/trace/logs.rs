//! Merges logs by time.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap};
use std::path::PathBuf;

use super::catalogue::{Catalogue, Keys};
use super::log::Log;
use super::source::Source;
use super::{Access, BATCH, Feed, Options, SECOND, Skipped, TraceError, columns};
use crate::topology::Topology;

/// How many requests all logs together hold back, so that lines out of order find their place.
pub(super) const WINDOW: usize = 131_072;
/// With more files than this, each is opened only when its time comes.
const FEW: usize = 32;
/// So many requests from one client are no coincidence.
const MANY_REQUESTS: u64 = 100;

pub struct Logs<'a> {
    logs: Vec<Log<'a>>,
    /// The next time of each log that has one, with its place.
    queue: BinaryHeap<Reverse<(i64, usize)>>,
    catalogue: Catalogue<'a>,
    requests: u64,
    /// The first request's client and border, while no other has differed.
    only_client: Option<(u64, u16)>,
}

impl<'a> Logs<'a> {
    /// Each of `files` is a path, `-` for standard input, or `BORDER=` and one of those.
    pub fn open(
        files: &[PathBuf],
        topology: &'a Topology,
        options: &'a Options,
        keys: Keys<'a>,
    ) -> Result<Self, TraceError> {
        columns::ensure_joinable(&options.columns).map_err(TraceError)?;
        let sources: Vec<_> =
            files.iter().map(|file| Source::of(file, topology)).collect::<Result<_, _>>()?;
        if sources.iter().filter(|source| source.is_standard_input()).count() > 1 {
            return Err(TraceError("standard input can be read only once".into()));
        }
        let window = (WINDOW / files.len().max(1)).max(4096);
        let are_many = files.len() > FEW;
        let log = |source: Source| Log::new(source, topology, options, window, are_many);
        let mut queue = BinaryHeap::new();
        for (place, source) in sources.iter().enumerate() {
            // Rotated logs follow each other, so few need to be in memory at once.
            let start = match are_many && source.len.is_some() {
                true => log(source.clone()).next_time(&mut Catalogue::new(keys))?,
                false => None,
            };
            queue.push(Reverse((start.unwrap_or(i64::MIN), place)));
        }
        Ok(Self {
            logs: sources.into_iter().map(log).collect(),
            queue,
            catalogue: Catalogue::new(keys),
            requests: 0,
            only_client: None,
        })
    }

    /// The earliest request, if `is_wanted` takes its time.
    fn next(&mut self, is_wanted: impl Fn(i64) -> bool) -> Result<Option<Access>, TraceError> {
        while let Some(mut first) = self.queue.peek_mut() {
            let Reverse((queued, place)) = *first;
            let log = &mut self.logs[place];
            match log.next_time(&mut self.catalogue)? {
                None => drop(PeekMut::pop(first)),
                Some(time) if time > queued => *first = Reverse((time, place)),
                Some(time) if !is_wanted(time) => break,
                Some(_) => return Ok(log.take().map(|logged| self.catalogue.place(logged))),
            }
        }
        Ok(None)
    }
}

impl Feed for Logs<'_> {
    fn next_accesses(&mut self) -> Result<Vec<Access>, TraceError> {
        let mut batch: Vec<Access> = Vec::with_capacity(BATCH);
        while batch.len() < 4 * BATCH {
            // A batch ends between two seconds, so that each can be spread as a whole.
            let goes_on = |time: i64| {
                batch.len() < BATCH || batch.last().is_some_and(|last| last.request.time == time)
            };
            let Some(access) = self.next(goes_on)? else { break };
            let client = Some((access.request.client, access.request.border));
            self.only_client = client.filter(|_| self.requests == 0 || self.only_client == client);
            self.requests += 1;
            batch.push(access);
        }
        if self.requests == 0 {
            let reasons: String =
                self.skipped().iter().map(|skipped| format!("\n{skipped}")).collect();
            return Err(TraceError(format!(
                "there is no readable GET that was answered 200 or 206{reasons}"
            )));
        }
        if self.logs.iter().all(|log| log.has_whole_seconds) {
            // Or all requests of one second would queue up behind each other.
            for second in batch.chunk_by_mut(|a, b| a.request.time == b.request.time) {
                let step = SECOND / second.len() as i64;
                for (access, place) in second.iter_mut().zip(0..) {
                    access.request.time += place * step;
                }
            }
        }
        Ok(batch)
    }

    fn url(&self, object: u32) -> String {
        self.catalogue.url(object).into()
    }

    fn progress(&self) -> Option<f64> {
        let parts = self.logs.iter().map(Log::progress).collect::<Option<Vec<_>>>()?;
        let (read, all) = parts.iter().fold((0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
        Some(read as f64 / all.max(1) as f64)
    }

    fn skipped(&self) -> Vec<Skipped> {
        let mut reasons = BTreeMap::new();
        for skipped in self.logs.iter().flat_map(|log| log.skipped.values()) {
            let first = || Skipped { lines: 0, bytes: 0, ..skipped.clone() };
            let sum = reasons.entry(skipped.reason).or_insert_with(first);
            sum.lines += skipped.lines;
            sum.bytes = sum.bytes.saturating_add(skipped.bytes);
        }
        reasons.into_values().collect()
    }

    fn notices(&self) -> Vec<String> {
        // Each remark once: with its first file, and its counts of files and lines.
        let mut remarks = BTreeMap::new();
        for log in &self.logs {
            for (remark, lines) in log.remarks() {
                let (_, files, sum) = remarks.entry(remark).or_insert((log.name(), 0, 0));
                *files += 1;
                *sum += lines;
            }
        }
        let mut notices = self.catalogue.notices();
        for (remark, (name, files, lines)) in remarks {
            let others = if files > 1 { format!(" and {} more", files - 1) } else { String::new() };
            let plural = if lines > 1 { "s" } else { "" };
            notices.push(format!("{name}{others}, {lines} line{plural}: {remark}"));
        }
        if self.only_client.is_some() && self.requests >= MANY_REQUESTS {
            notices.push(
                "all requests have one client; if that is a site or a load balancer, name the real one with --column client=NAME".into(),
            );
        }
        notices
    }
}
