//! Handles the client's frames that are about one stream. What is wrong with one ends only that
//! stream, unless RFC 9113 asks for more.

use super::allowance::Waste;
use super::frame::{self, Frame, MAX_31_BITS, MAX_PAYLOAD};
use super::head::{Builder, Trailers, Unfit};
use super::hpack::Decoded;
use super::receive::{Handled, violation};
use super::streams::{Absent, Stream, Upload};
use super::{
    BlockStart, CONNECTION_WINDOW, Connection, ConnectionError, ErrorCode, Event, FIRST_WINDOW,
    MAX_STREAMS, PartialBlock, StreamId, TINY_DATA,
};
use crate::Request;

/// A larger `limits.head_size` allows as many as it needs.
const MAX_CONTINUATIONS: usize = 8;
const IDLE: ConnectionError = violation("a frame is on a stream that has not been opened");

impl Connection {
    /// A stream error (RFC 9113, 5.4.2).
    fn refuse<'a>(&mut self, stream: StreamId, code: ErrorCode, out: &mut Vec<u8>) -> Handled<'a> {
        self.allowance.spend(Waste::Stream)?;
        Ok(self.abandon(out, stream, code).then_some(Event::Reset { stream }))
    }

    /// For a request whose stream will not be opened.
    fn expect_stray_body(&mut self, start: BlockStart) {
        if !start.ends_stream {
            self.allowance.expect_stray_bytes(FIRST_WINDOW);
        }
    }

    /// For a frame that may have crossed the end of its stream.
    fn ignore<'a>(&mut self, stream: StreamId) -> Handled<'a> {
        if self.streams.absent(stream) == Absent::Idle {
            return Err(IDLE);
        }
        self.allowance.spend(Waste::Frame).map(|()| None)
    }

    pub(super) fn on_headers<'a>(&mut self, frame: Frame<'a>, out: &mut Vec<u8>) -> Handled<'a> {
        let (priority, fragment) =
            frame.unpadded(if frame.has(frame::HAS_PRIORITY) { 5 } else { 0 })?;
        let start = BlockStart {
            stream: frame.stream,
            ends_stream: frame.has(frame::END_STREAM),
            depends_on_itself: depends_on(priority, frame.stream),
        };
        if frame.has(frame::END_HEADERS) {
            return self.on_block(start, fragment, out);
        }
        self.block = Some(PartialBlock { start, bytes: fragment.to_vec(), continuations: 0 });
        Ok(None)
    }

    pub(super) fn on_continuation<'a>(
        &mut self,
        mut block: PartialBlock,
        frame: Frame<'a>,
        out: &mut Vec<u8>,
    ) -> Handled<'a> {
        if frame.kind != frame::CONTINUATION || frame.stream != block.start.stream {
            return Err(violation("a field block is interrupted"));
        }
        block.continuations = block.continuations.saturating_add(1);
        if block.continuations > MAX_CONTINUATIONS.max(self.max_head_size.div_ceil(MAX_PAYLOAD)) {
            return Err(frame::excess("too many CONTINUATION frames"));
        }
        block.bytes.extend_from_slice(frame.payload);
        if frame.has(frame::END_HEADERS) {
            return self.on_block(block.start, &block.bytes, out);
        }
        self.block = Some(block);
        Ok(None)
    }

    /// Every block is decoded, whatever becomes of its stream, since it may change the table.
    fn decode(
        &mut self,
        block: &[u8],
        take: impl FnMut(Decoded<'_>),
    ) -> Result<(), ConnectionError> {
        let undecodable =
            ConnectionError(ErrorCode::Compression, "a field block cannot be decoded");
        self.decoder.decode(block, take).map_err(|_| undecodable)
    }

    fn on_block<'a>(&mut self, start: BlockStart, block: &[u8], out: &mut Vec<u8>) -> Handled<'a> {
        let id = start.stream;
        if id.is_multiple_of(2) {
            return Err(violation("a client's streams have odd numbers"));
        }
        if id > self.streams.last {
            return self.on_request(start, block, out);
        }
        let mut trailers = Trailers::new(self.max_head_size);
        self.decode(block, |field| trailers.take(field))?;
        let trailers = trailers.finish().filter(|_| start.ends_stream && !start.depends_on_itself);
        match (self.streams.get(id), trailers) {
            (Some(Stream { upload: None, .. }), _) => self.refuse(id, ErrorCode::StreamClosed, out),
            (Some(_), Some(trailers)) => {
                match (self.on_content(id, &[], true, out)?, trailers.into_trailers()) {
                    (Some(Event::Data { stream, .. }), Some(fields)) => {
                        Ok(Some(Event::Trailers { stream, fields }))
                    }
                    (event, _) => Ok(event),
                }
            }
            (Some(_), None) => self.refuse(id, ErrorCode::Protocol, out),
            (None, _) => match self.streams.absent(id) {
                Absent::Abandoned => self.ignore(id),
                Absent::Closed => {
                    Err(ConnectionError(ErrorCode::StreamClosed, "a stream is used again"))
                }
                Absent::Idle | Absent::Skipped => Err(violation("stream numbers must rise")),
            },
        }
    }

    fn on_request<'a>(
        &mut self,
        start: BlockStart,
        block: &[u8],
        out: &mut Vec<u8>,
    ) -> Handled<'a> {
        let id = start.stream;
        let mut builder = Builder::new(self.max_head_size, self.max_fields);
        self.decode(block, |field| builder.take(field))?;
        self.streams.begin(id);
        if self.streams.last_served.is_some() {
            self.expect_stray_body(start);
            return self.ignore(id);
        }
        let mut turn_away = |connection: &mut Self, code| {
            connection.expect_stray_body(start);
            connection.refuse(id, code, out)
        };
        let request = match builder.finish(start.ends_stream) {
            _ if start.depends_on_itself => return turn_away(self, ErrorCode::Protocol),
            _ if self.open_streams() >= MAX_STREAMS => {
                return turn_away(self, ErrorCode::RefusedStream);
            }
            Err(Unfit::Malformed) => return turn_away(self, ErrorCode::Protocol),
            Err(Unfit::Rejected(rejection)) => {
                self.allowance.spend(Waste::Stream)?;
                Err(rejection)
            }
            Ok(request) => {
                self.allowance.earn_frames(4);
                Ok(Request { head_len: block.len(), ..request })
            }
        };
        let left = request.as_ref().ok().and_then(|request| request.framing.length());
        let upload = Upload { window: FIRST_WINDOW, released: 0, left };
        self.streams.insert(Stream {
            id,
            is_answered: false,
            is_sending: true,
            send_window: self.first_send_window.into(),
            upload: (!start.ends_stream).then_some(upload),
            held: 0,
            is_wide: false,
        });
        Ok(Some(Event::Request { stream: id, request }))
    }

    pub(super) fn on_data<'a>(&mut self, frame: Frame<'a>, out: &mut Vec<u8>) -> Handled<'a> {
        let (id, is_last) = (frame.stream, frame.has(frame::END_STREAM));
        let (_, data) = frame.unpadded(0)?;
        // Padding counts, and so does what comes for a stream that has gone (RFC 9113, 6.9).
        let len = frame.payload.len() as u32;
        self.received += len;
        if self.received >= CONNECTION_WINDOW / 2 {
            frame::write_window_update(out, 0, std::mem::take(&mut self.received));
        }
        let Some(stream) = self.streams.get_mut(id) else {
            return match self.streams.absent(id) {
                Absent::Abandoned if data.len() >= TINY_DATA => {
                    self.allowance.spend_stray_bytes(len).map(|()| None)
                }
                Absent::Abandoned | Absent::Idle => self.ignore(id),
                Absent::Closed | Absent::Skipped => self.refuse(id, ErrorCode::StreamClosed, out),
            };
        };
        let Stream { upload: Some(upload), held, .. } = stream else {
            return self.refuse(id, ErrorCode::StreamClosed, out);
        };
        let Some(window) = upload.window.checked_sub(len) else {
            return self.refuse(id, ErrorCode::FlowControl, out);
        };
        upload.window = window;
        *held += if is_last { data.len() as u32 } else { len };
        if data.len() >= TINY_DATA {
            self.allowance.earn_frames(1);
        } else if !is_last {
            self.allowance.spend(Waste::Frame)?;
        }
        if !is_last {
            self.release(out, id, len as usize - data.len());
        }
        self.on_content(id, data, is_last, out)
    }

    /// The body must be as long as its head has said (RFC 9113, 8.1.1).
    fn on_content<'a>(
        &mut self,
        id: StreamId,
        data: &'a [u8],
        is_last: bool,
        out: &mut Vec<u8>,
    ) -> Handled<'a> {
        let Some(stream) = self.streams.get_mut(id) else { return Ok(None) };
        if let Some(Upload { left: Some(left), .. }) = &mut stream.upload {
            match left.checked_sub(data.len() as u64) {
                Some(rest) if rest == 0 || !is_last => *left = rest,
                _ => return self.refuse(id, ErrorCode::Protocol, out),
            }
        }
        if is_last {
            stream.upload = None;
            self.streams.close_if_ended(id);
        }
        Ok((is_last || !data.is_empty()).then_some(Event::Data { stream: id, data, is_last }))
    }

    pub(super) fn on_stream_window<'a>(
        &mut self,
        frame: Frame<'a>,
        out: &mut Vec<u8>,
    ) -> Handled<'a> {
        let (id, increment) = (frame.stream, frame::number(frame.exactly()?));
        self.allowance.spend_update()?;
        let Some(stream) = self.streams.get_mut(id) else {
            return if self.streams.absent(id) == Absent::Idle { Err(IDLE) } else { Ok(None) };
        };
        stream.send_window += i64::from(increment);
        if increment == 0 {
            return self.refuse(id, ErrorCode::Protocol, out);
        }
        if stream.send_window > MAX_31_BITS.into() {
            return self.refuse(id, ErrorCode::FlowControl, out);
        }
        Ok(None)
    }

    pub(super) fn on_reset<'a>(&mut self, frame: Frame<'a>) -> Handled<'a> {
        frame.exactly::<4>()?;
        let id = frame.stream;
        let is_answered = match self.streams.get(id) {
            Some(stream) => stream.is_answered,
            None if self.streams.absent(id) == Absent::Closed => true,
            None => return self.ignore(id),
        };
        // It is usual to read a head and want no more. A reset that comes with its request is not
        // that, however fast the answer was.
        let has_seen_answer = is_answered && id <= self.streams.last_of_earlier_reads;
        self.allowance.spend(if has_seen_answer { Waste::Frame } else { Waste::Stream })?;
        Ok(self.streams.remove(id).then_some(Event::Reset { stream: id }))
    }

    /// Priorities are checked, and then ignored (RFC 9113, 5.3.2).
    pub(super) fn on_priority<'a>(&mut self, frame: Frame<'a>, out: &mut Vec<u8>) -> Handled<'a> {
        let code = match frame.exactly::<5>() {
            Err(_) => ErrorCode::FrameSize,
            Ok(priority) if depends_on(&priority, frame.stream) => ErrorCode::Protocol,
            Ok(_) => return self.allowance.spend(Waste::Frame).map(|()| None),
        };
        if self.streams.get(frame.stream).is_some() {
            return self.refuse(frame.stream, code, out);
        }
        match self.streams.absent(frame.stream) {
            // No reset may be sent on an idle stream (RFC 9113, 6.4).
            Absent::Idle => Err(ConnectionError(code, "a PRIORITY frame is malformed")),
            Absent::Abandoned => self.ignore(frame.stream),
            Absent::Closed | Absent::Skipped => self.refuse(frame.stream, code, out),
        }
    }
}

fn depends_on(priority: &[u8], stream: StreamId) -> bool {
    priority.first_chunk().is_some_and(|parent| frame::number(*parent) == stream)
}
