//! One log: its form, its skipped lines, and its requests in time order.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::path::Path;

use super::columns::Fields;
use super::json::Json;
use super::lines::Lines;
use super::record::{Interpreter, Unusable};
use super::table::Table;
use super::{Catalogue, Options, Request, SECOND, Skip, Skipped, TraceError, common};
use crate::text;
use crate::topology::Topology;

/// How many lines may precede the first that shows the log's form.
const MAX_PREAMBLE: u64 = 100;
const MAX_EXAMPLE: usize = 160;
const STANDARD_INPUT: &str = "standard input";
const UNKNOWN_FORM: &str = "this is no log that can be read\nhelp:  use Common or combined log format, Squid's own, JSON lines, \
                            or CSV or TSV with a header that names the columns time, client or entry, url and bytes";

enum Form {
    /// With the nearest thing to a header so far: the columns that it lacks, and those that it has.
    Unknown(Option<(Vec<&'static str>, Vec<String>)>),
    Fixed(fn(&[u8]) -> Option<Fields<'_>>),
    Json(Json),
    Table(Table),
}

pub struct Log<'a> {
    name: String,
    len: Option<u64>,
    /// `None` at the end.
    lines: Option<Lines>,
    number: u64,
    form: Form,
    options: &'a Options,
    interpreter: Interpreter<'a>,
    /// In order, once `ready` is above 0. Those after the first `ready` may still be overtaken.
    held: VecDeque<Request>,
    ready: usize,
    window: usize,
    /// The time of the last request that is ready or gone.
    horizon: i64,
    late: u64,
    title_lines: u64,
    pub has_whole_seconds: bool,
    pub skipped: BTreeMap<Skip, Skipped>,
}

impl<'a> Log<'a> {
    pub fn open(
        path: &Path,
        topology: &'a Topology,
        options: &'a Options,
        window: usize,
    ) -> Result<Self, TraceError> {
        let bound = path.to_str().filter(|_| !path.exists()).and_then(|text| text.split_once('='));
        let border = bound.map(|(border, _)| {
            topology.border(border).ok_or_else(|| {
                TraceError(format!(
                    "{}: there is no such file, and `{border}` is not a border",
                    path.display()
                ))
            })
        });
        let (border, path) = (border.transpose()?, bound.map_or(path, |(_, file)| Path::new(file)));
        let name =
            if path == Path::new("-") { STANDARD_INPUT.into() } else { path.display().to_string() };
        let failed = |error: std::io::Error| TraceError(format!("{name}: {error}"));
        let file =
            (path != Path::new("-")).then(|| File::open(path)).transpose().map_err(failed)?;
        let len = file
            .as_ref()
            .and_then(|file| file.metadata().ok())
            .filter(|file| file.is_file())
            .map(|file| file.len());
        let lines = match file {
            Some(file) => Lines::new(Box::new(file)),
            None => Lines::new(Box::new(std::io::stdin())),
        };
        Ok(Self {
            lines: Some(lines.map_err(failed)?),
            name,
            len,
            number: 0,
            form: Form::Unknown(None),
            options,
            interpreter: Interpreter::new(topology, options, border),
            held: VecDeque::new(),
            ready: 0,
            window,
            horizon: i64::MIN,
            late: 0,
            title_lines: 0,
            has_whole_seconds: true,
            skipped: BTreeMap::new(),
        })
    }

    pub fn is_standard_input(&self) -> bool {
        self.name == STANDARD_INPUT
    }

    /// The bytes that have been read, and all of them.
    pub fn progress(&self) -> Option<(u64, u64)> {
        self.len.map(|len| (self.lines.as_ref().map_or(len, Lines::consumed), len))
    }

    pub fn notices(&self) -> impl Iterator<Item = String> {
        let Self { name, late, title_lines, window, .. } = self;
        let late = (*late > 0).then(|| format!("{name}: {late} lines are over {window} requests out of order, and were replayed late; sort the log by time"));
        late.into_iter().chain(
            (*title_lines > 0).then(|| {
                format!("{name}: lines above the header, taken for a title: {title_lines}")
            }),
        )
    }

    /// The time of the request that [`Self::take`] gives next.
    pub fn next_time(&mut self, catalogue: &mut Catalogue) -> Result<Option<i64>, TraceError> {
        if self.ready == 0 && self.lines.is_some() {
            self.refill(catalogue).map_err(|cause| TraceError(format!("{}{cause}", self.name)))?;
        }
        Ok(self.held.front().map(|request| request.time))
    }

    pub fn take(&mut self) -> Option<Request> {
        self.ready = self.ready.saturating_sub(1);
        self.held.pop_front()
    }

    fn refill(&mut self, catalogue: &mut Catalogue) -> Result<(), String> {
        let Some(mut lines) = self.lines.take() else { return Ok(()) };
        while self.held.len() < 2 * self.window {
            let Some(line) =
                lines.next().map_err(|error| format!(", after line {}: {error}", self.number))?
            else {
                self.held.make_contiguous().sort_by_key(|request| request.time);
                // A rotated log may well be empty.
                return if self.skipped.is_empty() { Ok(()) } else { self.ensure_form() };
            };
            self.number += 1;
            match self.read(line, catalogue) {
                Ok(None) => {}
                Ok(Some(request)) => {
                    self.late += u64::from(request.time < self.horizon);
                    self.has_whole_seconds &= request.time % SECOND == 0;
                    self.held
                        .push_back(Request { time: request.time.max(self.horizon), ..request });
                }
                Err(Unusable::Skipped(reason)) => self.skip(reason, line)?,
                Err(Unusable::Fatal(cause)) => {
                    return Err(format!(", line {}: {cause}", self.number));
                }
            }
        }
        self.held.make_contiguous().sort_by_key(|request| request.time);
        (self.lines, self.ready, self.horizon) =
            (Some(lines), self.window, self.held[self.window - 1].time);
        Ok(())
    }

    fn skip(&mut self, reason: Skip, line: &[u8]) -> Result<(), String> {
        let first = || {
            let example = text::decode(line).chars().take(MAX_EXAMPLE).collect();
            Skipped { reason, lines: 0, file: self.name.clone(), first_line: self.number, example }
        };
        let skipped = self.skipped.entry(reason).or_insert_with(first);
        skipped.lines += 1;
        if skipped.lines > MAX_PREAMBLE { self.ensure_form() } else { Ok(()) }
    }

    fn ensure_form(&self) -> Result<(), String> {
        match &self.form {
            Form::Unknown(Some((missing, names))) => Err(format!(
                ": there is no column for {}, among {:?}\nhelp:  say which it is, as in --column {}=NAME",
                missing.join(" or "),
                names,
                missing[0]
            )),
            Form::Unknown(None) => Err(format!(": {UNKNOWN_FORM}")),
            _ => Ok(()),
        }
    }

    fn read(
        &mut self,
        line: &[u8],
        catalogue: &mut Catalogue,
    ) -> Result<Option<Request>, Unusable> {
        if line.iter().all(|byte| byte.is_ascii_whitespace() || b",;|\"".contains(byte)) {
            return Ok(None);
        }
        if matches!(self.form, Form::Unknown(_)) {
            self.detect(line)?;
        }
        let decoded;
        let fields = match &mut self.form {
            Form::Unknown(_) => None,
            Form::Fixed(fields) => fields(line),
            Form::Json(json) => {
                decoded = text::decode(line);
                json.fields(&decoded)
            }
            Form::Table(table) if table.is_no_record(line) => return Ok(None),
            Form::Table(table) => table.fields(line),
        };
        self.interpreter.request(&fields.ok_or(Skip::Malformed)?, catalogue).map(Some)
    }

    fn detect(&mut self, line: &[u8]) -> Result<(), Unusable> {
        let (mappings, knows_border) = (&self.options.columns, self.interpreter.border.is_some());
        let fixed: [fn(&[u8]) -> Option<Fields<'_>>; 2] = [common::common, common::squid];
        let mut json = Json::new(mappings);
        let (form, missing, names) = if let Some(missing) =
            json.fields(&text::decode(line)).map(|fields| fields.missing(knows_border))
        {
            let names = json.names();
            (Form::Json(json), missing, names)
        } else if let Some(fields) = fixed.into_iter().find(|fields| fields(line).is_some()) {
            (Form::Fixed(fields), Vec::new(), Vec::new())
        } else {
            let (table, missing) =
                Table::of_header(line, mappings, knows_border).ok_or(Skip::Malformed)?;
            let names = table.names.clone();
            (Form::Table(table), missing, names)
        };
        if !missing.is_empty() {
            let is_nearer = |nearest: &Option<(Vec<_>, _)>| {
                missing.len() < nearest.as_ref().map_or(4, |(fewest, _)| fewest.len())
            };
            if matches!(&self.form, Form::Unknown(nearest) if is_nearer(nearest)) && names.len() > 1
            {
                self.form = Form::Unknown(Some((missing, names)));
            }
            return Ok(());
        }
        let is_absent = |mapping: &&super::Mapping| {
            !names.is_empty() && !names.iter().any(|name| mapping.is_for(name))
        };
        if let Some(absent) = mappings.iter().find(is_absent) {
            return Err(Unusable::Fatal(format!(
                "there is no column {:?}, among {names:?}",
                absent.name
            )));
        }
        if matches!(form, Form::Table(_)) {
            self.title_lines = self.skipped.remove(&Skip::Malformed).map_or(0, |title| title.lines);
        }
        self.form = form;
        Ok(())
    }
}
