//! A response's head: what this node adds to it, and its form on the wire.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, StatusCode, Version};

use super::request::Framing;
use super::{Body, Request, fields};

static CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// It never holds hop-by-hop fields: those are written with the head.
pub type Response = http::Response<Body>;

/// This node's member of `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheStatus {
    pub hit: bool,
    /// Why the request went on towards the origin.
    pub forward: Option<&'static str>,
    /// What came back from there, if the client gets something else.
    pub forward_status: Option<StatusCode>,
    /// Given only for a stale response, so it is never above 0.
    pub ttl: Option<i64>,
    pub stored: bool,
    pub collapsed: bool,
    pub detail: Option<&'static str>,
}

impl CacheStatus {
    pub const HIT: Self = Self {
        hit: true,
        forward: None,
        forward_status: None,
        ttl: None,
        stored: false,
        collapsed: false,
        detail: None,
    };

    pub fn forwarded(why: &'static str) -> Self {
        Self { forward: Some(why), ..Self::default() }
    }

    /// Adds the member, and `via`, after those of any caches nearer the origin.
    pub fn add_to(self, response: &mut Response, node: &str, via: &HeaderValue) {
        // A token must start with a letter (RFC 8941, 3.3.4).
        let is_token = node.starts_with(|first: char| first.is_ascii_alphabetic());
        let (mut member, quote) =
            (String::with_capacity(node.len() + 48), if is_token { "" } else { "\"" });
        member.extend([quote, node, quote]);
        let ttl = self.ttl.map(|ttl| ttl.to_string());
        let parameters = [
            self.hit.then_some(("; hit", "")),
            self.forward.map(|why| ("; fwd=", why)),
            self.forward_status.as_ref().map(|status| ("; fwd-status=", status.as_str())),
            ttl.as_deref().map(|ttl| ("; ttl=", ttl)),
            self.stored.then_some(("; stored", "")),
            self.collapsed.then_some(("; collapsed", "")),
            self.detail.map(|detail| ("; detail=", detail)),
        ];
        member.extend(parameters.into_iter().flatten().flat_map(<[&str; 2]>::from));
        if let Ok(member) = HeaderValue::try_from(member) {
            response.headers_mut().append(&CACHE_STATUS, member);
        }
        response.headers_mut().append(header::VIA, via.clone());
    }
}

/// How the client finds the end of a response (RFC 9112, 6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    NoBody,
    Length(u64),
    Chunked,
    Close,
}

impl Delimiter {
    /// `request` is `None` when it could not be parsed.
    pub fn of(response: &Response, request: Option<&Request>) -> Self {
        let is_head = request.is_some_and(|request| request.method == Method::HEAD);
        match response.body().len() {
            _ if is_head || matches!(response.status().as_u16(), ..200 | 204 | 304) => Self::NoBody,
            Some(len) => Self::Length(len),
            None if request.is_some_and(|request| request.version == Version::HTTP_11) => {
                Self::Chunked
            }
            None => Self::Close,
        }
    }
}

impl From<Framing> for Delimiter {
    fn from(framing: Framing) -> Self {
        framing.len().map_or(Self::Chunked, Self::Length)
    }
}

/// Fields as HTTP/1.1 has them on the wire.
#[derive(Clone)]
pub struct Encoded(Arc<[u8]>);

impl Encoded {
    /// Without those that change from one use to the next.
    pub fn of(headers: &HeaderMap) -> Self {
        let mut lines = Vec::new();
        write_fields(&mut lines, headers, |name| {
            name != header::AGE && name != header::CONTENT_LENGTH
        });
        Self(lines.into())
    }
}

impl AsRef<[u8]> for Encoded {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn write_fields(head: &mut Vec<u8>, headers: &HeaderMap, is_wanted: impl Fn(&HeaderName) -> bool) {
    for (name, value) in headers.iter().filter(|(name, _)| is_wanted(name)) {
        fields::write(head, name.as_str(), value.as_bytes());
    }
}

/// The head of a 200 that has these fields, among them a `Date`.
pub fn encode_hit([Encoded(stored), Encoded(own)]: [&Encoded; 2], age: i64, len: u64) -> Vec<u8> {
    let mut head = Vec::with_capacity(stored.len() + own.len() + 96);
    [&b"HTTP/1.1 200 OK\r\n"[..], stored, own]
        .into_iter()
        .for_each(|part| head.extend_from_slice(part));
    fields::write(&mut head, "age", itoa::Buffer::new().format(age).as_bytes());
    end_head(&mut head, Delimiter::Length(len));
    head
}

/// `connection` is the value of that field, if it needs one.
pub fn encode_head(response: &Response, delimiter: Delimiter, connection: Option<&str>) -> Vec<u8> {
    let (status, headers, mut head) =
        (response.status(), response.headers(), Vec::with_capacity(1024));
    for part in
        ["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason().unwrap_or("Unknown"), "\r\n"]
    {
        head.extend_from_slice(part.as_bytes());
    }
    if !status.is_informational() && !headers.contains_key(header::DATE) {
        fields::write(&mut head, "date", httpdate::fmt_http_date(SystemTime::now()).as_bytes());
    }
    // With no body, the field tells what a GET would have brought.
    let keeps_length = delimiter == Delimiter::NoBody && !matches!(status.as_u16(), ..200 | 204);
    write_fields(&mut head, headers, |name| keeps_length || name != header::CONTENT_LENGTH);
    if let Some(connection) = connection {
        fields::write(&mut head, "connection", connection.as_bytes());
    }
    end_head(&mut head, delimiter);
    head
}

pub(super) fn end_head(head: &mut Vec<u8>, delimiter: Delimiter) {
    match delimiter {
        Delimiter::Length(len) => {
            fields::write(head, "content-length", itoa::Buffer::new().format(len).as_bytes())
        }
        Delimiter::Chunked => fields::write(head, "transfer-encoding", b"chunked"),
        Delimiter::NoBody | Delimiter::Close => {}
    }
    head.extend_from_slice(b"\r\n");
}
