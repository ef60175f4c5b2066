//! Finds each line's form. A table's header holds until the next one, and any other line speaks for
//! itself, so no line decides how the rest are read.

use super::columns::{Column, Mapping};
use super::fields::Fields;
use super::json::Json;
use super::record::{Logged, Unusable};
use super::table::Table;
use super::{Skip, fixed, prefix};
use crate::text;

const UNKNOWN_FORM: &str = "this is no log that can be read\nhelp:  use Common or combined log format, a proxy's or CDN's default, JSON, \
                            or CSV or TSV with a header that names the columns time, client or entry, url and bytes";

pub type Interpret<'a> = &'a mut dyn FnMut(&Fields<'_>) -> Result<Logged, Unusable>;

pub enum Line {
    Record(Logged),
    /// The first, in a log that has had no record.
    FirstHeader,
    /// Another header, a comment, or nothing.
    Other,
}

pub struct Forms<'a> {
    mappings: &'a [Mapping],
    knows_border: bool,
    json: Json,
    /// With whether its header had a prefix.
    table: Option<(Table, bool)>,
    /// Some line has had all that a request needs.
    is_known: bool,
    /// The nearest thing to that so far: the columns that it lacks, and those that it has.
    nearest: Option<(Vec<&'static str>, Vec<String>)>,
    /// Those of all tables.
    names: Vec<String>,
    has_json: bool,
}

impl<'a> Forms<'a> {
    pub fn new(mappings: &'a [Mapping], knows_border: bool) -> Self {
        Self {
            mappings,
            knows_border,
            json: Json::new(mappings),
            table: None,
            is_known: false,
            nearest: None,
            names: Vec::new(),
            has_json: false,
        }
    }

    /// Fails if no line so far could be read, or a column that the user has named is in none.
    pub fn ensure_known(&self) -> Result<(), String> {
        match &self.nearest {
            _ if self.is_known => {}
            Some((missing, names)) => {
                return Err(format!(
                    "there is no column for {}, among {names:?}\nhelp:  say which it is, as in --column {}=NAME",
                    missing.join(" or "),
                    missing[0]
                ));
            }
            None => return Err(UNKNOWN_FORM.into()),
        }
        let mut names = self.names.clone();
        if self.has_json {
            names.extend(self.json.names());
        }
        let is_absent = |mapping: &&Mapping| !names.iter().any(|name| mapping.is_for(name));
        match self.mappings.iter().find(is_absent) {
            Some(absent) if !names.is_empty() => {
                Err(format!("there is no column {:?}, among {names:?}", absent.name))
            }
            _ => Ok(()),
        }
    }

    /// With `may_wrap`, it may be JSON that has another log's line as its message.
    pub fn read(
        &mut self,
        line: &[u8],
        may_wrap: bool,
        interpret: Interpret<'_>,
    ) -> Result<Line, Unusable> {
        if line.iter().all(|byte| byte.is_ascii_whitespace() || b",;|\"".contains(byte)) {
            return Ok(Line::Other);
        }
        let (bare, time) = prefix::strip(line);
        if bare.starts_with(b"#Fields:") {
            // Even if this one is of no use, the last one no longer holds.
            self.table = None;
            return self.header(line, bare).ok_or(Skip::Malformed.into());
        }
        let mut failure = Skip::Malformed.into();
        if let Some((table, has_prefix)) = &mut self.table {
            let row = if *has_prefix { bare } else { line };
            if table.is_no_record(row) {
                return Ok(Line::Other);
            }
            match table.fields(row).map(|fields| interpret(&fields)) {
                Some(Ok(logged)) => return Ok(Line::Record(logged)),
                Some(Err(unusable @ Unusable::Skipped(Skip::Status | Skip::ForEntry))) => {
                    return Err(unusable);
                }
                Some(Err(unusable)) => failure = unusable,
                None => {}
            }
        }
        if !bare.starts_with(b"{")
            && let Some(fields) = fixed::fields(line, bare)
        {
            self.is_known = true;
            return interpret(&fields).map(Line::Record);
        }
        if let Some(read) = self.json(bare, time, may_wrap, interpret) {
            return read;
        }
        // A record has a year or an epoch in it, and trying each bad one for a header is slow.
        let has_number = || bare.windows(4).any(|four| four.iter().all(u8::is_ascii_digit));
        if (!self.is_known || !has_number())
            && let Some(header) = self.header(line, bare)
        {
            return Ok(header);
        }
        if bare.starts_with(b"#") { Ok(Line::Other) } else { Err(failure) }
    }

    /// `None` if the line does not end with a JSON object.
    fn json(
        &mut self,
        bare: &[u8],
        time: Option<&[u8]>,
        may_wrap: bool,
        interpret: Interpret<'_>,
    ) -> Option<Result<Line, Unusable>> {
        let (before, object) = bare.split_at(memchr::memchr(b'{', bare)?);
        let object = text::decode(object);
        let mut fields = self.json.fields(object.trim_end().trim_end_matches(','))?;
        if fields[Column::Time].is_none() && fields[Column::Date].is_none() {
            // Caddy's console form has the time before a tab.
            let console = memchr::memchr(b'\t', before).map(|tab| &before[..tab]);
            fields[Column::Time] = console.or(time).map(|time| time.to_vec().into());
        }
        let missing = fields.missing(self.knows_border);
        let has_url = !missing.contains(&"url");
        if let Some(message) =
            fields.get(Column::Message).filter(|_| may_wrap && !missing.is_empty())
        {
            match self.read(message, false, interpret) {
                Err(Unusable::Skipped(Skip::Malformed)) => {}
                read => return Some(read),
            }
        }
        if missing.is_empty() {
            (self.is_known, self.has_json) = (true, true);
        }
        // Some leave out what is empty, such as the size of a 304.
        let is_record = (self.is_known && has_url) || missing == ["bytes"];
        if !self.is_known && self.is_nearer(&missing) {
            self.nearest = Some((missing, self.json.names()));
        }
        if !is_record {
            return Some(Err(Skip::Malformed.into()));
        }
        Some(interpret(&fields).map(Line::Record))
    }

    fn header(&mut self, line: &[u8], bare: &[u8]) -> Option<Line> {
        if bare.starts_with(b"{") {
            return None;
        }
        let (table, missing) = Table::of_header(bare, self.mappings, self.knows_border)?;
        if !missing.is_empty() {
            if self.is_nearer(&missing) && table.names.len() > 1 {
                self.nearest = Some((missing, table.names));
            }
            return None;
        }
        for name in &table.names {
            if !self.names.contains(name) {
                self.names.push(name.clone());
            }
        }
        self.table = Some((table, bare.len() < line.len()));
        let was_known = std::mem::replace(&mut self.is_known, true);
        Some(if was_known { Line::Other } else { Line::FirstHeader })
    }

    fn is_nearer(&self, missing: &[&str]) -> bool {
        missing.len() < self.nearest.as_ref().map_or(4, |(fewest, _)| fewest.len())
    }
}
