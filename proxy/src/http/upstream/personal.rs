//! Recognises a plain 200 that no shared cache may store, without building a `Response`. No I/O.
//!
//! All else, valid or not, is left to [`super::head`].

use std::mem::MaybeUninit;

use crate::http::request::Framing;
use crate::http::response::{Delimiter, Encoded, end_head};
use crate::http::{fields, plain};

const MAX_FIELDS: usize = 32;

pub struct Personal {
    /// Of the head that came.
    pub len: usize,
    pub framing: Framing,
    /// The head as an HTTP/1.1 client gets it.
    pub head: Vec<u8>,
}

impl Personal {
    /// The one at the front of `buffer`, if all of its head is there. It gets the fields `own` too.
    pub fn parse(buffer: &[u8], own: &Encoded) -> Option<Self> {
        let (mut slots, mut parsed) =
            ([MaybeUninit::uninit(); MAX_FIELDS], httparse::Response::new(&mut []));
        let status = httparse::ParserConfig::default().parse_response_with_uninit_headers(
            &mut parsed,
            buffer,
            &mut slots,
        );
        let (Ok(httparse::Status::Complete(len)), Some(1), Some(200)) =
            (status, parsed.version, parsed.code)
        else {
            return None;
        };
        let mut head = Vec::with_capacity(len + 256);
        head.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
        let (mut framing, mut is_dated, mut is_personal) = (None, false, false);
        for httparse::Header { name, value } in parsed.headers.iter() {
            let mut frame = |found: Framing| framing.replace(found).is_none().then_some(false);
            let is_passed_on = match plain::lower_case(name, &mut [0; 64])? {
                b"content-length" => frame(Framing::Length(
                    fields::decimal(value).filter(|len| *len <= i64::MAX as u64)?,
                ))?,
                b"transfer-encoding" if value.eq_ignore_ascii_case(b"chunked") => {
                    frame(Framing::Chunked)?
                }
                b"connection" if value.eq_ignore_ascii_case(b"keep-alive") => false,
                b"keep-alive" => false,
                b"cdn-cache-control" => return None,
                other if fields::is_hop_by_hop(other) => return None,
                other => {
                    is_dated |= other == b"date";
                    is_personal |= other == b"set-cookie"
                        || (other == b"cache-control" && forbids_sharing(value)?);
                    true
                }
            };
            if is_passed_on {
                fields::write(&mut head, name, value);
            }
        }
        let framing = framing.filter(|_| is_dated && is_personal)?;
        head.extend_from_slice(own.as_ref());
        end_head(&mut head, Delimiter::from(framing));
        Some(Self { len, framing, head })
    }
}

/// `None` if a line of `Cache-Control` needs a closer reading.
fn forbids_sharing(line: &[u8]) -> Option<bool> {
    let has = |name: &[u8]| {
        line.split(|byte| *byte == b',')
            .any(|member| member.trim_ascii().eq_ignore_ascii_case(name))
    };
    // `must-understand` lifts `no-store`.
    let is_simple =
        !line.contains(&b'"') && !line.windows(6).any(|part| part.eq_ignore_ascii_case(b"must-u"));
    is_simple.then(|| has(b"no-store") || has(b"private"))
}
