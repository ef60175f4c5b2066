//! What a shared cache may store, for how long, and for which requests (RFC 9111).

use std::time::SystemTime;

use http::Method;
use http::header::{self, HeaderMap, HeaderName};

use crate::http::{Request, Response, fields};

#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    received: SystemTime,
    initial_age: u64,
    lifetime: u64,
}

impl Freshness {
    pub fn age(&self, now: SystemTime) -> u64 {
        self.initial_age
            .saturating_add(now.duration_since(self.received).map_or(0, |held| held.as_secs()))
    }

    pub fn left(&self, now: SystemTime) -> u64 {
        self.lifetime.saturating_sub(self.age(now))
    }
}

/// The argument of a `Cache-Control` directive, empty if it has none.
fn directive<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    fields::list(headers, header::CACHE_CONTROL).find_map(|member| {
        let mut parts = member.splitn(2, |&byte| byte == b'=');
        parts
            .next()?
            .eq_ignore_ascii_case(name.as_bytes())
            .then(|| parts.next().unwrap_or_default())
    })
}

/// How long `response` stays fresh, or `None` if it may not be stored.
pub fn freshness(request: &Request, response: &Response, now: SystemTime) -> Option<Freshness> {
    let headers = response.headers();
    let has = |name: &str| directive(headers, name).is_some();
    let is_personal = headers.contains_key(header::SET_COOKIE)
        || (request.headers.contains_key(header::AUTHORIZATION)
            && !has("public")
            && !has("s-maxage"));
    let is_forbidden = ["no-store", "private", "no-cache"].into_iter().any(has)
        || directive(&request.headers, "no-store").is_some()
        || fields::has_token(headers, header::VARY, "*");
    let is_whole =
        matches!(response.status().as_u16(), 200 | 203 | 300 | 301 | 302 | 307 | 308 | 404 | 410);
    if request.method != Method::GET || is_personal || is_forbidden || !is_whole {
        return None;
    }
    let lifetime =
        fields::decimal(directive(headers, "s-maxage").or_else(|| directive(headers, "max-age"))?)?;
    let initial_age =
        fields::list(headers, header::AGE).next().and_then(fields::decimal).unwrap_or(0);
    (initial_age < lifetime).then_some(Freshness { received: now, initial_age, lifetime })
}

/// The request fields that a response's `Vary` names, with the values that they had.
#[derive(Debug, PartialEq, Eq)]
pub struct Selector(Vec<(HeaderName, Option<Vec<u8>>)>);

fn value(request: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    request.contains_key(name).then(|| fields::list(request, name).collect::<Vec<_>>().join(&b','))
}

impl Selector {
    pub fn new(response: &HeaderMap, request: &HeaderMap) -> Self {
        let names = fields::list(response, header::VARY)
            .filter_map(|name| HeaderName::from_bytes(name).ok());
        Self(names.map(|name| (name.clone(), value(request, &name))).collect())
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.0.iter().all(|(name, stored)| value(request, name) == *stored)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|(_, value)| 64 + value.as_ref().map_or(0, Vec::len)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::Body;

    #[test]
    fn lifetime_follows_the_directives() {
        let cases = [
            ("", "cache-control: max-age=60", Some(60)),
            ("", "cache-control: Max-Age=60, s-maxage=5", Some(5)),
            ("", "cache-control: max-age=60\nage: 15", Some(45)),
            ("", "cache-control: max-age=60\nage: 60", None),
            ("", "cache-control: max-age=60, no-store", None),
            ("", "cache-control: max-age=60\ncache-control: private", None),
            ("", "cache-control: max-age=60\nset-cookie: a=b", None),
            ("", "cache-control: max-age=60\nvary: *", None),
            ("", "", None),
            ("authorization: x", "cache-control: max-age=60", None),
            ("authorization: x", "cache-control: public, max-age=60", Some(60)),
        ];
        for (asked, answered, expected) in cases {
            let mut response = Response::new(Body::EMPTY);
            *response.headers_mut() = fields::from_lines(answered);
            let now = SystemTime::now();
            let left = freshness(&Request::with_fields(asked), &response, now)
                .map(|fresh| fresh.left(now));
            assert_eq!(left, expected, "{asked:?} {answered:?}");
        }
    }
}
