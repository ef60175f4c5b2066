//! Which bytes of which version a response has, so that it can be joined with others (RFC 9111, 3.4).

use std::ops::Range;

use http::StatusCode;
use offramp_http::{Fields, Name, fields};
use offramp_policy::{Extent, ObjectId};
use serde::{Deserialize, Serialize};

use super::range;

/// The order of its fields is part of the peer protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub range: Range<u64>,
    /// Of the whole object.
    pub len: u64,
    /// The same on every node.
    pub version: u64,
}

fn strong_etag(fields: &Fields) -> Option<&[u8]> {
    fields.get(Name::Etag).filter(|etag| !etag.is_empty() && !etag.starts_with(b"W/"))
}

/// An object can change again within the second that it was last changed in (RFC 9110, 8.8.2.2).
fn strong_date(fields: &Fields) -> Option<i64> {
    fields.date(Name::LastModified).filter(|modified| Some(*modified) < fields.date(Name::Date))
}

impl Span {
    /// `None` unless it has one stretch of an object with a known length and a strong validator.
    pub fn of(status: StatusCode, fields: &Fields) -> Option<Self> {
        let (range, len) = match status {
            StatusCode::PARTIAL_CONTENT => range::delivered(fields)?,
            StatusCode::OK => {
                let len = fields::decimal(fields.get(Name::ContentLength)?)?;
                (0..len, len)
            }
            _ => return None,
        };
        let etag = fields.get(Name::Etag).unwrap_or_default();
        let modified = if strong_etag(fields).is_some() { 0 } else { strong_date(fields)? };
        // Some servers give all codings of a file the same validator.
        let coding = fields.get(Name::ContentEncoding).unwrap_or_default();
        let name = [&len.to_le_bytes()[..], &modified.to_le_bytes(), etag, b"\n", coding].concat();
        Some(Self { range, len, version: ObjectId::of(&name).0 })
    }

    /// The same, for a response that is to be joined to `outline`. A 206 may leave the coding out
    /// (RFC 9110, 15.3.7). The validator and the length then still tell one coding from another.
    pub(crate) fn beside(outline: &Fields, status: StatusCode, fields: &Fields) -> Option<Self> {
        let span = Self::of(status, fields)?;
        let coding = outline.get(Name::ContentEncoding).filter(|_| {
            status == StatusCode::PARTIAL_CONTENT && !fields.has(Name::ContentEncoding)
        });
        let Some(coding) = coding else { return Some(span) };
        let mut fields = fields.clone();
        fields.append(Name::ContentEncoding, coding);
        fields.set_number(Name::ContentLength, span.range.end - span.range.start);
        Self::of(status, &fields)
    }

    /// For an outline in version 2 of the disk's format. That release took a date of any age for a
    /// validator, and took ranges that were each compressed by themselves for parts of one body.
    pub(crate) fn were_joined_safely(outline: &Fields) -> bool {
        strong_etag(outline).is_some()
            || (strong_date(outline).is_some() && !outline.has(Name::ContentEncoding))
    }

    /// What is left after this many bytes.
    #[must_use]
    pub fn after(&self, sent: u64) -> Self {
        let start = self.range.start.saturating_add(sent).min(self.range.end);
        Self { range: start..self.range.end, ..*self }
    }

    /// `None` if the object is not to be cut into slices of this length.
    pub fn extent(&self, slice: u64) -> Option<Extent> {
        let fits = slice > 0 && self.len > slice && self.len / slice < u32::MAX.into();
        fits.then_some(Extent { len: self.len, slice, version: self.version })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_is_the_length_and_a_strong_etag_or_else_the_date() {
        let version = |status: u16, lines: &str| {
            let lines = format!("{lines}\nDate: Mon, 10 Sep 2001 01:46:41 GMT")
                .replace("OLD", "Last-Modified: Sun, 09 Sep 2001 01:46:40 GMT");
            let fields = fields::from_lines(
                &lines.replace("NEW", "Last-Modified: Mon, 10 Sep 2001 01:46:40 GMT"),
            );
            Span::of(status.try_into().unwrap(), &fields).map(|span| span.version)
        };
        let tagged = version(200, "Content-Length: 9\nETag: \"a\"\nOLD").unwrap();
        assert_eq!(version(206, "Content-Range: bytes 1-2/9\nETag: \"a\"\nNEW"), Some(tagged));
        let others = [
            "Content-Length: 8\nETag: \"a\"",
            "Content-Length: 9\nETag: \"b\"",
            "Content-Length: 9\nETag: \"a\"\nContent-Encoding: br",
            "Content-Length: 9\nETag: W/\"a\"\nOLD",
            "Content-Length: 9\nETag: W/\"a\"\nNEW",
            "Content-Length: 9\nOLD",
        ];
        let all = others.map(|lines| version(200, lines).unwrap()).into_iter().chain([tagged]);
        assert_eq!(std::collections::HashSet::<u64>::from_iter(all).len(), 7);
        for lines in ["Content-Length: 9", "Content-Length: 9\nETag: W/\"a\"", "ETag: \"a\""] {
            assert_eq!(version(200, lines), None);
        }
        let just_changed = "Content-Length: 9\nLast-Modified: Mon, 10 Sep 2001 01:46:41 GMT";
        assert_eq!(version(200, just_changed), None);
        for framing in ["Content-Length: 1", "Content-Encoding: gzip"] {
            let lines = format!("Content-Range: bytes 1-2/9\nETag: \"a\"\n{framing}");
            assert_eq!(version(206, &lines), None);
        }
    }
}
