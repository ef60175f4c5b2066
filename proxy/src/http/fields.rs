//! Header fields: lists, and those that do not pass a proxy.

use std::time::SystemTime;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

/// Whether a field describes one connection (RFC 9110, 7.6.1).
pub fn is_hop_by_hop(name: &[u8]) -> bool {
    matches!(
        name,
        b"connection"
            | b"keep-alive"
            | b"proxy-authenticate"
            | b"proxy-authentication-info"
            | b"proxy-authorization"
            | b"proxy-connection"
            | b"te"
            | b"trailer"
            | b"transfer-encoding"
            | b"upgrade"
    )
}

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

/// The fields that httparse has found in `source`. Their values share `head`, which has the same bytes.
pub fn from_parsed(
    parsed: &[httparse::Header<'_>],
    source: &[u8],
    head: &Bytes,
) -> Option<HeaderMap> {
    // With room for the fields that a node adds.
    let mut headers = HeaderMap::try_with_capacity(parsed.len() + 3).ok()?;
    for field in parsed {
        let start = field
            .value
            .first()
            .map_or(0, |first| std::ptr::from_ref(first).addr() - source.as_ptr().addr());
        let value =
            HeaderValue::from_maybe_shared(head.slice(start..start + field.value.len())).ok()?;
        headers.try_append(HeaderName::from_bytes(field.name.as_bytes()).ok()?, value).ok()?;
    }
    Some(headers)
}

/// Appends a field's line.
pub fn write(head: &mut Vec<u8>, name: &str, value: &[u8]) {
    head.extend_from_slice(name.as_bytes());
    head.extend_from_slice(b": ");
    head.extend_from_slice(value);
    head.extend_from_slice(b"\r\n");
}

/// One pass over the few fields that are there is far quicker than a lookup of each name.
pub fn remove_where(headers: &mut HeaderMap, is_doomed: impl Fn(&str) -> bool) {
    while let Some(name) = headers.keys().find(|name| is_doomed(name.as_str())).cloned() {
        headers.remove(name);
    }
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named =
        list(headers, header::CONNECTION).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    for name in Vec::from_iter(named.filter_map(|name| HeaderName::from_bytes(name).ok())) {
        headers.remove(name);
    }
    remove_where(headers, |name| is_hop_by_hop(name.as_bytes()));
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
