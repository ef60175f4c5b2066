//! Parses a request's head, and refuses any whose end or meaning is in doubt.

use bytes::{Buf, BytesMut};
use http::{Method, StatusCode, Version};
use memchr::{memchr, memchr_iter};
use offramp_config::Limits;
use smallvec::{SmallVec, smallvec};

use crate::request::{
    AMBIGUOUS, declared_length, is_fit_for_target, is_origin_form, normal_authority,
};
use crate::{Fields, Framing, Name, Rejection, Request, fields};

const MALFORMED: Rejection = Rejection::bad("The request is malformed.");
const BAD_TARGET: Rejection = Rejection::bad("The address is malformed.");
const BAD_HOST: Rejection = Rejection::bad("The request needs exactly one valid Host field.");

/// Takes heads off the front of a buffer, looking at each byte once however they trickle in.
#[derive(Default)]
pub struct HeadReader {
    searched: usize,
    lines: usize,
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
            *self = Self::default();
        }
        // Refuse what is plainly not HTTP, such as a TLS greeting, without waiting for its end.
        if buffer.first().is_some_and(|first| !first.is_ascii_graphic() && *first != b'\r') {
            return Err(Rejection::bad("This is not an HTTP request."));
        }
        let allowed = &buffer[..buffer.len().min(limits.head_size as usize)];
        for end in memchr_iter(b'\n', &allowed[self.searched..]).map(|at| self.searched + at) {
            if matches!(allowed[..end], [.., b'\n', b'\r'] | [.., b'\n']) {
                let room = std::mem::take(self).lines.min(limits.header_count);
                let request = parse(&allowed[..=end], room);
                buffer.advance(end + 1);
                return request.map(Some);
            }
            self.lines += 1;
        }
        self.searched = allowed.len();
        match allowed.len() < limits.head_size as usize {
            true => Ok(None),
            false if self.lines > 0 => Err(Rejection::TOO_LARGE),
            false => Err(Rejection(StatusCode::URI_TOO_LONG, "The address is too long.")),
        }
    }
}

impl Request {
    /// Parses one whole HTTP/1 head.
    pub fn parse(head: &[u8], max_fields: usize) -> Result<Self, Rejection> {
        parse(head, memchr_iter(b'\n', head).count().min(max_fields))
    }
}

/// More fields than `room` are too many.
fn parse(head: &[u8], room: usize) -> Result<Request, Rejection> {
    let (line, rest) = head.split_at(memchr(b'\n', head).ok_or(MALFORMED)? + 1);
    let (method, target, version) = request_line(line)?;
    let mut slots: SmallVec<[_; 24]> = smallvec![httparse::EMPTY_HEADER; room];
    let mut fields = match httparse::parse_headers(rest, &mut slots) {
        Ok(httparse::Status::Complete((len, parsed))) if len == rest.len() => {
            Fields::of_parsed(head, parsed)
        }
        Err(httparse::Error::TooManyHeaders) => return Err(Rejection::TOO_LARGE),
        _ => return Err(MALFORMED),
    };
    if method == Method::CONNECT {
        return Err(Rejection::CONNECT);
    }
    let (authority, target) = resolve(&method, target, version, &fields)?;
    let framing = framing(version, &fields)?;
    let has = |token: &str| fields.has_token(Name::Connection, token);
    let keeps_alive = !has("close") && (version == Version::HTTP_11 || has("keep-alive"));
    // A tunnel of HTTP/2 would carry requests past every rule of this node.
    let may_switch = || {
        has("upgrade")
            && version == Version::HTTP_11
            && framing == Framing::Length(0)
            && !fields.has_token(Name::Upgrade, "h2c")
    };
    let upgrade = fields.get(Name::Upgrade).filter(|_| may_switch()).map(Box::from);
    let takes_trailers = version == Version::HTTP_11 && fields.has_token(Name::Te, "trailers");
    fields.remove_hop_by_hop();
    if takes_trailers {
        fields.append(Name::Te, b"trailers");
    }
    // CGI programs take it for `HTTP_PROXY`.
    fields.remove(Name::Proxy);
    Ok(Request {
        method,
        authority,
        target,
        version,
        fields,
        framing,
        keeps_alive,
        upgrade,
        is_secure: false,
        head_len: head.len(),
        wire_len: head.len(),
    })
}

/// httparse would refuse a target that is not UTF-8.
fn request_line(line: &[u8]) -> Result<(Method, &[u8], Version), Rejection> {
    let line = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).ok_or(MALFORMED)?;
    let (start, version) = match line.split_last_chunk() {
        Some((start, b" HTTP/1.1")) => (start, Version::HTTP_11),
        Some((start, b" HTTP/1.0")) => (start, Version::HTTP_10),
        _ => return Err(MALFORMED),
    };
    let space = start.iter().position(|&byte| byte == b' ').ok_or(MALFORMED)?;
    let method = Method::from_bytes(&start[..space])
        .map_err(|_| Rejection::bad("The method is malformed."))?;
    match &start[space + 1..] {
        target if is_fit_for_target(target) => Ok((method, target, version)),
        _ => Err(BAD_TARGET),
    }
}

/// Finds the authority and the path that are asked for (RFC 9112, 3.2).
fn resolve(
    method: &Method,
    target: &[u8],
    version: Version,
    fields: &Fields,
) -> Result<(String, Vec<u8>), Rejection> {
    let mut hosts = fields.all(Name::Host);
    let host = match (hosts.next(), hosts.next()) {
        (Some(host), None) => normal_authority(host).ok_or(BAD_HOST)?,
        (None, _) if version == Version::HTTP_10 => String::new(),
        _ => return Err(BAD_HOST),
    };
    if is_origin_form(method, target) {
        return Ok((host, target.to_vec()));
    }
    let after = |scheme: &[u8]| fields::strip_start(target, scheme);
    let url = after(b"http://").or_else(|| after(b"https://")).ok_or(BAD_TARGET)?;
    // A whole URL's fragment is for the client alone (RFC 9110, 4.2.5).
    let url = &url[..memchr(b'#', url).unwrap_or(url.len())];
    let (authority, target) = url.split_at(memchr::memchr2(b'/', b'?', url).unwrap_or(url.len()));
    let root: &[u8] = if target.starts_with(b"/") { b"" } else { b"/" };
    Ok((normal_authority(authority).ok_or(BAD_HOST)?, [root, target].concat()))
}

/// RFC 9112, 6.1 and 6.3, taking the strict choice wherever there is one.
fn framing(version: Version, fields: &Fields) -> Result<Framing, Rejection> {
    let Some(last_line) = fields.all(Name::TransferEncoding).next_back() else {
        return Ok(Framing::Length(declared_length(fields)?.unwrap_or(0)));
    };
    let codings: Vec<&[u8]> = fields.list(Name::TransferEncoding).collect();
    let is_chunked = |coding: &[u8]| coding.trim_ascii().eq_ignore_ascii_case(b"chunked");
    let is_clear = version == Version::HTTP_11
        && !fields.has(Name::ContentLength)
        && last_line.rsplit(|&byte| byte == b',').next().is_some_and(is_chunked)
        && codings.iter().filter(|coding| is_chunked(coding)).count() == 1;
    match codings.len() {
        _ if !is_clear => Err(AMBIGUOUS),
        1 => Ok(Framing::Chunked),
        _ => Err(Rejection(StatusCode::NOT_IMPLEMENTED, "Only the chunked coding is supported.")),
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
            ("OPTIONS * HTTP/1.1\r\nHost: a.\r\n\r\n", "a", "a", "*"),
            ("GET / HTTP/1.0\n\n", "", "", "/"),
        ];
        for (head, authority, host, target) in cases {
            let request = take(head).unwrap().unwrap();
            assert_eq!(
                (&*request.authority, request.host(), &*request.target_text()),
                (authority, host, target)
            );
        }
    }

    #[test]
    fn target_keeps_any_byte_but_a_space_or_a_control() {
        for byte in 0..=u8::MAX {
            let target = [b'/', byte, b'?', byte];
            let head = [&b"GET "[..], &target, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat();
            let is_kept = Request::parse(&head, 9).is_ok_and(|request| request.target == target);
            assert_eq!(is_kept, byte != b' ' && !byte.is_ascii_control(), "{byte}");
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
