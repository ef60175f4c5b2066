//! A head's fields: their bytes as they came, and an index into those.

use std::fmt;
use std::time::SystemTime;

use bytes::Bytes;
use offramp_config::route::{Text, Variables};

use crate::{Name, Names};

#[derive(Clone, Default)]
pub struct Fields {
    /// It only grows. A field that is removed leaves the index alone.
    bytes: Vec<u8>,
    index: Vec<Entry>,
    present: Names,
}

#[derive(Clone, Copy)]
struct Entry {
    name: Name,
    spelling: [u32; 2],
    value: [u32; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: Name,
    /// The name in its own letter case.
    pub spelling: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Field<'a> {
    /// Both must be fit for a head.
    pub fn new(name: &'a str, value: &'a [u8]) -> Self {
        Self { name: Name::of(name.as_bytes()), spelling: name.as_bytes(), value }
    }
}

/// Fields as they are stored, and sent between nodes.
pub type Pairs = Vec<(Bytes, Bytes)>;

impl Fields {
    pub fn with_capacity(bytes: usize, fields: usize) -> Self {
        let (bytes, index) = (Vec::with_capacity(bytes), Vec::with_capacity(fields));
        Self { bytes, index, present: Names::default() }
    }

    /// The fields that httparse has found in `head`.
    pub(crate) fn of_parsed(head: &[u8], parsed: &[httparse::Header<'_>]) -> Self {
        let span = |part: &[u8]| {
            let start =
                if part.is_empty() { 0 } else { part.as_ptr().addr() - head.as_ptr().addr() };
            [start as u32, (start + part.len()) as u32]
        };
        let mut present = Names::default();
        let entry = |field: &httparse::Header<'_>| {
            let name = Name::of(field.name.as_bytes());
            present = present.with(name);
            Entry { name, spelling: span(field.name.as_bytes()), value: span(field.value) }
        };
        let index = parsed.iter().map(entry).collect();
        Self { bytes: head.to_vec(), index, present }
    }

    /// The start of the bytes that it was made from.
    pub(crate) fn source(&self, len: usize) -> &[u8] {
        &self.bytes[..len]
    }

    #[inline]
    fn part(&self, [start, end]: [u32; 2]) -> &[u8] {
        &self.bytes[start as usize..end as usize]
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        self.bytes.capacity() + self.index.capacity() * size_of::<Entry>()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.index.iter().map(|entry| Field {
            name: entry.name,
            spelling: self.part(entry.spelling),
            value: self.part(entry.value),
        })
    }

    #[inline]
    pub fn has(&self, name: Name) -> bool {
        self.present.contains(name)
    }

    #[inline]
    pub fn has_any(&self, names: Names) -> bool {
        self.present.overlaps(names)
    }

    /// The value of the first line with this name.
    #[inline]
    pub fn get(&self, name: Name) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// The values of all lines with this name.
    #[inline]
    pub fn all(&self, name: Name) -> impl DoubleEndedIterator<Item = &[u8]> {
        let entries = if self.has(name) { &self.index[..] } else { &[] };
        entries.iter().filter(move |entry| entry.name == name).map(|entry| self.part(entry.value))
    }

    /// The same for any name, in any letter case.
    pub fn all_spelled<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        let is_named = move |entry: &&Entry| self.part(entry.spelling).eq_ignore_ascii_case(name);
        self.index.iter().filter(is_named).map(|entry| self.part(entry.value))
    }

    /// The name as the sender spelled it, or else as is usual.
    pub fn spelling(&self, name: Name) -> &[u8] {
        let entry = self.index.iter().find(|entry| entry.name == name);
        entry.map_or(name.spelling().as_bytes(), |entry| self.part(entry.spelling))
    }

    /// The members of a list field, over all its lines.
    #[inline]
    pub fn list(&self, name: Name) -> impl Iterator<Item = &[u8]> {
        self.all(name).flat_map(members)
    }

    #[inline]
    pub fn has_token(&self, name: Name, token: &str) -> bool {
        self.has(name)
            && self.list(name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
    }

    /// A date, in seconds since 1970.
    pub fn date(&self, name: Name) -> Option<i64> {
        let text = str::from_utf8(self.get(name)?).ok()?;
        let date = httpdate::parse_http_date(text).ok().or_else(|| sloppy_date(text))?;
        Some(date.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs() as i64)
    }

    /// `value` must be fit for a head.
    pub fn append(&mut self, name: Name, value: &[u8]) {
        self.push(Field { name, spelling: name.spelling().as_bytes(), value });
    }

    #[inline]
    pub fn push(&mut self, Field { name, spelling, value }: Field<'_>) {
        self.push_with(name, spelling, |bytes| bytes.extend_from_slice(value));
    }

    /// A line whose value `text` gives.
    pub fn push_text(&mut self, name: &str, text: &Text, variables: &Variables<'_>) {
        let spelling = name.as_bytes();
        self.push_with(Name::of(spelling), spelling, |bytes| text.write_field(variables, bytes));
    }

    #[inline]
    fn push_with(&mut self, name: Name, spelling: &[u8], add_value: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(spelling);
        let middle = self.bytes.len() as u32;
        add_value(&mut self.bytes);
        let value = [middle, self.bytes.len() as u32];
        self.index.push(Entry { name, spelling: [start, middle], value });
        self.present = self.present.with(name);
    }

    /// In place of any lines with this name.
    pub fn set(&mut self, name: Name, value: &[u8]) {
        let spelling = self.spelling(name).to_vec();
        self.remove(name);
        self.push(Field { name, spelling: &spelling, value });
    }

    pub fn set_number(&mut self, name: Name, number: u64) {
        self.set(name, itoa::Buffer::new().format(number).as_bytes());
    }

    pub fn remove(&mut self, name: Name) {
        self.remove_any(Names::default().with(name));
    }

    #[inline]
    pub fn remove_any(&mut self, names: Names) {
        if self.has_any(names) {
            self.index.retain(|entry| !names.contains(entry.name));
            self.present = self.present.without(names);
        }
    }

    pub fn remove_spelled(&mut self, is_doomed: impl Fn(&[u8]) -> bool) {
        let mut index = std::mem::take(&mut self.index);
        index.retain(|entry| !is_doomed(self.part(entry.spelling)));
        self.present = index.iter().fold(Names::default(), |all, entry| all.with(entry.name));
        self.index = index;
    }

    /// The values of the cookies with this name.
    pub fn cookies<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        let pairs = self.all(Name::Cookie).flat_map(|line| line.split(|&byte| byte == b';'));
        pairs.filter_map(|pair| {
            pair.trim_ascii().strip_prefix(name.as_bytes())?.trim_ascii_start().strip_prefix(b"=")
        })
    }

    pub fn remove_cookie(&mut self, name: &str) {
        if self.cookies(name).next().is_none() {
            return;
        }
        let is_other = |pair: &&[u8]| {
            pair.split(|&byte| byte == b'=').next().map(<[u8]>::trim_ascii) != Some(name.as_bytes())
        };
        let pairs = self.all(Name::Cookie).flat_map(|line| line.split(|&byte| byte == b';'));
        let others =
            Vec::from_iter(pairs.map(<[u8]>::trim_ascii).filter(is_other)).join(&b"; "[..]);
        self.remove(Name::Cookie);
        if !others.is_empty() {
            self.append(Name::Cookie, &others);
        }
    }

    /// Also those that `Connection` names.
    pub fn remove_hop_by_hop(&mut self) {
        let is_option = |name: &&[u8]| !name.eq_ignore_ascii_case(b"keep-alive");
        let mut named: Vec<Vec<u8>> =
            self.list(Name::Connection).filter(is_option).map(<[u8]>::to_ascii_lowercase).collect();
        if !named.is_empty() {
            named.sort_unstable();
            self.remove_spelled(|name| named.binary_search(&name.to_ascii_lowercase()).is_ok());
        }
        self.remove_any(Names::HOP_BY_HOP);
    }

    /// Those that may follow a body, if there are any. No field that a node acts on may (RFC 9110, 6.5.1).
    pub fn into_trailers(self) -> Option<Box<Self>> {
        let kept = self.iter().filter(|field| matches!(field.name, Name::Other | Name::Etag));
        Some(Box::new(Self::from_iter(kept))).filter(|kept| !kept.is_empty())
    }

    /// Writes HTTP/1.1's lines for all but `left_out`. Those that stand together as they came are
    /// copied at once.
    pub(crate) fn write_lines(&self, out: &mut Vec<u8>, left_out: Names) {
        let mut run = [0, 0];
        let is_at = |at: u32, text: &[u8; 2]| self.bytes[at as usize..].starts_with(text);
        for entry in self.index.iter().filter(|entry| !left_out.contains(entry.name)) {
            let Entry { spelling: [start, colon], value: [value, end], .. } = *entry;
            let is_line = value == colon + 2 && is_at(colon, b": ") && is_at(end, b"\r\n");
            if !is_line || start != run[1] {
                out.extend_from_slice(self.part(std::mem::replace(&mut run, [start; 2])));
            }
            if is_line {
                run[1] = end + 2;
            } else {
                let parts = [self.part(entry.spelling), b": ", self.part(entry.value), b"\r\n"];
                parts.into_iter().for_each(|part| out.extend_from_slice(part));
            }
        }
        out.extend_from_slice(self.part(run));
    }

    pub fn to_pairs(&self) -> Pairs {
        let copy = Bytes::copy_from_slice;
        self.iter().map(|field| (copy(field.spelling), copy(field.value))).collect()
    }

    /// `None` if any of them could not stand in a head.
    pub fn from_pairs<T: AsRef<[u8]>>(pairs: impl IntoIterator<Item = (T, T)>) -> Option<Self> {
        let mut fields = Self::default();
        for (spelling, value) in pairs {
            let (spelling, value) = (spelling.as_ref(), value.as_ref());
            if !is_token(spelling) || !is_value(value) {
                return None;
            }
            fields.push(Field { name: Name::of(spelling), spelling, value });
        }
        Some(fields)
    }
}

impl<'a> FromIterator<Field<'a>> for Fields {
    /// It holds no more memory than these fields need.
    fn from_iter<T: IntoIterator<Item = Field<'a>>>(all: T) -> Self {
        let all = Vec::from_iter(all);
        let len = all.iter().map(|field| field.spelling.len() + field.value.len()).sum();
        let mut fields = Self::with_capacity(len, all.len());
        all.into_iter().for_each(|field| fields.push(field));
        fields
    }
}

impl PartialEq for Fields {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = String::from_utf8_lossy;
        let pairs = self.iter().map(|field| (text(field.spelling), text(field.value)));
        f.debug_map().entries(pairs).finish()
    }
}

/// A date in one of the three forms, but in any letter case and with any weekday (RFC 9110, 5.6.7).
fn sloppy_date(text: &str) -> Option<SystemTime> {
    const DAYS: [&str; 7] =
        ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
    let mut rest = String::new();
    for letter in text.trim_start_matches(|letter: char| letter.is_ascii_alphabetic()).chars() {
        let is_inner = rest.ends_with(|last: char| last.is_ascii_alphabetic());
        rest.push(if is_inner { letter.to_ascii_lowercase() } else { letter.to_ascii_uppercase() });
    }
    let rest = rest.replace("Gmt", "GMT");
    let mut days = DAYS.into_iter().flat_map(|day| [&day[..3], day]);
    days.find_map(|day| httpdate::parse_http_date(&format!("{day}{rest}")).ok())
}

/// The members of one line of a list. A comma in a quoted string does not split.
#[inline]
pub fn members(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    let members = line.split(move |&byte| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == b',' && !quoted
    });
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// In any letter case.
#[inline]
pub fn is_among(text: &[u8], known: &[&str]) -> bool {
    known.iter().any(|known| text.eq_ignore_ascii_case(known.as_bytes()))
}

/// What follows `start`, which may be in any letter case.
#[inline]
pub fn strip_start<'a>(text: &'a [u8], start: &[u8]) -> Option<&'a [u8]> {
    let (own, rest) = text.split_at_checked(start.len())?;
    own.eq_ignore_ascii_case(start).then_some(rest)
}

/// Digits and nothing else. A number too large for a `u64` is `None`.
pub fn decimal(text: &[u8]) -> Option<u64> {
    let add = |number: u64, byte: &u8| {
        number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into())
    };
    text.iter().try_fold(0, add).filter(|_| !text.is_empty())
}

/// RFC 9110, 5.6.2.
pub fn is_token(text: &[u8]) -> bool {
    let is_allowed = |byte: &u8| matches!(byte, b'!' | b'#'..=b'\'' | b'*' | b'+' | b'-' | b'.' | b'0'..=b'9' | b'A'..=b'Z' | b'^'..=b'z' | b'|' | b'~');
    !text.is_empty() && text.iter().all(is_allowed)
}

/// RFC 9110, 5.5.
pub(crate) fn is_value(text: &[u8]) -> bool {
    // With no early exit, the compiler takes many bytes at a time.
    text.iter().fold(true, |is_fit, &byte| is_fit & (!byte.is_ascii_control() | (byte == b'\t')))
}

/// For tests: one `name: value` to a line.
#[doc(hidden)]
pub fn from_lines(lines: &str) -> Fields {
    let pairs = lines.lines().filter_map(|line| line.split_once(':'));
    Fields::from_pairs(pairs.map(|(name, value)| (name, value.trim()))).expect("valid fields")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn list_spans_lines_and_respects_quotes() {
        let fields = from_lines("via: one, , x=\"1,\\\",2\"\nVIA: two");
        let members: Vec<&[u8]> = fields.list(Name::Via).collect();
        assert_eq!(members, [&b"one"[..], b"x=\"1,\\\",2\"", b"two"]);
    }

    #[test]
    fn dates_may_have_any_form_case_and_weekday() {
        let date = |text: &str| from_lines(&format!("date: {text}")).date(Name::Date);
        let sloppy = [
            "MON, 09 SEP 2001 01:46:40 gmt",
            "friday, 09-sep-01 01:46:40 GMT",
            "Sun, 09-Sep-01 01:46:40 GMT",
            "tue sep  9 01:46:40 2001",
        ];
        assert_eq!(sloppy.map(date), [Some(1_000_000_000); 4]);
        assert_eq!(["0", "", "Sun, 09 Sep 2001 01:46:40 AEST"].map(date), [None; 3]);
    }

    #[test]
    fn fields_named_by_connection_go_too() {
        let mut fields =
            from_lines("connection: X-Mine, age\nx-mine: 1\nAge: 1\nkeep-alive: 5\nX-Other: 2");
        fields.remove_hop_by_hop();
        assert_eq!(fields, from_lines("X-Other: 2"));
        assert!(!fields.has(Name::Age));
    }

    #[test]
    fn lines_are_written_alike_however_they_came() {
        let head = b"GET / HTTP/1.1\r\nA: 1\r\nb: 2\r\nHost: a\r\nC: 3\r\nD:4\r\nE: 5 \r\nF: 6\nG:\r\nH:\t8\r\nI: 9\r\n\r\n";
        let (mut fields, mut lines) = (crate::Request::parse(head, 99).unwrap().fields, Vec::new());
        fields.append(Name::Age, b"10");
        fields.write_lines(&mut lines, Names::of(&[Name::Host]));
        let expected = "A: 1|b: 2|C: 3|D: 4|E: 5|F: 6|G: |H: 8|I: 9|Age: 10|".replace('|', "\r\n");
        assert_eq!(String::from_utf8(lines).unwrap(), expected);
    }

    #[test]
    fn pairs_that_would_split_a_head_are_refused() {
        for pair in [("a b", "c"), ("", "c"), ("a", "b\r\nc: d")] {
            assert_eq!(Fields::from_pairs([pair]), None);
        }
    }
}
