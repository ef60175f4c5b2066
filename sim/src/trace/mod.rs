//! Reads access logs as one stream in time order, in memory that does not grow with their length.
//! The form is detected, and every line is either used or counted as skipped.

mod access;
mod catalogue;
mod columns;
mod fields;
mod fixed;
mod forms;
mod json;
mod lines;
mod log;
mod logs;
mod objects;
mod prefix;
mod record;
mod size;
mod source;
mod span;
mod table;
mod time;

use offramp_policy::Subject;
use serde::Serialize;

pub use access::Access;
pub use catalogue::Keys;
pub use columns::Mapping;
pub use logs::Logs;
pub use time::TimeFormat;

pub const SECOND: i64 = 1_000_000;
/// From this share of the input on, a reader is told of what the results leave out or assume.
pub(crate) const MUCH: f64 = 0.1;
pub(crate) const BATCH: usize = 16_384;

/// A GET that was answered 200 or 206.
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
    fn next_accesses(&mut self) -> Result<Vec<Access>, TraceError>;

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
    fn collect(&mut self, limit: usize) -> Result<Vec<Access>, TraceError> {
        let mut requests = Vec::new();
        while requests.len() < limit
            && let batch @ [_, ..] = &self.next_accesses()?[..]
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
    #[error("a status that is not replayed")]
    Status,
    #[error("a target's line for a handoff, which its entry may have logged too")]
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
    /// The sum of their sizes, as far as those can be read.
    pub bytes: u64,
    pub file: String,
    pub first_line: u64,
    pub example: String,
}

impl std::fmt::Display for Skipped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { reason, lines, bytes, file, first_line, example } = self;
        let size =
            if *bytes > 0 { format!(", {}", crate::report::bytes(*bytes)) } else { String::new() };
        write!(
            f,
            "skipped {lines}: {reason}{size}; first on line {first_line} of {file}: {example:?}"
        )
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TraceError(pub(crate) String);

/// What a user may have to say of a log.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub columns: Vec<Mapping>,
    pub time_format: Option<TimeFormat>,
}

#[cfg(test)]
mod tests;
