//! A request's head, whichever protocol brought it.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::IpAddr;

use bytes::Bytes;
use http::{Method, StatusCode, Version};
use offramp_config::route::Variables;
use offramp_config::url::{TypedUrl, path_of};

use crate::{Fields, Name, fields};

/// How the end of a body is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    /// Over HTTP/2, by the end of its stream.
    Chunked,
}

impl Framing {
    pub fn length(self) -> Option<u64> {
        match self {
            Self::Length(len) => Some(len),
            Self::Chunked => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub method: Method,
    /// The host and port asked for, in lower case and without a final dot or a default port.
    /// Empty for an HTTP/1.0 request that names none.
    pub authority: String,
    /// The path and the query. It may hold any byte but a space or a control.
    pub target: Vec<u8>,
    pub version: Version,
    /// None that the origin does not get means anything to the cache.
    pub fields: Fields,
    pub framing: Framing,
    /// The client lets the connection carry another request (RFC 9112, 9.3).
    pub keeps_alive: bool,
    /// The protocols that the client asks to switch to.
    pub upgrade: Option<Box<[u8]>>,
    /// Its client has used TLS, to this node or to a trusted balancer before it.
    pub is_secure: bool,
    /// The bytes of its head, as the client has sent it.
    pub head_len: usize,
    /// The length of the HTTP/1 head that `fields` holds, or 0 if none stands for this request.
    pub(crate) wire_len: usize,
}

/// A request that gets this status, and over HTTP/1 then a close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection(pub StatusCode, pub &'static str);

impl Rejection {
    pub(crate) const TOO_LARGE: Self = Self(
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        "The request has too much in its header.",
    );
    pub(crate) const CONNECT: Self =
        Self(StatusCode::METHOD_NOT_ALLOWED, "This is not a forward proxy.");

    pub(crate) const fn bad(why: &'static str) -> Self {
        Self(StatusCode::BAD_REQUEST, why)
    }
}

impl Request {
    /// A GET of an absolute URL, read as a client's request is, so that it names the same key.
    pub fn for_url(url: &str) -> Option<Self> {
        let request = Self::parse(format!("GET {url} HTTP/1.0\r\n\r\n").as_bytes(), 0).ok()?;
        let is_secure = url.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"));
        (!request.authority.is_empty()).then(|| request.over(is_secure))
    }

    /// The GET that a browser makes for a URL that is typed into it. The error says what is wrong with `url`.
    pub fn for_typed_url(url: &str) -> Result<Self, String> {
        let TypedUrl { is_secure, authority, target, .. } = TypedUrl::parse(url)?;
        let scheme = if is_secure { "https" } else { "http" };
        Self::for_url(&format!("{scheme}://{authority}{target}"))
            .ok_or_else(|| format!("{url:?} does not have a host that a request can name"))
    }

    /// The same request, as it stands on a connection with or without TLS.
    #[must_use]
    #[inline]
    pub fn over(mut self, is_secure: bool) -> Self {
        if is_secure && let Some(host) = self.authority.strip_suffix(":443") {
            self.authority.truncate(host.len());
        }
        self.is_secure = is_secure;
        self
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_secure { "https" } else { "http" }
    }

    pub fn protocol(&self) -> &'static str {
        match self.version {
            Version::HTTP_10 => "HTTP/1.0",
            Version::HTTP_2 => "HTTP/2.0",
            _ => "HTTP/1.1",
        }
    }

    /// A copy with a change. If it has a body, it must not be sent to a peer.
    #[must_use]
    pub fn changed(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut request = self.clone();
        request.change(change);
        request
    }

    /// The same, in place.
    pub fn change<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        self.wire_len = 0;
        change(self)
    }

    pub fn variables(&self, client: IpAddr) -> Variables<'_> {
        Variables {
            client,
            scheme: self.scheme(),
            host: self.host(),
            method: self.method.as_str(),
            target: &self.target,
        }
    }

    /// The head as nodes send it to each other. Unless it came so, it must have no body.
    pub fn for_peer(&self) -> Bytes {
        if self.wire_len > 0 {
            return Bytes::copy_from_slice(self.fields.source(self.wire_len));
        }
        let mut head = [self.method.as_str().as_bytes(), b" ", &self.target].concat();
        let host = self.authority.as_bytes();
        let is_old = host.is_empty() || self.version == Version::HTTP_10;
        head.extend(if is_old { b" HTTP/1.0\r\n" } else { b" HTTP/1.1\r\n" });
        if !host.is_empty() {
            head.extend([b"host:", host, b"\r\n"].concat());
        }
        match (self.keeps_alive, is_old) {
            (true, true) => head.extend(b"connection:keep-alive\r\n"),
            (false, false) => head.extend(b"connection:close\r\n"),
            _ => {}
        }
        for field in self.fields.iter().filter(|field| field.name != Name::Host) {
            head.extend([field.spelling, b":", field.value, b"\r\n"].concat());
        }
        head.extend(b"\r\n");
        head.into()
    }

    /// The authority without its port or a final dot.
    #[inline]
    pub fn host(&self) -> &str {
        let name = &self.authority[..port_mark(self.authority.as_bytes())];
        name.trim_end_matches('.')
    }

    #[inline]
    pub fn path(&self) -> &[u8] {
        path_of(&self.target)
    }

    /// The target for people to read: what is not UTF-8 is percent-encoded.
    pub fn target_text(&self) -> Cow<'_, str> {
        Self::text_of(&self.target, "")
    }

    /// Each byte that is not UTF-8 becomes `mark`, a `%` and two digits.
    pub fn text_of<'a>(target: &'a [u8], mark: &str) -> Cow<'a, str> {
        if let Ok(text) = str::from_utf8(target) {
            return text.into();
        }
        let mut text = String::new();
        for chunk in target.utf8_chunks() {
            text.push_str(chunk.valid());
            chunk.invalid().iter().for_each(|byte| _ = write!(text, "{mark}%{byte:02X}"));
        }
        text.into()
    }

    pub fn has_body(&self) -> bool {
        self.framing != Framing::Length(0)
    }

    pub fn is_head(&self) -> bool {
        self.method == Method::HEAD
    }

    pub fn expects_continue(&self) -> bool {
        self.fields.has_token(Name::Expect, "100-continue")
    }
}

/// Whether `target` is a path, or the `*` of an OPTIONS request (RFC 9112, 3.2).
pub(crate) fn is_origin_form(method: &Method, target: &[u8]) -> bool {
    target.starts_with(b"/") || (target == b"*" && method == Method::OPTIONS)
}

/// Scripts and devices send much that RFC 3986 wants escaped, and origins take it.
pub(crate) fn is_fit_for_target(target: &[u8]) -> bool {
    target.iter().fold(true, |is_fit, &byte| is_fit & (byte > b' ') & (byte != 0x7f))
}

/// Where the colon before the port is, or else the end.
#[inline]
fn port_mark(authority: &[u8]) -> usize {
    let last = authority.iter().rposition(|byte| matches!(byte, b':' | b']'));
    last.filter(|at| authority[*at] == b':').unwrap_or(authority.len())
}

/// In lower case, and without a final dot or port 80. `None` unless it is a host and a port (RFC 3986, 3.2.2).
pub(crate) fn normal_authority(text: &[u8]) -> Option<String> {
    let (host, port) = text.split_at(port_mark(text));
    let is_in_name = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.' | b'A'..=b'Z' | b'_' | b'~' | b'!' | b'$' | b'&'..=b',' | b';' | b'=');
    let host = host.strip_suffix(b".").unwrap_or(host);
    let is_host = match host {
        [] => false,
        [b'[', address @ .., b']'] => {
            str::from_utf8(address).ok()?.parse::<std::net::Ipv6Addr>().is_ok()
        }
        name => name.iter().all(is_in_name),
    };
    if !is_host {
        return None;
    }
    let mut authority = String::with_capacity(text.len());
    authority.push_str(str::from_utf8(host).ok()?);
    authority.make_ascii_lowercase();
    if let [_, digits @ ..] = port
        && !digits.is_empty()
    {
        let port = u16::try_from(fields::decimal(digits)?).ok()?;
        if port != 80 {
            authority.extend([":", itoa::Buffer::new().format(port)]);
        }
    }
    Some(authority)
}

/// A request's `Content-Length`. The error is any doubt about it.
pub(crate) fn declared_length(fields: &Fields) -> Result<Option<u64>, Rejection> {
    let mut lengths = fields.all(Name::ContentLength).map(fields::decimal);
    match (lengths.next(), lengths.next()) {
        (None, _) => Ok(None),
        (Some(Some(len)), None) if len <= i64::MAX as u64 => Ok(Some(len)),
        _ => Err(AMBIGUOUS),
    }
}

pub(crate) const AMBIGUOUS: Rejection = Rejection::bad("The length of the request is ambiguous.");
