//! Parses a response's head, and finds how its body ends (RFC 9112, 6.3).

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use http::StatusCode;

use super::mend::{self, AMBIGUOUS, MALFORMED, Parsed};
use crate::{Fields, Framing, Name, fields};

const MAX_LEN: usize = 128 << 10;
const MAX_FIELDS: usize = 500;
const TOO_MUCH: &str = "its answer has too much in its header";

pub struct ReceivedHead {
    pub status: StatusCode,
    /// Without the hop-by-hop fields, but for the `Upgrade` of a 101 or a 426.
    pub fields: Fields,
    /// `None` if the body ends when the connection does.
    pub framing: Option<Framing>,
    pub keeps_alive: bool,
    /// After this the server closes an idle connection, if it says so.
    pub idle_timeout: Option<Duration>,
}

/// Takes a head off the front of `buffer`, if all of it is there. `is_head` is about the request.
#[inline]
pub fn take_response(
    buffer: &mut BytesMut,
    is_head: bool,
) -> Result<Option<ReceivedHead>, &'static str> {
    if buffer.is_empty() { Ok(None) } else { parse(buffer, is_head) }
}

/// Its frame has room for all fields, which no caller should pay for.
#[inline(never)]
fn parse(buffer: &mut BytesMut, is_head: bool) -> Result<Option<ReceivedHead>, &'static str> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut strict = httparse::Response::new(&mut []);
    let allowed = &buffer[..buffer.len().min(MAX_LEN)];
    let parser = httparse::ParserConfig::default();
    let (parsed, mut is_mended) =
        match parser.parse_response_with_uninit_headers(&mut strict, allowed, &mut slots) {
            Ok(httparse::Status::Complete(len)) => {
                let head = &allowed[..len];
                let status = strict.code.and_then(|code| StatusCode::from_u16(code).ok());
                let parsed = Parsed {
                    len,
                    status: status.ok_or(MALFORMED)?,
                    is_current: strict.version == Some(1),
                    fields: Fields::of_parsed(head, strict.headers),
                };
                (Some(parsed), !head.starts_with(b"H") || !head.ends_with(b"\r\n\r\n"))
            }
            Ok(httparse::Status::Partial) => (None, false),
            Err(httparse::Error::TooManyHeaders) => return Err(TOO_MUCH),
            Err(_) => (mend::parse(allowed)?, true),
        };
    let Parsed { len, status, is_current, mut fields } = match parsed {
        Some(parsed) if parsed.fields.len() <= MAX_FIELDS => parsed,
        None if allowed.len() < MAX_LEN => return Ok(None),
        _ => return Err(TOO_MUCH),
    };
    buffer.advance(len);

    let has_body = !is_head && !matches!(status.as_u16(), ..200 | 204 | 304);
    if fields.has(Name::TransferEncoding) && fields.has(Name::ContentLength) {
        fields.remove(Name::ContentLength);
        is_mended = true;
    }
    let framing = if has_body { framing(&fields, is_current)? } else { Some(Framing::Length(0)) };
    if has_body
        && let Some(Framing::Length(len)) = framing
        && fields.list(Name::ContentLength).nth(1).is_some()
    {
        fields.set_number(Name::ContentLength, len);
        is_mended = true;
    }
    let has = |token: &str| fields.has_token(Name::Connection, token);
    let keeps_alive =
        framing.is_some() && !is_mended && !has("close") && (is_current || has("keep-alive"));
    let idle_timeout = fields.list(Name::KeepAlive).find_map(stated_timeout);
    let mut protocols = Vec::new();
    if matches!(status, StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED) {
        protocols = Vec::from_iter(fields.all(Name::Upgrade)).join(&b", "[..]);
    }
    fields.remove_hop_by_hop();
    if !protocols.is_empty() {
        fields.append(Name::Upgrade, &protocols);
    }
    Ok(Some(ReceivedHead { status, fields, framing, keeps_alive, idle_timeout }))
}

/// `member` is one of `Keep-Alive`.
fn stated_timeout(member: &[u8]) -> Option<Duration> {
    let (name, value) = str::from_utf8(member).ok()?.split_once('=')?;
    let seconds = value.trim_start_matches([' ', '"']).split(['"', ';', ' ', '.']).next()?;
    let seconds = fields::decimal(seconds.as_bytes())?;
    name.trim().eq_ignore_ascii_case("timeout").then_some(Duration::from_secs(seconds))
}

fn framing(fields: &Fields, is_current: bool) -> Result<Option<Framing>, &'static str> {
    if fields.has(Name::TransferEncoding) {
        if !is_current {
            return Err(AMBIGUOUS);
        }
        let last = fields.list(Name::TransferEncoding).last();
        let is_chunked = last.is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"));
        return Ok(is_chunked.then_some(Framing::Chunked));
    }
    let mut lengths = fields.list(Name::ContentLength).map(fields::decimal);
    match lengths.next() {
        None if !fields.has(Name::ContentLength) => Ok(None),
        Some(Some(len)) if len <= i64::MAX as u64 && lengths.all(|other| other == Some(len)) => {
            Ok(Some(Framing::Length(len)))
        }
        _ => Err(AMBIGUOUS),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sloppy_head_is_mended_however_it_is_split() {
        let wire = "\r\nhttp/1.1\t200\nA : 1\r\nnosniff\r\nB: 2\r\n\t3\r\nC[0]: 4\r\nD: 5\x006\r\n\
                    Größe: 7\r\nSet Cookie: a\r\r\n\r\n";
        for len in 0..wire.len() {
            assert!(take_response(&mut wire.as_bytes()[..len].into(), false).unwrap().is_none());
        }
        let head = take_response(&mut wire.into(), false).unwrap().unwrap();
        assert_eq!(head.fields, fields::from_lines("A: 1\nB: 2 3\nD: 5 6\nCache-Control: private"));
    }

    #[test]
    fn end_of_the_body_is_found_or_the_answer_refused() {
        let (sized, chunked) = (|len| Some(Framing::Length(len)), Some(Framing::Chunked));
        let cases = [
            ("1.1 200 OK\nContent-Length: 5", Some((sized(5), true))),
            ("1.1 200\nContent-Length: 5, 5\nContent-Length: 5", Some((sized(5), false))),
            ("1.1 200 OK\nContent-Length: 5\nConnection: x, Close", Some((sized(5), false))),
            ("1.0 200 OK\nContent-Length: 5", Some((sized(5), false))),
            ("2.0 200 OK\nContent-Length: 5", Some((sized(5), false))),
            ("1.0 200 OK\nContent-Length: 5\nConnection: keep-alive", Some((sized(5), true))),
            ("1.1 200 OK\nTransfer-Encoding: Chunked", Some((chunked, true))),
            ("1.1 200 OK\nTransfer-Encoding: chunked\nContent-Length: 5", Some((chunked, false))),
            ("1.1 200 OK\nTransfer-Encoding: chunked, other", Some((None, false))),
            ("1.1 200 OK", Some((None, false))),
            ("1.1 304 Not Modified\nContent-Length: 5", Some((sized(0), true))),
            ("1.1 204 No Content\nTransfer-Encoding: chunked", Some((sized(0), true))),
            ("1.0 200 OK\nTransfer-Encoding: chunked", None),
            ("1.1 200 OK\nContent-Length: 5\nContent-Length: 6", None),
            ("1.1 200 OK\nContent-Length: +5", None),
            ("1.1 200 OK\nContent-Length:", None),
            ("1.1 200 OK\nContent-Length : 5", Some((sized(5), false))),
            ("1.1  200  OK\nstray\nContent-Length:\n 5", Some((sized(5), false))),
            ("1.1 403.1 No\nTransfer-Encoding\t: chunked", Some((chunked, false))),
            ("1.1 200 OK\nContent-Length : 5\nContent-Length: 6", None),
            ("1.1 200 OK\nContent-Length 5", None),
            ("1.1 200 OK\nTransfer-Encoding\x01: chunked\nContent-Length: 5", None),
            ("1.1 200 OK\nA: b\n Content-Length: 5", None),
            ("1.1 2000 OK", None),
            ("1.1 099 Early", None),
            (&format!("1.1 200 OK{}", "\nA: b".repeat(MAX_FIELDS + 1)), None),
            (&format!("1.1 200 OK\nA: {}", "b".repeat(MAX_LEN)), None),
        ];
        for (head, expected) in cases {
            let mut buffer = BytesMut::from(&*format!("HTTP/{head}\n\nrest").replace('\n', "\r\n"));
            let found = take_response(&mut buffer, false)
                .ok()
                .map(|head| head.map(|head| (head.framing, head.keeps_alive)).unwrap());
            assert_eq!(found, expected, "{head:.80}");
            assert!(found.is_none() || buffer == "rest");
        }
    }
}
