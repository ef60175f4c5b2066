//! Validators: answering conditional requests, making them, and using a 304
//! (RFC 9110, 13; RFC 9111, 3.2 and 4.3).

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName};

use crate::http::{Body, Response, fields};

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

fn etag(headers: &HeaderMap) -> Option<&[u8]> {
    headers.get(header::ETAG).map(|tag| tag.as_bytes())
}

pub fn has_validator(headers: &HeaderMap) -> bool {
    headers.contains_key(header::ETAG) || headers.contains_key(header::LAST_MODIFIED)
}

/// Whether the client's own copy is as good as this response.
pub fn is_not_modified(request: &HeaderMap, status: StatusCode, response: &HeaderMap) -> bool {
    if !status.is_success() {
        return false;
    }
    if request.contains_key(header::IF_NONE_MATCH) {
        let matches = |tag: &[u8]| {
            tag == b"*" || etag(response).is_some_and(|ours| opaque(ours) == opaque(tag))
        };
        return fields::list(request, header::IF_NONE_MATCH).any(matches);
    }
    let Some(since) = fields::date(request, header::IF_MODIFIED_SINCE) else { return false };
    let modified = fields::date(response, header::LAST_MODIFIED)
        .or_else(|| fields::date(response, header::DATE));
    modified.is_some_and(|modified| modified <= since)
}

/// Turns a response into the 304 that stands for it.
pub fn not_modified(mut response: Response) -> Response {
    *response.status_mut() = StatusCode::NOT_MODIFIED;
    *response.body_mut() = Body::EMPTY;
    for name in
        ["content-length", "content-type", "content-encoding", "content-language", "content-range"]
    {
        response.headers_mut().remove(name);
    }
    response
}

/// Whether `If-Range` lets a range be sent. It takes a strong validator (RFC 9110, 13.1.5).
pub fn allows_range(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(condition) = request.get(header::IF_RANGE) else { return true };
    if condition.as_bytes().starts_with(b"\"") {
        return etag(response) == Some(condition.as_bytes());
    }
    let modified = fields::date(response, header::LAST_MODIFIED);
    modified.is_some()
        && modified == fields::date(request, header::IF_RANGE)
        && modified < fields::date(response, header::DATE)
}

/// The fields that ask whether a stored response is still current.
pub fn validators(stored: &HeaderMap) -> HeaderMap {
    let pairs =
        [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)];
    pairs.into_iter().filter_map(|(from, to)| Some((to, stored.get(from)?.clone()))).collect()
}

/// Puts the cache's conditions in place of the client's.
pub fn replace_conditions(request: &mut HeaderMap, validators: HeaderMap) {
    request.remove(header::IF_NONE_MATCH);
    request.remove(header::IF_MODIFIED_SINCE);
    request.extend(validators);
}

/// Whether a 304, or the answer to a HEAD, is about the stored response (RFC 9111, 4.3.4).
pub fn confirms(stored: &HeaderMap, update: &HeaderMap) -> bool {
    if let (Some(ours), Some(theirs)) = (etag(stored), etag(update)) {
        return opaque(ours) == opaque(theirs);
    }
    let [ours, theirs] =
        [stored, update].map(|headers| fields::date(headers, header::LAST_MODIFIED));
    ours.is_none() || theirs.is_none() || ours == theirs
}

pub fn updated(stored: &HeaderMap, update: &HeaderMap) -> HeaderMap {
    let mut headers = stored.clone();
    headers.remove(header::AGE);
    let may_change = |name: &&HeaderName| !FIXED_BY_CONTENT.contains(&name.as_str());
    for name in update.keys().filter(may_change) {
        headers.remove(name);
        update.get_all(name).iter().for_each(|value| drop(headers.try_append(name, value.clone())));
    }
    headers
}

#[cfg(test)]
mod tests {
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
