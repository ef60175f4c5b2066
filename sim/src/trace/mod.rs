//! Reads access logs as one stream in time order, in memory that does not grow with their length.
//! The form is detected, and every line is either used or counted as skipped.

mod columns;
mod common;
mod json;
mod lines;
mod log;
mod record;
mod table;
mod time;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use offramp_policy::{ObjectId, Subject};
use serde::Serialize;

pub use columns::Mapping;
pub use time::TimeFormat;

use crate::topology::Topology;
use log::Log;

pub const SECOND: i64 = 1_000_000;
pub(crate) const BATCH: usize = 16_384;
/// How many requests all logs together hold back, so that lines out of order find their place.
const WINDOW: usize = 131_072;

/// A GET that was answered 200.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Microseconds, from any fixed start.
    pub time: i64,
    pub subject: Subject,
    /// Its place in the catalogue.
    pub object: u32,
    pub border: u16,
    pub is_storable: bool,
    /// A hash that never changes.
    pub client: u64,
    pub bytes: u64,
}

/// A source of requests.
pub trait Feed {
    /// The next requests in time order. Empty at the end.
    fn next_batch(&mut self) -> Result<Vec<Request>, TraceError>;

    fn url(&self, object: u32) -> String;

    /// The share that has been read, if that can be known.
    fn progress(&self) -> Option<f64>;

    fn skipped(&self) -> Vec<Skipped> {
        Vec::new()
    }

    /// What a reader of the results should know of the input.
    fn notices(&self) -> Vec<String> {
        Vec::new()
    }

    /// All requests, up to `limit`.
    fn collect(&mut self, limit: usize) -> Result<Vec<Request>, TraceError> {
        let mut requests = Vec::new();
        while requests.len() < limit
            && let batch @ [_, ..] = &self.next_batch()?[..]
        {
            requests.extend(batch);
        }
        requests.truncate(limit);
        Ok(requests)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    #[error("not a GET")]
    Method,
    #[error("not answered 200")]
    Status,
    #[error("a target's line for a handoff, which its entry logs too")]
    ForEntry,
    #[error("not a log line")]
    Malformed,
    #[error("unreadable time")]
    Time,
    #[error("unreadable size")]
    Size,
}

/// The lines that were skipped for one reason. Its fields are public as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Skipped {
    pub reason: Skip,
    pub lines: u64,
    pub file: String,
    pub first_line: u64,
    pub example: String,
}

impl std::fmt::Display for Skipped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { reason, lines, file, first_line, example } = self;
        write!(f, "skipped {lines}: {reason}; first on line {first_line} of {file}: {example:?}")
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TraceError(String);

/// What a user may have to say of a log.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub columns: Vec<Mapping>,
    pub time_format: Option<TimeFormat>,
}

/// The URLs that have been seen.
#[derive(Default)]
struct Catalogue {
    numbers: HashMap<ObjectId, u32>,
    /// With what a request needs of each: its domain, and whether it may be stored.
    objects: Vec<(Box<str>, ObjectId, bool)>,
}

pub struct Logs<'a> {
    logs: Vec<Log<'a>>,
    catalogue: Catalogue,
    is_empty: bool,
}

impl<'a> Logs<'a> {
    /// Each of `files` is a path, `-` for standard input, or `BORDER=` and one of those.
    pub fn open(
        files: &[PathBuf],
        topology: &'a Topology,
        options: &'a Options,
    ) -> Result<Self, TraceError> {
        let window = (WINDOW / files.len().max(1)).max(4096);
        let logs = files
            .iter()
            .map(|file| Log::open(file, topology, options, window))
            .collect::<Result<Vec<_>, _>>()?;
        if logs.iter().filter(|log| log.is_standard_input()).count() > 1 {
            return Err(TraceError("standard input can be read only once".into()));
        }
        Ok(Self { logs, catalogue: Catalogue::default(), is_empty: true })
    }
}

impl Feed for Logs<'_> {
    fn next_batch(&mut self) -> Result<Vec<Request>, TraceError> {
        let mut batch: Vec<Request> = Vec::with_capacity(BATCH);
        while batch.len() < 4 * BATCH {
            let mut earliest: Option<(i64, &mut Log<'_>)> = None;
            for log in &mut self.logs {
                if let Some(time) = log.next_time(&mut self.catalogue)?
                    && earliest.as_ref().is_none_or(|(least, _)| time < *least)
                {
                    earliest = Some((time, log));
                }
            }
            // A batch ends between two seconds, so that each can be spread as a whole.
            let goes_on = |time: i64| {
                batch.len() < BATCH || batch.last().is_some_and(|last| last.time == time)
            };
            let Some((_, log)) = earliest.filter(|(time, _)| goes_on(*time)) else { break };
            batch.extend(log.take());
        }
        self.is_empty &= batch.is_empty();
        if self.is_empty {
            let reasons: String =
                self.skipped().iter().map(|skipped| format!("\n{skipped}")).collect();
            return Err(TraceError(format!(
                "there is no readable GET that was answered 200{reasons}"
            )));
        }
        if self.logs.iter().all(|log| log.has_whole_seconds) {
            // Or all requests of one second would queue up behind each other.
            for second in batch.chunk_by_mut(|a, b| a.time == b.time) {
                let step = SECOND / second.len() as i64;
                second
                    .iter_mut()
                    .zip(0..)
                    .for_each(|(request, place)| request.time += place * step);
            }
        }
        Ok(batch)
    }

    fn url(&self, object: u32) -> String {
        self.catalogue.objects[object as usize].0.to_string()
    }

    fn progress(&self) -> Option<f64> {
        let (read, all) =
            self.logs.iter().map(Log::progress).try_fold((0, 0), |sum, part| {
                part.map(|(read, all)| (sum.0 + read, sum.1 + all))
            })?;
        Some(read as f64 / all.max(1) as f64)
    }

    fn skipped(&self) -> Vec<Skipped> {
        let mut reasons = BTreeMap::new();
        for skipped in self.logs.iter().flat_map(|log| log.skipped.values()) {
            reasons
                .entry(skipped.reason)
                .or_insert_with(|| Skipped { lines: 0, ..skipped.clone() })
                .lines += skipped.lines;
        }
        reasons.into_values().collect()
    }

    fn notices(&self) -> Vec<String> {
        self.logs.iter().flat_map(Log::notices).collect()
    }
}

#[cfg(test)]
mod tests;
