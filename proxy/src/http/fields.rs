//! Header fields: lists, and those that do not pass a proxy.

use std::time::SystemTime;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

/// Fields that describe one connection (RFC 9110, 7.6.1).
const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// The members of a list field, over all its lines. A comma in a quoted string does not split.
pub fn list(headers: &HeaderMap, name: impl header::AsHeaderName) -> impl Iterator<Item = &[u8]> {
    let members = headers.get_all(name).into_iter().flat_map(|line| {
        let (mut quoted, mut escaped) = (false, false);
        line.as_bytes().split(move |&byte| {
            quoted ^= byte == b'"' && !escaped;
            escaped = quoted && byte == b'\\' && !escaped;
            byte == b',' && !quoted
        })
    });
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

pub fn has_token(headers: &HeaderMap, name: impl header::AsHeaderName, token: &str) -> bool {
    list(headers, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// Digits and nothing else. A number too large for a `u64` is `None`.
pub fn decimal(text: &[u8]) -> Option<u64> {
    let digits = std::str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_digit))?;
    digits.parse().ok()
}

/// A date, in seconds since 1970.
pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<i64> {
    let date = httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?;
    Some(date.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs() as i64)
}

/// Fields as they are stored, and sent between nodes.
pub type Pairs = Vec<(Bytes, Bytes)>;

pub fn to_pairs(headers: &HeaderMap) -> Pairs {
    let copy = Bytes::copy_from_slice;
    headers.iter().map(|(name, value)| (copy(name.as_ref()), copy(value.as_bytes()))).collect()
}

pub fn from_pairs(pairs: Pairs) -> Option<HeaderMap> {
    let mut headers = HeaderMap::try_with_capacity(pairs.len()).ok()?;
    for (name, value) in pairs {
        headers
            .try_append(
                HeaderName::from_bytes(&name).ok()?,
                HeaderValue::from_maybe_shared(value).ok()?,
            )
            .ok()?;
    }
    Some(headers)
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named =
        list(headers, header::CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok());
    for name in named.collect::<Vec<_>>() {
        headers.remove(name);
    }
    for name in HOP_BY_HOP {
        headers.remove(name);
    }
}

#[cfg(test)]
pub fn from_lines(lines: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap())
    };
    lines.lines().map(field).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn list_spans_lines_and_respects_quotes() {
        let headers = from_lines("a: one, , x=\"1,\\\",2\"\na: two");
        let members: Vec<&[u8]> = list(&headers, "a").collect();
        assert_eq!(members, [&b"one"[..], b"x=\"1,\\\",2\"", b"two"]);
    }

    #[test]
    fn fields_named_by_connection_go_too() {
        let mut headers = from_lines("connection: X-Mine\nx-mine: 1\nkeep-alive: 5\nx-other: 2");
        remove_hop_by_hop(&mut headers);
        assert_eq!(headers, from_lines("x-other: 2"));
    }
}
