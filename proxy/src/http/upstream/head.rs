//! Parses a response's head, and finds how its body ends (RFC 9112, 6.3). No I/O.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes, BytesMut};
use http::StatusCode;
use http::header::{self, HeaderMap};

use crate::http::request::Framing;
use crate::http::{Body, Response, fields};

const MAX_LEN: usize = 128 << 10;
const MAX_FIELDS: usize = 500;

pub struct Head {
    /// Without the hop-by-hop fields, but for the `Upgrade` of a 101.
    pub response: Response,
    /// `None` if the body ends when the connection does.
    pub framing: Option<Framing>,
    pub keeps_alive: bool,
}

/// Takes a head off the front of `buffer`, if all of it is there. `is_head` is about the request.
pub fn take(buffer: &mut BytesMut, is_head: bool) -> Result<Option<Head>, &'static str> {
    const MALFORMED: &str = "its answer is not valid HTTP/1.1";
    if buffer.is_empty() {
        return Ok(None);
    }
    let (mut slots, mut parsed) =
        ([MaybeUninit::uninit(); MAX_FIELDS], httparse::Response::new(&mut []));
    let allowed = &buffer[..buffer.len().min(MAX_LEN)];
    let len = match httparse::ParserConfig::default().parse_response_with_uninit_headers(
        &mut parsed,
        allowed,
        &mut slots,
    ) {
        Ok(httparse::Status::Complete(len)) => len,
        Ok(httparse::Status::Partial) if allowed.len() < MAX_LEN => return Ok(None),
        Ok(_) | Err(httparse::Error::TooManyHeaders) => {
            return Err("its answer has too much in its header");
        }
        Err(_) => return Err(MALFORMED),
    };
    let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(MALFORMED)?;
    // A copy, so that the fields do not keep the body's buffer alive.
    let mut headers =
        fields::from_parsed(parsed.headers, allowed, &Bytes::copy_from_slice(&allowed[..len]))
            .ok_or(MALFORMED)?;
    let is_current = parsed.version == Some(1);
    buffer.advance(len);

    let has_body = !is_head && !matches!(status.as_u16(), ..200 | 204 | 304);
    let is_doubtful = headers.contains_key(header::TRANSFER_ENCODING)
        && headers.remove(header::CONTENT_LENGTH).is_some();
    let framing = if has_body { framing(&headers, is_current)? } else { Some(Framing::Length(0)) };
    let has = |token: &str| fields::has_token(&headers, header::CONNECTION, token);
    let keeps_alive =
        framing.is_some() && !is_doubtful && !has("close") && (is_current || has("keep-alive"));
    let protocol = (status == StatusCode::SWITCHING_PROTOCOLS)
        .then(|| headers.get(header::UPGRADE).cloned())
        .flatten();
    fields::remove_hop_by_hop(&mut headers);
    if let Some(protocol) = protocol {
        headers.insert(header::UPGRADE, protocol);
    }

    let mut response = Response::new(Body::EMPTY);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(Some(Head { response, framing, keeps_alive }))
}

fn framing(headers: &HeaderMap, is_current: bool) -> Result<Option<Framing>, &'static str> {
    const AMBIGUOUS: &str = "the length of its answer is ambiguous";
    if headers.contains_key(header::TRANSFER_ENCODING) {
        let is_chunked = fields::list(headers, header::TRANSFER_ENCODING)
            .last()
            .is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"));
        return if is_current {
            Ok(is_chunked.then_some(Framing::Chunked))
        } else {
            Err(AMBIGUOUS)
        };
    }
    let mut lengths = fields::list(headers, header::CONTENT_LENGTH).map(fields::decimal);
    match lengths.next() {
        None if !headers.contains_key(header::CONTENT_LENGTH) => Ok(None),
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
            let found = take(&mut buffer, false)
                .ok()
                .map(|head| head.map(|head| (head.framing, head.keeps_alive)).unwrap());
            assert_eq!(found, expected, "{head:.80}");
            assert!(found.is_none() || buffer == "rest");
        }
    }
}
