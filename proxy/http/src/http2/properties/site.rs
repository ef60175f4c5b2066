//! Answers requests, in a way that depends only on the order of events.
//!
//! | path | response |
//! |---|---|
//! | `/N` | the first N bytes of [`body`], up to 300,000 |
//! | `/stall` | none, and the upload is not released |
//! | `/early` | an empty one at once, and a reset of the upload |
//! | `/close` | the connection begins to close, and then as below |
//! | any other | a 103, and the request's body once it has ended |
//!
//! A final head repeats the request's `x-echo` fields.

use std::collections::BTreeMap;

use bytes::{Buf, Bytes};
use http::StatusCode;

use super::Seen;
use crate::http2::{Connection, ErrorCode, MAX_PAYLOAD, StreamId};
use crate::{Delimiter, Fields, Name, Request, ResponseHead, fields};

const LONGEST: u64 = 300_000;

pub fn body(len: usize) -> Vec<u8> {
    let period = Vec::from_iter(0..251);
    let mut body = period.repeat(len.div_ceil(period.len()));
    body.truncate(len);
    body
}

#[derive(Default)]
pub struct Site {
    uploads: BTreeMap<StreamId, (Request, Vec<u8>)>,
    downloads: BTreeMap<StreamId, Bytes>,
}

fn head(status: StatusCode, mut fields: Fields) -> ResponseHead {
    // With none, the head would depend on the wall clock.
    fields.append(Name::Date, b"Thu, 01 Jan 2026 00:00:00 GMT");
    ResponseHead::new(status, fields)
}

impl Site {
    pub fn take(&mut self, seen: &Seen, connection: &mut Connection, out: &mut Vec<u8>) {
        match *seen {
            Seen::Request(id, Ok(ref request)) => self.begin(id, request, connection, out),
            Seen::Request(id, Err(rejection)) => answer_early(id, rejection.0, connection, out),
            Seen::Data(id, ref data, is_last) => {
                if let Some((_, upload)) = self.uploads.get_mut(&id) {
                    upload.extend_from_slice(data);
                    connection.release(out, id, data.len());
                }
                if is_last {
                    self.answer(id, connection, out);
                }
            }
            Seen::Trailers(id, _) => self.answer(id, connection, out),
            Seen::Reset(id) => {
                self.uploads.remove(&id);
                self.downloads.remove(&id);
            }
            Seen::Failure(_) => assert!(connection.is_done()),
        }
        self.send_bodies(connection, out);
    }

    fn begin(
        &mut self,
        id: StreamId,
        request: &Request,
        connection: &mut Connection,
        out: &mut Vec<u8>,
    ) {
        match request.path() {
            b"/stall" => return,
            b"/early" => return answer_early(id, StatusCode::OK, connection, out),
            b"/close" => connection.begin_closing(out),
            _ => {}
        }
        self.uploads.insert(id, (request.clone(), Vec::new()));
        if !connection.is_receiving(id) {
            self.answer(id, connection, out);
        }
    }

    fn answer(&mut self, id: StreamId, connection: &mut Connection, out: &mut Vec<u8>) {
        let Some((request, mut content)) = self.uploads.remove(&id) else { return };
        if let Some(len) = request.framing.length() {
            assert_eq!(content.len() as u64, len);
        }
        if let Some(len) = request.path().strip_prefix(b"/").and_then(fields::decimal) {
            content = body(len.min(LONGEST) as usize);
        } else {
            let hints = head(StatusCode::EARLY_HINTS, Fields::default());
            assert!(!connection.send_head(out, id, &hints, Delimiter::NoBody, None));
        }
        let echoes = request.fields.iter().filter(|field| field.spelling == b"x-echo");
        let head = head(StatusCode::OK, echoes.collect());
        let delimiter = Delimiter::of(head.status, Some(content.len() as u64), Some(&request));
        if connection.send_head(out, id, &head, delimiter, None) {
            self.downloads.insert(id, content.into());
        }
    }

    pub fn send_bodies(&mut self, connection: &mut Connection, out: &mut Vec<u8>) {
        self.downloads.retain(|&id, rest| {
            while let len @ 1.. = connection.capacity(id).min(MAX_PAYLOAD).min(rest.len()) {
                assert!(connection.send_data(out, id, len, len == rest.len()));
                out.extend_from_slice(&rest[..len]);
                rest.advance(len);
            }
            !rest.is_empty()
        });
    }
}

fn answer_early(id: StreamId, status: StatusCode, connection: &mut Connection, out: &mut Vec<u8>) {
    connection.send_head(out, id, &head(status, Fields::default()), Delimiter::Length(0), None);
    connection.reset(out, id, ErrorCode::NoError);
}
