//! A recorded page load, from a table or a HAR file.

mod har;
mod table;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

/// The page's script holds each body in one buffer.
const MAX_BYTES: u64 = 1 << 30;
const MAX_SPAN_MS: f64 = 3_600_000.0;

/// A response that can be replayed.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Entry {
    pub line: usize,
    pub start_ms: f64,
    pub host: String,
    /// What was asked of the host: the target, and any range.
    pub object: String,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    Scheme,
    Method,
    NoResponse,
    BrowserCache,
    UnknownSize,
}

/// The entries that were skipped for one reason. Its fields are public as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Skipped {
    pub reason: Skip,
    pub entries: usize,
    pub first_line: usize,
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let why = match self.reason {
            Skip::Scheme => "not an http or https URL",
            Skip::Method => "not a GET",
            Skip::NoResponse => "no response came",
            Skip::BrowserCache => "the browser had it already",
            Skip::UnknownSize => "the size is unknown",
        };
        write!(f, "skipped {}: {why}; first on line {}", self.entries, self.first_line)
    }
}

#[derive(Debug, Default)]
pub struct Recording {
    /// In order of their starts, of which the first is 0.
    pub(super) entries: Vec<Entry>,
    pub(super) skipped: Vec<Skipped>,
}

impl Recording {
    pub fn read(file: &Path) -> Result<Self> {
        let bytes =
            std::fs::read(file).with_context(|| format!("could not read {}", file.display()))?;
        Self::parse(&bytes).with_context(|| file.display().to_string())
    }

    /// The content tells the two forms apart, whatever the file is called.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        // A byte-order mark overrides UTF-8.
        let (text, ..) = encoding_rs::UTF_8.decode(bytes);
        ensure!(
            !text.contains('\0'),
            "it is not text\nhelp:  unpack it if it is compressed, or save it as UTF-8"
        );
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let is_json = text.trim_start().starts_with(['{', '[']);
        if is_json { har::parse(&text) } else { table::parse(&text) }?.finish()
    }

    fn add(&mut self, entry: Result<Entry, Skip>, line: usize) {
        let Err(reason) = entry else { return self.entries.extend(entry) };
        match self.skipped.iter_mut().find(|skipped| skipped.reason == reason) {
            Some(skipped) => skipped.entries += 1,
            None => self.skipped.push(Skipped { reason, entries: 1, first_line: line }),
        }
    }

    fn finish(mut self) -> Result<Self> {
        self.entries.sort_by(|a, b| a.start_ms.total_cmp(&b.start_ms));
        let Some(&Entry { start_ms: first_ms, line: first_line, .. }) = self.entries.first() else {
            let reasons: String =
                self.skipped.iter().map(|skipped| format!("\n{skipped}")).collect();
            bail!("it has no response to replay{reasons}");
        };
        for Entry { line, start_ms, bytes, .. } in &mut self.entries {
            *start_ms -= first_ms;
            ensure!(*bytes <= MAX_BYTES, "line {line}: {bytes} bytes are over the limit of 1 GiB");
            ensure!(
                *start_ms <= MAX_SPAN_MS,
                "line {line}: it starts over an hour after line {first_line}\n\
                 help:  give each page load a file of its own"
            );
        }
        Ok(self)
    }
}
