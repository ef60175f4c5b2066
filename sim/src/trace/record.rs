//! Turns one line's fields into a request.

use std::collections::BTreeMap;

use offramp_policy::ObjectId;

use super::catalogue::Catalogue;
use super::columns::Column;
use super::fields::Fields;
use super::size::Sizes;
use super::span::Span;
use super::time::Clock;
use super::{Options, Request, Skip};
use crate::text;
use crate::topology::Topology;

const NO_STATUS: &str =
    "no status was found, so 200 was assumed; name it with --column status=NAME";
const NO_METHOD: &str =
    "no method was found, so GET was assumed; name it with --column method=NAME";
const NO_CLIENT: &str =
    "no client was found, so borders were picked at random; name it with --column client=NAME";

#[derive(Debug, PartialEq, Eq)]
pub enum Unusable {
    Skipped(Skip),
    /// Any guess could be wrong. If many lines are like this, the log is refused with this message.
    Doubt(Skip, String),
}

impl From<Skip> for Unusable {
    fn from(skip: Skip) -> Self {
        Self::Skipped(skip)
    }
}

/// A request, with what its line tells of the part that was sent.
#[derive(Clone, Copy)]
pub struct Logged {
    pub request: Request,
    pub span: Span,
}

pub struct Interpreter<'a> {
    topology: &'a Topology,
    /// The border that the whole log is from.
    border: Option<usize>,
    clock: Clock,
    sizes: Sizes,
    scratch: Vec<u8>,
    /// Of the last line, if it could be read. A line that is skipped may have one too.
    pub size: Option<u64>,
    /// What has been assumed, and for how many lines.
    pub remarks: BTreeMap<&'static str, u64>,
}

impl<'a> Interpreter<'a> {
    pub fn new(topology: &'a Topology, options: &Options, border: Option<usize>) -> Self {
        Self {
            topology,
            border,
            clock: Clock::new(options.time_format),
            sizes: Sizes::default(),
            scratch: Vec::new(),
            size: None,
            remarks: BTreeMap::new(),
        }
    }

    pub fn request(
        &mut self,
        fields: &Fields<'_>,
        catalogue: &mut Catalogue<'_>,
    ) -> Result<Logged, Unusable> {
        let size = fields.get(Column::Bytes).map(|size| self.sizes.read(size));
        self.size = size.as_ref().and_then(|size| size.as_ref().ok().copied());
        let (method, url) = match (fields.get(Column::Url), fields.get(Column::Request)) {
            (Some(url), request) => (request.and_then(|request| split_request(request).0), url),
            (None, request) => split_request(request.ok_or(Skip::Malformed)?),
        };
        let method = fields.given(Column::Method).or(method);
        let status = fields.get(Column::Status).map_or(Some(200), status).ok_or(Skip::Malformed)?;
        if url.is_empty() {
            return Err(Skip::Malformed.into());
        }
        // A line that names its entry is written only if that is lost, and so is mostly the only one.
        if fields.get(Column::Decision) == Some(b"for_entry") && fields.get(Column::Entry).is_none()
        {
            return Err(Skip::ForEntry.into());
        }
        if method.is_some_and(|method| !method.eq_ignore_ascii_case(b"GET")) {
            return Err(Skip::Method.into());
        }
        let span = match status {
            200 => Span::of_whole(fields, &mut self.sizes),
            206 => Span::of_part(fields, &mut self.sizes),
            _ => return Err(Skip::Status.into()),
        };
        let bytes = size.ok_or(Skip::Size)??;
        let time = match (fields.get(Column::Date), fields.get(Column::Time)) {
            // Beside a date, a time of day is too short to be a time by itself.
            (Some(date), Some(time)) if time.iter().take(3).any(|&byte| byte == b':') => {
                self.clock.read(&[date, b" ", time].concat())
            }
            (date, time) => self.clock.read(time.or(date).ok_or(Skip::Time)?),
        }?;
        let border = self.border(fields)?;
        let named = fields.given(Column::Client).map(|client| self.hash_of_name(address(client)));
        let (subject, object, is_storable) =
            catalogue.object(fields.given(Column::Host), url, fields.given(Column::Query));
        // With no client, each request stands for one of its own.
        let client = named
            .unwrap_or_else(|| ObjectId::of(&(subject.object.0 ^ time as u64).to_le_bytes()).0);
        let remarks = [
            fields.remark,
            fields[Column::Status].is_none().then_some(NO_STATUS),
            method.is_none().then_some(NO_METHOD),
            (named.is_none() && border.is_none()).then_some(NO_CLIENT),
        ];
        for remark in remarks.into_iter().flatten() {
            *self.remarks.entry(remark).or_default() += 1;
        }
        let border =
            border.unwrap_or((client % self.topology.borders().len() as u64) as usize) as u16;
        let request = Request { time, subject, object, border, is_storable, client, bytes };
        Ok(Logged { request, span })
    }

    fn hash_of_name(&mut self, name: &[u8]) -> u64 {
        if !name.is_ascii() {
            return ObjectId::of(text::decode(name).to_lowercase().as_bytes()).0;
        }
        name.clone_into(&mut self.scratch);
        self.scratch.make_ascii_lowercase();
        ObjectId::of(&self.scratch).0
    }

    /// If the user or the line names it.
    fn border(&self, fields: &Fields<'_>) -> Result<Option<usize>, Unusable> {
        let (None, Some(entry)) = (self.border, fields.given(Column::Entry)) else {
            return Ok(self.border);
        };
        let entry = text::decode(entry);
        // Offramp's own log has the names of its nodes, which a topology need not have.
        if fields.get(Column::Decision).is_some() {
            return Ok(self.topology.border(&entry));
        }
        self.topology.border(&entry).map(Some).ok_or_else(|| {
            let borders = self.topology.names()[self.topology.borders()].join(", ");
            let message =
                format!("the entry {entry:?} is not a border\nhelp:  the borders are {borders}");
            Unusable::Doubt(Skip::Malformed, message)
        })
    }
}

/// Its three digits, or 0 for the ways in which logs say that there was no response.
fn status(written: &[u8]) -> Option<u16> {
    if matches!(written, b"-" | b"0" | b"-1") {
        return Some(0);
    }
    let digits = written.iter().take_while(|byte| byte.is_ascii_digit());
    if digits.clone().count() == 3 {
        return Some(digits.fold(0, |code, digit| code * 10 + u16::from(digit - b'0')));
    }
    // A spreadsheet's 2.00E+02.
    let number: f64 = str::from_utf8(written).ok()?.parse().ok()?;
    ((100.0..600.0).contains(&number) && number.fract() == 0.0).then_some(number as u16)
}

/// The first of a list, without its port.
fn address(client: &[u8]) -> &[u8] {
    let client = client[..memchr::memchr(b',', client).unwrap_or(client.len())].trim_ascii();
    let client = match client.strip_prefix(b"[") {
        Some(rest) => &rest[..memchr::memchr(b']', rest).unwrap_or(rest.len())],
        None => client,
    };
    let client =
        client.strip_prefix(b"::ffff:").filter(|rest| rest.contains(&b'.')).unwrap_or(client);
    match memchr::memchr(b':', client) {
        Some(colon) if client[colon + 1..].iter().all(u8::is_ascii_digit) => &client[..colon],
        _ => client,
    }
}

/// The method, if there is one, and the URL of `METHOD URL [PROTOCOL]`.
fn split_request(request: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let Some(space) = memchr::memchr(b' ', request).filter(|_| !request.starts_with(b"/")) else {
        return (Some(request).filter(|_| !request.starts_with(b"/")), request);
    };
    let target = &request[space + 1..];
    let is_protocol = |&at: &usize| {
        target.get(at + 1..at + 6).is_some_and(|word| word.eq_ignore_ascii_case(b"HTTP/"))
    };
    let end = memchr::memrchr(b' ', target).filter(is_protocol);
    (Some(&request[..space]), target[..end.unwrap_or(target.len())].trim_ascii())
}
