//! A response's head: what this node adds to it, and its form on the wire.

use std::io::Write;
use std::time::SystemTime;

use http::header::{self, HeaderValue};
use http::{Method, StatusCode, Version};

use super::{Body, Request};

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

    /// Adds the member after those of any caches nearer the origin.
    pub fn add_to(self, response: &mut Response, node: &str) {
        // A token must start with a letter (RFC 8941, 3.3.4).
        let is_token = node.starts_with(|first: char| first.is_ascii_alphabetic());
        let mut member = if is_token { node.to_owned() } else { format!("\"{node}\"") };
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
            response.headers_mut().append("cache-status", member);
        }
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

/// `connection` is the value of that field, if it needs one.
pub fn encode_head(response: &Response, delimiter: Delimiter, connection: Option<&str>) -> Vec<u8> {
    let status = response.status();
    let mut head = Vec::with_capacity(512);
    let mut line = |parts: &[&[u8]]| {
        parts.iter().for_each(|part| head.extend_from_slice(part));
        head.extend_from_slice(b"\r\n");
    };
    let reason = status.canonical_reason().unwrap_or("Unknown");
    line(&[b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason.as_bytes()]);
    // With no body, the field tells what a GET would have brought.
    let keeps_length = delimiter == Delimiter::NoBody && !matches!(status.as_u16(), ..200 | 204);
    for (name, value) in response.headers() {
        if keeps_length || name != header::CONTENT_LENGTH {
            line(&[name.as_ref(), b": ", value.as_bytes()]);
        }
    }
    if !status.is_informational() && !response.headers().contains_key(header::DATE) {
        line(&[b"date: ", httpdate::fmt_http_date(SystemTime::now()).as_bytes()]);
    }
    if let Some(connection) = connection {
        line(&[b"connection: ", connection.as_bytes()]);
    }
    // Writing to a `Vec` cannot fail.
    let _ = match delimiter {
        Delimiter::Length(len) => write!(head, "content-length: {len}\r\n\r\n"),
        Delimiter::Chunked => write!(head, "transfer-encoding: chunked\r\n\r\n"),
        Delimiter::NoBody | Delimiter::Close => write!(head, "\r\n"),
    };
    head
}
