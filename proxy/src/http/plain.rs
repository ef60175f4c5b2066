//! Recognises a plain GET without building a [`super::Request`]. No I/O.
//!
//! It takes only what it knows to mean nothing to this node. All else, valid or not, is left to
//! the full parser, so no rule has to be repeated here.

use std::mem::MaybeUninit;

use offramp_config::Limits;

const MAX_FIELDS: usize = 32;

/// An HTTP/1.1 GET with no body, no condition, no range, no directive, no credential and no claim.
pub struct PlainGet<'a> {
    pub head: &'a [u8],
    /// As [`super::Request::authority`] would be, with or without TLS.
    pub authority: &'a str,
    pub host: &'a str,
    pub target: &'a str,
    pub path: &'a str,
    pub has_cookies: bool,
}

impl<'a> PlainGet<'a> {
    /// The one at the front of `buffer`, if all of it is there.
    pub fn parse(buffer: &'a [u8], limits: &Limits) -> Option<Self> {
        let (mut slots, mut parsed) =
            ([MaybeUninit::uninit(); MAX_FIELDS], httparse::Request::new(&mut []));
        let allowed = buffer.get(..limits.head_size as usize).unwrap_or(buffer);
        let status = allowed
            .starts_with(b"GET /")
            .then(|| parsed.parse_with_uninit_headers(allowed, &mut slots))?;
        let (Ok(httparse::Status::Complete(len)), Some(1), Some(target)) =
            (status, parsed.version, parsed.path)
        else {
            return None;
        };
        let (mut authority, mut has_cookies) = (None, false);
        for field in parsed.headers.iter() {
            match lower_case(field.name, &mut [0; 64])? {
                b"host" if authority.is_none() => {
                    authority = Some(str::from_utf8(field.value).ok()?)
                }
                b"cookie" => has_cookies = true,
                b"connection" if field.value.eq_ignore_ascii_case(b"keep-alive") => {}
                b"accept"
                | b"accept-encoding"
                | b"accept-language"
                | b"dnt"
                | b"origin"
                | b"priority"
                | b"referer"
                | b"upgrade-insecure-requests"
                | b"user-agent"
                | [b's', b'e', b'c', b'-', ..] => {}
                _ => return None,
            }
        }
        let is_plain = |byte: u8| matches!(byte, b'!' | b'$'..=b';' | b'=' | b'?'..=b'Z' | b'_' | b'a'..=b'z' | b'~');
        let (authority, path) = (
            authority?,
            &target[..memchr::memchr(b'?', target.as_bytes()).unwrap_or(target.len())],
        );
        let is_accepted = parsed.headers.len() <= limits.header_count
            && target.len() < 8192
            && target.bytes().all(is_plain);
        Some(Self {
            head: &buffer[..len],
            authority,
            host: host(authority).filter(|_| is_accepted)?,
            target,
            path,
            has_cookies,
        })
    }

    /// Its fields but for `Host` and `Connection`, as lines.
    pub fn write_fields(&self, lines: &mut Vec<u8>) {
        let is_named = |line: &[u8], name: &[u8]| {
            line.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
        };
        for line in self.head.split(|byte| *byte == b'\n').skip(1).map(<[u8]>::trim_ascii_end) {
            if !line.is_empty() && !is_named(line, b"host:") && !is_named(line, b"connection:") {
                lines.extend_from_slice(line);
                lines.extend_from_slice(b"\r\n");
            }
        }
    }
}

/// `None` if the name does not fit in `room`.
pub(super) fn lower_case<'a>(name: &str, room: &'a mut [u8; 64]) -> Option<&'a [u8]> {
    let room = room.get_mut(..name.len())?;
    room.iter_mut().zip(name.bytes()).for_each(|(slot, byte)| *slot = byte.to_ascii_lowercase());
    Some(room)
}

/// `None` unless the authority needs no normalising.
fn host(authority: &str) -> Option<&str> {
    let is_name = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-');
    let (host, port) =
        authority.split_at(authority.bytes().take_while(|byte| is_name(*byte)).count());
    let is_normal = match port.as_bytes() {
        b"" => true,
        b":80" | b":443" => false,
        [b':', b'1'..=b'9', ..] => port[1..].parse::<u16>().is_ok(),
        _ => false,
    };
    Some(host).filter(|host| is_normal && !host.is_empty() && !host.ends_with('.'))
}
