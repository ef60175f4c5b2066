//! Parses a response's head, and finds how its body ends (RFC 9112, 6.3).

use std::mem::MaybeUninit;

use bytes::{Buf, BytesMut};
use http::StatusCode;

use crate::{Fields, Framing, Name, fields};

const MAX_LEN: usize = 128 << 10;
const MAX_FIELDS: usize = 500;

pub struct ReceivedHead {
    pub status: StatusCode,
    /// Without the hop-by-hop fields, but for the `Upgrade` of a 101.
    pub fields: Fields,
    /// `None` if the body ends when the connection does.
    pub framing: Option<Framing>,
    pub keeps_alive: bool,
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
    const MALFORMED: &str = "its answer is not valid HTTP/1.1";
    let mut slots = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut parsed = httparse::Response::new(&mut []);
    let allowed = &buffer[..buffer.len().min(MAX_LEN)];
    let parser = httparse::ParserConfig::default();
    let len = match parser.parse_response_with_uninit_headers(&mut parsed, allowed, &mut slots) {
        Ok(httparse::Status::Complete(len)) => len,
        Ok(httparse::Status::Partial) if allowed.len() < MAX_LEN => return Ok(None),
        Ok(_) | Err(httparse::Error::TooManyHeaders) => {
            return Err("its answer has too much in its header");
        }
        Err(_) => return Err(MALFORMED),
    };
    let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(MALFORMED)?;
    let mut fields = Fields::of_parsed(&allowed[..len], parsed.headers);
    let is_current = parsed.version == Some(1);
    buffer.advance(len);

    let has_body = !is_head && !matches!(status.as_u16(), ..200 | 204 | 304);
    let is_doubtful = fields.has(Name::TransferEncoding) && fields.has(Name::ContentLength);
    if is_doubtful {
        fields.remove(Name::ContentLength);
    }
    let framing = if has_body { framing(&fields, is_current)? } else { Some(Framing::Length(0)) };
    let has = |token: &str| fields.has_token(Name::Connection, token);
    let keeps_alive =
        framing.is_some() && !is_doubtful && !has("close") && (is_current || has("keep-alive"));
    let is_switch = status == StatusCode::SWITCHING_PROTOCOLS;
    let protocol = fields.get(Name::Upgrade).filter(|_| is_switch).map(<[u8]>::to_vec);
    fields.remove_hop_by_hop();
    if let Some(protocol) = protocol {
        fields.append(Name::Upgrade, &protocol);
    }
    Ok(Some(ReceivedHead { status, fields, framing, keeps_alive }))
}

fn framing(fields: &Fields, is_current: bool) -> Result<Option<Framing>, &'static str> {
    const AMBIGUOUS: &str = "the length of its answer is ambiguous";
    if fields.has(Name::TransferEncoding) {
        let last = fields.list(Name::TransferEncoding).last();
        let is_chunked = last.is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"));
        return if is_current {
            Ok(is_chunked.then_some(Framing::Chunked))
        } else {
            Err(AMBIGUOUS)
        };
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
    fn end_of_the_body_is_found_or_the_answer_refused() {
        let (sized, chunked) = (|len| Some(Framing::Length(len)), Some(Framing::Chunked));
        let cases = [
            ("1.1 200 OK\nContent-Length: 5", Some((sized(5), true))),
            ("1.1 200\nContent-Length: 5, 5\nContent-Length: 5", Some((sized(5), true))),
            ("1.1 200 OK\nContent-Length: 5\nConnection: x, Close", Some((sized(5), false))),
            ("1.0 200 OK\nContent-Length: 5", Some((sized(5), false))),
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
            ("1.1 200 OK\nContent-Length : 5", None),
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
