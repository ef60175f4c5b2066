//! Parses a request's head, and refuses any whose end or meaning is in doubt (RFC 9112).

use bytes::{Buf, Bytes, BytesMut};
use http::header::{self, HeaderMap, HeaderValue};
use http::uri::{Authority, PathAndQuery, Uri};
use http::{Method, StatusCode, Version};

use memchr::memchr_iter;

use super::fields;
use offramp_config::Limits;

/// How the end of a request's body is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
}

impl Framing {
    pub fn len(self) -> Option<u64> {
        match self {
            Self::Length(len) => Some(len),
            Self::Chunked => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub method: Method,
    /// The host and port asked for, in lower case and without a default port.
    /// Empty for an HTTP/1.0 request that names none.
    pub authority: String,
    pub target: PathAndQuery,
    pub version: Version,
    /// Without the hop-by-hop fields, so the cache and the origin see the same ones.
    pub headers: HeaderMap,
    pub framing: Framing,
    /// The client lets the connection carry another request (RFC 9112, 9.3).
    pub keeps_alive: bool,
    /// The protocols that the client asks to switch to.
    pub upgrade: Option<HeaderValue>,
    /// It came over TLS.
    pub is_secure: bool,
    /// The head as the client sent it.
    pub raw: Bytes,
}

/// A request that gets this status, and then a close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection(pub StatusCode, pub &'static str);

const fn bad(why: &'static str) -> Rejection {
    Rejection(StatusCode::BAD_REQUEST, why)
}

/// Takes heads off the front of a buffer, looking at each byte once however they trickle in.
#[derive(Default)]
pub struct HeadReader {
    searched: usize,
}

impl HeadReader {
    pub fn take(
        &mut self,
        buffer: &mut BytesMut,
        limits: &Limits,
    ) -> Result<Option<Request>, Rejection> {
        // Empty lines may precede a request (RFC 9112, 2.2).
        while buffer.starts_with(b"\r\n") || buffer.starts_with(b"\n") {
            buffer.advance(if buffer[0] == b'\r' { 2 } else { 1 });
            self.searched = 0;
        }
        // Refuse what is plainly not HTTP, such as a TLS greeting, without waiting for its end.
        if buffer.first().is_some_and(|first| !first.is_ascii_graphic() && *first != b'\r') {
            return Err(bad("This is not an HTTP request."));
        }
        let allowed = &buffer[..buffer.len().min(limits.head_size as usize)];
        let ends_head = |&at: &usize| matches!(allowed[..at], [.., b'\n', b'\r'] | [.., b'\n']);
        let mut line_ends =
            memchr_iter(b'\n', &allowed[self.searched..]).map(|at| self.searched + at);
        if let Some(end) = line_ends.find(ends_head) {
            self.searched = 0;
            return Request::parse(buffer.split_to(end + 1).freeze(), limits.header_count)
                .map(Some);
        }
        self.searched = allowed.len();
        match allowed.len() < limits.head_size as usize {
            true => Ok(None),
            false if allowed.contains(&b'\n') => Err(TOO_LARGE),
            false => Err(Rejection(StatusCode::URI_TOO_LONG, "The address is too long.")),
        }
    }
}

const TOO_LARGE: Rejection = Rejection(
    StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
    "The request has too much in its header.",
);

impl Request {
    /// Parses one whole head.
    pub fn parse(raw: Bytes, max_fields: usize) -> Result<Self, Rejection> {
        let lines = memchr_iter(b'\n', &raw).count();
        let mut slots = vec![httparse::EMPTY_HEADER; lines.min(max_fields)];
        let mut parsed = httparse::Request::new(&mut slots);
        match parsed.parse(&raw) {
            Ok(httparse::Status::Complete(len)) if len == raw.len() => {}
            Err(httparse::Error::TooManyHeaders) => return Err(TOO_LARGE),
            _ => return Err(bad("The request is malformed.")),
        }
        let method = Method::from_bytes(parsed.method.unwrap_or_default().as_bytes())
            .map_err(|_| bad("The method is malformed."))?;
        if method == Method::CONNECT {
            return Err(Rejection(StatusCode::METHOD_NOT_ALLOWED, "This is not a forward proxy."));
        }
        let version = if parsed.version == Some(0) { Version::HTTP_10 } else { Version::HTTP_11 };

        let mut headers = fields::from_parsed(parsed.headers, &raw, &raw)
            .ok_or(bad("A header field is malformed."))?;
        let path = raw.slice_ref(parsed.path.unwrap_or_default().as_bytes());
        let (authority, target) = resolve(&method, path, version, &headers)?;
        let framing = framing(version, &headers)?;
        let has = |token: &str| fields::has_token(&headers, header::CONNECTION, token);
        let keeps_alive = !has("close") && (version == Version::HTTP_11 || has("keep-alive"));
        // A tunnel of HTTP/2 would carry requests past every rule of this node.
        let may_switch = has("upgrade")
            && version == Version::HTTP_11
            && framing == Framing::Length(0)
            && !fields::has_token(&headers, header::UPGRADE, "h2c");
        let upgrade = headers.get(header::UPGRADE).filter(|_| may_switch).cloned();
        fields::remove_hop_by_hop(&mut headers);
        // CGI programs take it for `HTTP_PROXY`.
        fields::remove_where(&mut headers, |name| name == "proxy");
        Ok(Self {
            method,
            authority,
            target,
            version,
            headers,
            framing,
            keeps_alive,
            upgrade,
            is_secure: false,
            raw,
        })
    }

    /// A GET of an absolute URL, read as a client's request is, so that it names the same key.
    pub fn for_url(url: &str) -> Option<Self> {
        Self::parse(format!("GET {url} HTTP/1.0\r\n\r\n").into(), 0)
            .ok()
            .filter(|request| !request.authority.is_empty())
            .map(|request| {
                request
                    .over(url.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:")))
            })
    }

    /// The same, as it stands on a connection with or without TLS.
    #[must_use]
    pub fn over(mut self, is_secure: bool) -> Self {
        if is_secure && let Some(host) = self.authority.strip_suffix(":443") {
            self.authority.truncate(host.len());
        }
        Self { is_secure, ..self }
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

    /// A request with no body whose fields have been changed, and whose `raw` head shows that.
    pub fn with_headers(&self, change: impl FnOnce(&mut HeaderMap)) -> Self {
        let mut request = self.clone();
        change(&mut request.headers);
        let mut raw = match self.authority.as_str() {
            "" => format!("{} {} HTTP/1.0\r\n", self.method, self.target),
            host => format!("{} {} HTTP/1.1\r\nhost:{host}\r\n", self.method, self.target),
        }
        .into_bytes();
        for (name, value) in request.headers.iter().filter(|(name, _)| *name != header::HOST) {
            raw.extend([name.as_ref(), &b":"[..], value.as_bytes(), b"\r\n"].concat());
        }
        raw.extend(b"\r\n");
        Self { raw: raw.into(), ..request }
    }

    /// The authority without its port or a final dot.
    pub fn host(&self) -> &str {
        let bytes = self.authority.as_bytes();
        let colon = bytes
            .iter()
            .rposition(|byte| matches!(byte, b':' | b']'))
            .filter(|at| bytes[*at] == b':');
        self.authority[..colon.unwrap_or(bytes.len())].trim_end_matches('.')
    }

    pub fn has_body(&self) -> bool {
        self.framing != Framing::Length(0)
    }
}

/// Finds the authority and the path that are asked for (RFC 9112, 3.2).
fn resolve(
    method: &Method,
    path: Bytes,
    version: Version,
    headers: &HeaderMap,
) -> Result<(String, PathAndQuery), Rejection> {
    const BAD_TARGET: Rejection = bad("The address is malformed.");
    const BAD_HOST: Rejection = bad("The request needs exactly one valid Host field.");
    let mut hosts = headers.get_all(header::HOST).iter();
    let host = match (hosts.next(), hosts.next()) {
        (Some(host), None) => Some(Authority::try_from(host.as_bytes()).map_err(|_| BAD_HOST)?),
        (None, _) if version == Version::HTTP_10 => None,
        _ => return Err(BAD_HOST),
    };

    let is_origin_form = path.starts_with(b"/") || (path == "*" && method == Method::OPTIONS);
    let uri = Uri::from_maybe_shared(path).map_err(|_| BAD_TARGET)?;
    if !is_origin_form && !matches!(uri.scheme_str(), Some("http" | "https")) {
        return Err(BAD_TARGET);
    }
    let target = match uri.path_and_query() {
        // An empty path reads as `/`, but is neither equal to it nor written as it before a query.
        Some(target) if is_origin_form || target.path() != "/" => target.clone(),
        _ => {
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            format!("/{query}").parse().map_err(|_| BAD_TARGET)?
        }
    };

    let Some(authority) = uri.authority().or(host.as_ref()) else {
        return Ok((String::new(), target));
    };
    let name = authority.host().to_ascii_lowercase();
    let authority = match (authority.port_u16(), authority.as_str().strip_prefix(authority.host()))
    {
        (Some(_), after)
            if after
                .and_then(|after| fields::decimal(after.strip_prefix(':')?.as_bytes()))
                .is_none() =>
        {
            return Err(BAD_HOST);
        }
        _ if !is_host(&name) || authority.as_str().contains('@') => return Err(BAD_HOST),
        (Some(80), _) | (None, Some("" | ":")) => name,
        (Some(port), _) => format!("{name}:{port}"),
        (None, _) => return Err(BAD_HOST),
    };
    Ok((authority, target))
}

/// `Authority` takes brackets anywhere, and then cuts the name short (RFC 3986, 3.2.2).
fn is_host(name: &str) -> bool {
    match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !name.is_empty() && !name.contains(['[', ']', ':']),
    }
}

/// RFC 9112, 6.1 and 6.3, taking the strict choice wherever there is one.
fn framing(version: Version, headers: &HeaderMap) -> Result<Framing, Rejection> {
    const AMBIGUOUS: Rejection = bad("The length of the request is ambiguous.");
    if headers.contains_key(header::TRANSFER_ENCODING) {
        let codings: Vec<&[u8]> = fields::list(headers, header::TRANSFER_ENCODING).collect();
        let is_chunked = |coding: &&[u8]| coding.eq_ignore_ascii_case(b"chunked");
        let last_line = headers.get_all(header::TRANSFER_ENCODING).iter().next_back();
        let ends_chunked = last_line
            .and_then(|line| line.as_bytes().rsplit(|&byte| byte == b',').next())
            .is_some_and(|coding| is_chunked(&coding.trim_ascii()));
        let is_clear = version == Version::HTTP_11
            && !headers.contains_key(header::CONTENT_LENGTH)
            && ends_chunked
            && codings.iter().filter(|coding| is_chunked(coding)).count() == 1;
        return match codings.len() {
            _ if !is_clear => Err(AMBIGUOUS),
            1 => Ok(Framing::Chunked),
            _ => {
                Err(Rejection(StatusCode::NOT_IMPLEMENTED, "Only the chunked coding is supported."))
            }
        };
    }
    let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter();
    match (lengths.next(), lengths.next()) {
        (None, _) => Ok(Framing::Length(0)),
        (Some(length), None) => {
            let length =
                fields::decimal(length.as_bytes()).filter(|&length| length <= i64::MAX as u64);
            length.map(Framing::Length).ok_or(AMBIGUOUS)
        }
        _ => Err(AMBIGUOUS),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(head: &str) -> Result<Option<Request>, Rejection> {
        HeadReader::default().take(&mut BytesMut::from(head), &Limits::default())
    }

    #[test]
    fn authority_and_target_are_normalised() {
        let cases = [
            (
                "GET /a?b HTTP/1.1\r\nHost: Example.COM:80\r\n\r\n",
                "example.com",
                "example.com",
                "/a?b",
            ),
            ("\r\nGET / HTTP/1.1\r\nHost: [::1]:8080\r\n\r\n", "[::1]:8080", "[::1]", "/"),
            ("GET http://real/x HTTP/1.1\r\nHost: other\r\n\r\n", "real", "real", "/x"),
            ("GET http://real?q HTTP/1.1\r\nHost: real\r\n\r\n", "real", "real", "/?q"),
            ("GET http://real#x HTTP/1.1\r\nHost: real\r\n\r\n", "real", "real", "/"),
            ("GET http://real/?q#x HTTP/1.1\r\nHost: real\r\n\r\n", "real", "real", "/?q"),
            ("OPTIONS * HTTP/1.1\r\nHost: a.\r\n\r\n", "a.", "a", "*"),
            ("GET / HTTP/1.0\n\n", "", "", "/"),
        ];
        for (head, authority, host, target) in cases {
            let request = take(head).unwrap().unwrap();
            assert_eq!(
                (&*request.authority, request.host(), &request.target),
                (authority, host, &PathAndQuery::from_static(target))
            );
        }
    }

    #[test]
    fn doubtful_heads_are_refused() {
        let post = |lines: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\n");
        let cases = [
            (post("Content-Length: 1\r\nTransfer-Encoding: chunked"), 400),
            (post("Content-Length: 1\r\nContent-Length: 2"), 400),
            (post("Content-Length: +1"), 400),
            (post("Content-Length: 99999999999999999999"), 400),
            (post("Content-Length : 1"), 400),
            (post("Transfer-Encoding: chunked, gzip"), 400),
            (post("Transfer-Encoding: chunked, chunked"), 400),
            (post("Transfer-Encoding: gzip, chunked"), 501),
            (post("X: a\r\n folded"), 400),
            (post("Host: b"), 400),
            (post(&["X: y"; 200].join("\r\n")), 431),
            (post(&format!("X: {}", "y".repeat(65_536))), 431),
            (format!("GET /{}", "a".repeat(65_536)), 414),
            ("POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\nHost: user@a\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\nHost: a/b\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\nHost: a[::1]:81\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\nHost: [::1]a:81\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\nHost: [a]\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\nHost: a:+81\r\n\r\n".into(), 400),
            ("GET a HTTP/1.1\r\nHost: a\r\n\r\n".into(), 400),
            ("CONNECT a:443 HTTP/1.1\r\nHost: a\r\n\r\n".into(), 405),
            ("\x16\x03\x01".into(), 400),
        ];
        for (head, status) in cases {
            assert_eq!(
                take(&head).map_err(|Rejection(status, _)| status.as_u16()),
                Err(status),
                "{head:.80?}"
            );
        }
    }
}
