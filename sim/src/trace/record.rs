//! Turns one line's fields into a request.

use std::borrow::Cow;

use offramp_policy::{ObjectId, Subject};

use super::columns::{Column, Fields};
use super::time::Clock;
use super::{Catalogue, Options, Request, Skip};
use crate::text;
use crate::topology::Topology;

/// No real response is longer, and sums of such sizes stay exact enough.
const MAX_SIZE: u64 = 1 << 50;

#[derive(Debug, PartialEq, Eq)]
pub enum Unusable {
    Skipped(Skip),
    /// Any guess could be wrong for the whole log.
    Fatal(String),
}

impl From<Skip> for Unusable {
    fn from(skip: Skip) -> Self {
        Self::Skipped(skip)
    }
}

pub struct Interpreter<'a> {
    topology: &'a Topology,
    /// The border that the whole log is from.
    pub border: Option<usize>,
    clock: Clock,
    /// Whether a dot in a size separates thousands, once a line has shown that.
    dot_groups: Option<bool>,
    scratch: Vec<u8>,
}

impl<'a> Interpreter<'a> {
    pub fn new(topology: &'a Topology, options: &Options, border: Option<usize>) -> Self {
        Self {
            topology,
            border,
            clock: Clock::new(options.time_format),
            dot_groups: None,
            scratch: Vec::new(),
        }
    }

    pub fn request(
        &mut self,
        fields: &Fields<'_>,
        catalogue: &mut Catalogue,
    ) -> Result<Request, Unusable> {
        let (method, url) = match (fields.get(Column::Url), fields.get(Column::Request)) {
            (Some(url), request) => (request.and_then(|request| split_request(request).0), url),
            (None, request) => split_request(request.ok_or(Skip::Malformed)?),
        };
        let status = fields.get(Column::Status).unwrap_or(b"200");
        let (code, rest) = status.split_at_checked(3).ok_or(Skip::Malformed)?;
        if url.is_empty()
            || !code.iter().all(u8::is_ascii_digit)
            || rest.first().is_some_and(u8::is_ascii_digit)
        {
            return Err(Skip::Malformed.into());
        }
        let skip = match fields.get(Column::Method).or(method) {
            _ if fields.get(Column::Decision) == Some(b"for_entry") => Some(Skip::ForEntry),
            Some(method) if !method.eq_ignore_ascii_case(b"GET") => Some(Skip::Method),
            _ => (code != b"200").then_some(Skip::Status),
        };
        skip.map_or(Ok(()), Err)?;
        let bytes = self.size(fields.get(Column::Bytes).ok_or(Skip::Malformed)?)?;
        let time = match (fields.get(Column::Date), fields.get(Column::Time)) {
            // Beside a date, a time of day is too short to be a time by itself.
            (Some(date), Some(time)) if time.iter().take(3).any(|&byte| byte == b':') => {
                self.clock.read(&[date, b" ", time].concat())
            }
            (date, time) => self.clock.read(time.or(date).ok_or(Skip::Malformed)?),
        }?;
        let (client, host) = match (fields.get(Column::Client), fields.get(Column::Host)) {
            (None, host) => (host, None),
            both => both,
        };
        let client = client.map(|client| self.hash_of_name(client));
        let border = self.border(fields.get(Column::Entry), client)? as u16;
        let query = fields
            .get(Column::Query)
            .filter(|query| !matches!(*query, b"" | b"-") && !url.contains(&b'?'));
        let (subject, object, is_storable) = self.object(host, url, query, catalogue);
        // With no client, each request stands for one of its own.
        Ok(Request {
            time,
            subject,
            object,
            border,
            is_storable,
            client: client.unwrap_or(subject.object.0 ^ time as u64),
            bytes,
        })
    }

    fn hash_of_name(&mut self, name: &[u8]) -> u64 {
        if !name.is_ascii() {
            return ObjectId::of(text::decode(name).to_lowercase().as_bytes()).0;
        }
        name.clone_into(&mut self.scratch);
        self.scratch.make_ascii_lowercase();
        ObjectId::of(&self.scratch).0
    }

    fn border(&self, entry: Option<&[u8]>, client: Option<u64>) -> Result<usize, Unusable> {
        let borders = self.topology.borders();
        match (self.border, entry.filter(|entry| !matches!(*entry, b"" | b"-")).map(text::decode)) {
            (Some(border), _) => Ok(border),
            (None, Some(entry)) => self.topology.border(&entry).ok_or_else(|| {
                Unusable::Fatal(format!(
                    "the entry {entry:?} is not a border\nhelp:  the borders are {}",
                    self.topology.names()[borders].join(", ")
                ))
            }),
            (None, None) => Ok((client.ok_or(Skip::Malformed)? % borders.len() as u64) as usize),
        }
    }

    /// Logs do not tell what could be stored, so that is the rule of Wang, Douglis and Rabinovich.
    fn object(
        &mut self,
        host: Option<&[u8]>,
        url: &[u8],
        query: Option<&[u8]>,
        catalogue: &mut Catalogue,
    ) -> (Subject, u32, bool) {
        let name = &mut self.scratch;
        name.clear();
        if let Some(host) =
            host.filter(|host| !matches!(*host, b"" | b"-") && url.starts_with(b"/"))
        {
            name.extend(b"http://");
            name.extend(
                host.strip_suffix(b":80").unwrap_or(host).iter().map(u8::to_ascii_lowercase),
            );
        }
        let start = name.len();
        name.extend_from_slice(&if url.is_ascii() {
            Cow::Borrowed(url)
        } else {
            text::decode(url).into_owned().into_bytes().into()
        });
        query.into_iter().for_each(|query| name.extend([&b"?"[..], query].concat()));
        let id = ObjectId::of(name);
        let object = *catalogue.numbers.entry(id).or_insert_with(|| {
            let (whole, logged) =
                (String::from_utf8_lossy(name), String::from_utf8_lossy(&name[start..]));
            let domain = whole
                .split_once("://")
                .filter(|_| !whole.starts_with('/'))
                .and_then(|(_, rest)| rest.split('/').next());
            let domain = ObjectId::of(domain.unwrap_or_default().as_bytes());
            catalogue.objects.push((
                whole.as_ref().into(),
                domain,
                !logged.contains('?') && !logged.contains("cgi"),
            ));
            catalogue.objects.len() as u32 - 1
        });
        let (_, domain, is_storable) = catalogue.objects[object as usize];
        (Subject { object: id, domain }, object, is_storable)
    }

    /// A whole number, also as a spreadsheet writes one: `1,234`, `1.234`, `1 234`, `1234.00` or `1.234E+3`.
    fn size(&mut self, written: &[u8]) -> Result<u64, Unusable> {
        let parse = |digits: &str| {
            digits.parse().ok().filter(|size| *size <= MAX_SIZE).ok_or(Skip::Size.into())
        };
        if written == b"-" {
            return Ok(0);
        }
        if let (true, Ok(digits)) =
            (written.iter().all(u8::is_ascii_digit), str::from_utf8(written))
        {
            return parse(digits);
        }
        let written = text::decode(written);
        if let Some(size) = written
            .parse::<f64>()
            .ok()
            .filter(|size| written.contains(['e', 'E']) && size.fract() == 0.0)
        {
            return parse(&size.to_string());
        }
        let mut groups: Vec<&str> =
            written.split(['.', ',', ' ', '\'', '\u{a0}', '\u{202f}', '\u{2019}']).collect();
        let is_zeros = |group: &&str| !group.is_empty() && group.bytes().all(|digit| digit == b'0');
        let has_fraction = match groups[..] {
    [whole, "000"] if whole.len() <= 3 && written.contains('.') => !self.dot_groups.ok_or_else(|| {
        Unusable::Fatal(format!("the size {written} may be {whole} or {whole}000\nhelp:  save sizes as plain whole numbers"))
    })?,
    [whole, "000"] => whole.len() > 3,
    [_, .., last] => is_zeros(&last) && last.len() != 3,
    _ => false,
};
        groups.truncate(groups.len() - usize::from(has_fraction));
        let is_grouped = groups.len() == 1
            || ((1..=3).contains(&groups[0].len())
                && groups[1..].iter().all(|group| group.len() == 3));
        if !is_grouped
            || !groups.iter().all(|group| group.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return Err(Skip::Size.into());
        }
        if written.contains('.') {
            self.dot_groups.get_or_insert(
                !has_fraction || written.contains(',') && written.rfind(',') > written.rfind('.'),
            );
        }
        parse(&groups.concat())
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
