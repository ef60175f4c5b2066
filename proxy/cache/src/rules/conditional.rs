//! Validators: answering conditional requests, making them, and using a 304
//! (RFC 9110, 13; RFC 9111, 3.2 and 4.3).

use http::StatusCode;
use offramp_http::fields::{Field, is_among};
use offramp_http::{Fields, Name, Names};

/// These describe the stored bytes, which a 304 does not replace.
const FIXED_BY_CONTENT: [&str; 7] = [
    "content-length",
    "content-encoding",
    "content-range",
    "content-md5",
    "content-digest",
    "repr-digest",
    "etag",
];

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

fn etag(fields: &Fields) -> Option<&[u8]> {
    fields.get(Name::Etag)
}

pub fn has_validator(fields: &Fields) -> bool {
    fields.has(Name::Etag) || fields.has(Name::LastModified)
}

/// Whether the client's own copy is as good as this response.
pub fn is_not_modified(request: &Fields, status: StatusCode, response: &Fields) -> bool {
    if !status.is_success() {
        return false;
    }
    if request.has(Name::IfNoneMatch) {
        let matches = |tag: &[u8]| {
            tag == b"*" || etag(response).is_some_and(|ours| opaque(ours) == opaque(tag))
        };
        return request.list(Name::IfNoneMatch).any(matches);
    }
    let Some(since) = request.date(Name::IfModifiedSince) else { return false };
    let modified = response.date(Name::LastModified).or_else(|| response.date(Name::Date));
    modified.is_some_and(|modified| modified <= since)
}

/// Whether `If-Range` lets a range be sent. It takes a strong validator (RFC 9110, 13.1.5).
pub fn allows_range(request: &Fields, response: &Fields) -> bool {
    let Some(condition) = request.get(Name::IfRange) else { return true };
    if condition.starts_with(b"\"") {
        return etag(response) == Some(condition);
    }
    let Some(modified) = response.date(Name::LastModified) else { return false };
    Some(modified) == request.date(Name::IfRange) && Some(modified) < response.date(Name::Date)
}

/// The fields that ask whether a stored response is still current.
pub fn validators(stored: &Fields) -> Fields {
    let pairs = [(Name::Etag, Name::IfNoneMatch), (Name::LastModified, Name::IfModifiedSince)];
    let mut validators = Fields::default();
    for (from, to) in pairs {
        stored.get(from).into_iter().for_each(|value| validators.append(to, value));
    }
    validators
}

/// A client's conditions that a cache can judge.
pub const CONDITIONS: Names = Names::of(&[Name::IfNoneMatch, Name::IfModifiedSince]);

/// Puts the cache's conditions in place of the client's.
pub fn replace_conditions(request: &mut Fields, validators: &Fields) {
    request.remove_any(CONDITIONS);
    validators.iter().for_each(|validator| request.push(validator));
}

/// Whether a 304, or the answer to a HEAD, is about the stored response (RFC 9111, 4.3.4).
pub fn confirms(stored: &Fields, update: &Fields) -> bool {
    if let (Some(ours), Some(theirs)) = (etag(stored), etag(update)) {
        return opaque(ours) == opaque(theirs);
    }
    let [ours, theirs] = [stored, update].map(|fields| fields.date(Name::LastModified));
    ours.is_none() || theirs.is_none() || ours == theirs
}

pub fn updated<'a>(stored: impl Iterator<Item = Field<'a>>, update: &'a Fields) -> Fields {
    let is_fixed = |spelling: &[u8]| is_among(spelling, &FIXED_BY_CONTENT);
    let kept = stored.filter(|field| {
        let is_replaced =
            field.name == Name::Age || update.all_spelled(field.spelling).next().is_some();
        !is_replaced || is_fixed(field.spelling)
    });
    kept.chain(update.iter().filter(|field| !is_fixed(field.spelling))).collect()
}

#[cfg(test)]
mod tests {
    use offramp_http::fields;

    use super::*;

    const STORED: &str = "etag: \"a\"\nlast-modified: Sun, 09 Sep 2001 01:00:00 GMT\ndate: Sun, 09 Sep 2001 02:00:00 GMT";

    #[test]
    fn tags_come_before_dates_and_compare_weakly() {
        let cases = [
            ("if-none-match: \"x\", W/\"a\"", true),
            ("if-none-match: *", true),
            ("if-none-match: \"x\"\nif-modified-since: Sun, 09 Sep 2001 01:00:00 GMT", false),
            ("if-modified-since: Sunday, 09-Sep-01 01:00:00 GMT", true),
            ("if-modified-since: Sun, 09 Sep 2001 00:59:59 GMT", false),
            ("if-modified-since: yesterday", false),
        ];
        for (asked, expected) in cases {
            assert_eq!(
                is_not_modified(
                    &fields::from_lines(asked),
                    StatusCode::OK,
                    &fields::from_lines(STORED)
                ),
                expected,
                "{asked}"
            );
        }
    }

    #[test]
    fn if_range_takes_only_an_exact_strong_validator() {
        let cases = [
            ("\"a\"", true),
            ("W/\"a\"", false),
            ("\"b\"", false),
            ("Sun, 09 Sep 2001 01:00:00 GMT", true),
            ("Sun, 09 Sep 2001 01:00:01 GMT", false),
        ];
        for (condition, expected) in cases {
            assert_eq!(
                allows_range(
                    &fields::from_lines(&format!("if-range: {condition}")),
                    &fields::from_lines(STORED)
                ),
                expected,
                "{condition}"
            );
        }
    }
}
