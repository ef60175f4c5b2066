//! One log: its skipped lines, and its requests in time order.

use std::collections::{BTreeMap, VecDeque};

use super::catalogue::Catalogue;
use super::fields::Fields;
use super::forms::{Forms, Line};
use super::lines::Lines;
use super::record::{Interpreter, Logged, Unusable};
use super::source::Source;
use super::{Options, SECOND, Skip, Skipped, TraceError};
use crate::text;
use crate::topology::Topology;

/// A log is judged at its end, and after each so many skipped lines.
const PATIENCE: u64 = 10_000;
const MAX_EXAMPLE: usize = 160;
const LATE: &str = "too far out of order, and replayed late; sort the log by time";
const TITLE: &str = "above the header, and taken for a title";

enum Input {
    Unopened,
    Open(Box<Lines>),
    Ended,
}

pub struct Log<'a> {
    source: Source,
    is_one_of_many: bool,
    input: Input,
    number: u64,
    forms: Forms<'a>,
    interpreter: Interpreter<'a>,
    /// In order, once `ready` is above 0. Those after the first `ready` may still be overtaken.
    held: VecDeque<Logged>,
    ready: usize,
    window: usize,
    /// The time of the last request that is ready or gone.
    horizon: i64,
    used: u64,
    unused: u64,
    /// How many lines were in doubt, and the first one's number and message.
    doubts: Option<(u64, u64, String)>,
    pub has_whole_seconds: bool,
    pub skipped: BTreeMap<Skip, Skipped>,
}

impl<'a> Log<'a> {
    pub fn new(
        source: Source,
        topology: &'a Topology,
        options: &'a Options,
        window: usize,
        is_one_of_many: bool,
    ) -> Self {
        Self {
            is_one_of_many,
            input: Input::Unopened,
            number: 0,
            forms: Forms::new(&options.columns, source.border.is_some()),
            interpreter: Interpreter::new(topology, options, source.border),
            source,
            held: VecDeque::new(),
            ready: 0,
            window,
            horizon: i64::MIN,
            used: 0,
            unused: 0,
            doubts: None,
            has_whole_seconds: true,
            skipped: BTreeMap::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.source.name
    }

    /// The bytes that have been read, and all of them.
    pub fn progress(&self) -> Option<(u64, u64)> {
        let len = self.source.len?;
        Some(match &self.input {
            Input::Unopened => (0, len),
            Input::Open(lines) => (lines.consumed(), len),
            Input::Ended => (len, len),
        })
    }

    /// What a reader should know, each with the number of lines that it is about.
    pub fn remarks(&self) -> impl Iterator<Item = (String, u64)> {
        let doubts = self.doubts.iter().map(|(lines, _, message)| {
            (format!("skipped, since {}", message.replace("\nhelp:  ", "; ")), *lines)
        });
        let remarks = self.interpreter.remarks.iter();
        remarks.map(|(remark, lines)| (remark.to_string(), *lines)).chain(doubts)
    }

    /// The time of the request that [`Self::take`] gives next.
    pub fn next_time(&mut self, catalogue: &mut Catalogue<'_>) -> Result<Option<i64>, TraceError> {
        if self.ready == 0 && !matches!(self.input, Input::Ended) {
            self.refill(catalogue)
                .map_err(|cause| TraceError(format!("{}{cause}", self.name())))?;
        }
        if self.held.is_empty() {
            self.held = VecDeque::new();
        }
        Ok(self.held.front().map(|logged| logged.request.time))
    }

    pub fn take(&mut self) -> Option<Logged> {
        self.ready = self.ready.saturating_sub(1);
        self.held.pop_front()
    }

    fn refill(&mut self, catalogue: &mut Catalogue<'_>) -> Result<(), String> {
        let mut lines = match std::mem::replace(&mut self.input, Input::Ended) {
            Input::Unopened => {
                let lines = self.source.open(self.is_one_of_many).and_then(Lines::new);
                Box::new(lines.map_err(|error| format!(": {error}"))?)
            }
            Input::Open(lines) => lines,
            Input::Ended => return Ok(()),
        };
        while self.held.len() < 2 * self.window {
            let next =
                lines.next().map_err(|error| format!(", after line {}: {error}", self.number))?;
            let Some((number, line)) = next else {
                self.held.make_contiguous().sort_by_key(|logged| logged.request.time);
                return self.judge();
            };
            self.number = number;
            self.read(line, catalogue)?;
        }
        self.held.make_contiguous().sort_by_key(|logged| logged.request.time);
        self.input = Input::Open(lines);
        self.ready = self.window;
        self.horizon = self.held[self.window - 1].request.time;
        self.judge()
    }

    fn read(&mut self, line: &[u8], catalogue: &mut Catalogue<'_>) -> Result<(), String> {
        self.interpreter.size = None;
        let mut interpret = |fields: &Fields<'_>| self.interpreter.request(fields, catalogue);
        match self.forms.read(line, true, &mut interpret) {
            Ok(Line::Record(mut logged)) => {
                let time = logged.request.time;
                if time < self.horizon {
                    *self.interpreter.remarks.entry(LATE).or_default() += 1;
                    logged.request.time = self.horizon;
                }
                self.has_whole_seconds &= time % SECOND == 0;
                self.used += 1;
                self.held.push_back(logged);
            }
            Ok(Line::FirstHeader) => {
                if let Some(title) = self.skipped.remove(&Skip::Malformed) {
                    self.interpreter.remarks.insert(TITLE, title.lines);
                }
            }
            Ok(Line::Other) => {}
            Err(Unusable::Skipped(reason)) => self.skip(reason, line)?,
            Err(Unusable::Doubt(reason, message)) => {
                self.doubts.get_or_insert((0, self.number, message)).0 += 1;
                self.skip(reason, line)?;
            }
        }
        Ok(())
    }

    fn skip(&mut self, reason: Skip, line: &[u8]) -> Result<(), String> {
        let first = || {
            let example = text::decode(line).chars().take(MAX_EXAMPLE).collect();
            let file = self.source.name.clone();
            Skipped { reason, lines: 0, bytes: 0, file, first_line: self.number, example }
        };
        let skipped = self.skipped.entry(reason).or_insert_with(first);
        skipped.lines += 1;
        skipped.bytes = skipped.bytes.saturating_add(self.interpreter.size.unwrap_or(0));
        self.unused += 1;
        if self.unused.is_multiple_of(PATIENCE) { self.judge() } else { Ok(()) }
    }

    /// Fails if what is wrong is the log, and not a line or two of it.
    fn judge(&self) -> Result<(), String> {
        // A rotated log may well be empty.
        if self.used + self.unused > 0 {
            self.forms.ensure_known().map_err(|cause| format!(": {cause}"))?;
        }
        match &self.doubts {
            Some((lines, first, message))
                if self.used == 0 || *lines > (self.used / 100).max(1) =>
            {
                Err(format!(", line {first}: {message}"))
            }
            _ => Ok(()),
        }
    }
}
