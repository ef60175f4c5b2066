//! What a line tells of the part of its object that was sent.

use memchr::memmem;

use super::columns::Column;
use super::fields::Fields;
use super::size::{MAX_SIZE, Sizes};

/// Each `end` is the offset after the last byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Span {
    /// A 200.
    Whole { len: Option<u64> },
    /// The response's range.
    Sent { offset: u64, end: u64, len: Option<u64> },
    /// The request's, which may reach past the object's end.
    Asked { offset: u64, end: Option<u64> },
    /// So many bytes at the object's end.
    Last(u64),
    /// A 206 of which nothing more is known.
    Unknown,
}

fn number(text: &str) -> Option<u64> {
    text.trim().parse().ok().filter(|number| *number <= MAX_SIZE)
}

fn column(fields: &Fields<'_>, column: Column, sizes: &mut Sizes) -> Option<u64> {
    sizes.read(fields.given(column)?).ok()
}

impl Span {
    pub fn of_whole(fields: &Fields<'_>, sizes: &mut Sizes) -> Self {
        Self::Whole { len: column(fields, Column::ContentLength, sizes) }
    }

    pub fn of_part(fields: &Fields<'_>, sizes: &mut Sizes) -> Self {
        let written = fields.get(Column::Range).and_then(|range| str::from_utf8(range).ok());
        let in_columns = || {
            let offset = column(fields, Column::RangeStart, sizes)?;
            Some(match column(fields, Column::RangeEnd, sizes).filter(|last| *last >= offset) {
                Some(last) => Self::Sent { offset, end: last + 1, len: None },
                None => Self::Asked { offset, end: None },
            })
        };
        written.and_then(Self::parse).or_else(in_columns).unwrap_or(Self::Unknown)
    }

    /// `bytes 0-9/100`, `bytes=0-9`, `bytes=0-` or `bytes=-9`, with or without the unit.
    fn parse(text: &str) -> Option<Self> {
        // W3C logs have a plus or an escape for a space.
        let text = text.strip_prefix("bytes").unwrap_or(text);
        let text = text.strip_prefix("%20").unwrap_or(text).trim_start_matches([' ', '=', '+']);
        let (first, rest) = text.split_once('-')?;
        if first.is_empty() {
            return number(rest).map(Self::Last);
        }
        let offset = number(first)?;
        let end = |last: &str| number(last).filter(|last| *last >= offset).map(|last| last + 1);
        Some(match rest.split_once('/') {
            Some((last, len)) => {
                let end = end(last)?;
                Self::Sent { offset, end, len: number(len).filter(|len| *len >= end) }
            }
            None if rest.is_empty() => Self::Asked { offset, end: None },
            None => Self::Asked { offset, end: Some(end(rest)?) },
        })
    }
}

/// A `Content-Range`, or else a `Range`, among fields that have no names.
pub fn range_in(text: &[u8]) -> Option<&[u8]> {
    [b"bytes ", b"bytes="].into_iter().find_map(|unit| {
        let rest = &text[memmem::rfind(text, unit)? + unit.len()..];
        let len =
            rest.iter().take_while(|byte| byte.is_ascii_digit() || b"-/*,".contains(byte)).count();
        Some(&rest[..len]).filter(|range| range.contains(&b'-'))
    })
}
