//! What the server says of its own accord: responses, room for uploads, resets and the close.
//! On a stream that has gone, each of these does nothing.

use super::frame::{self, HEADER_LEN, MAX_31_BITS, MAX_PAYLOAD};
use super::streams::Stream;
use super::{
    Connection, ConnectionError, ErrorCode, FIRST_WINDOW, Phase, StreamId, TINY_WINDOW, TheirTable,
    WIDE_UPLOADS, WIDE_WINDOW,
};
use crate::{Delimiter, Fields, ResponseHead, Signature};

/// The payload of the PING that follows a first GOAWAY.
pub(super) const LAST_CALL: [u8; 8] = *b"lastcall";
/// Sets the size of the client's table to 0 (RFC 7541, 6.3).
const NO_TABLE: u8 = 0x20;

impl Connection {
    #[inline]
    fn sending(&self, stream: StreamId) -> Option<&Stream> {
        self.streams.get(stream).filter(|stream| stream.is_sending && self.phase != Phase::Failed)
    }

    /// Whether this stream's response has yet to end.
    pub fn is_sending(&self, stream: StreamId) -> bool {
        self.sending(stream).is_some()
    }

    pub fn open(&self) -> impl Iterator<Item = StreamId> {
        self.streams.open.iter().map(|stream| stream.id)
    }

    /// Whether the client has room for more of this response, the connection's window aside.
    pub fn has_window(&self, stream: StreamId) -> bool {
        self.sending(stream).is_some_and(|stream| stream.send_window > 0)
    }

    /// The streams whose responses have yet to end, and have no window.
    pub fn blocked(&self) -> impl Iterator<Item = StreamId> {
        self.open().filter(|stream| self.is_sending(*stream) && !self.has_window(*stream))
    }

    /// Whether the connection's window is used up.
    pub fn is_choked(&self) -> bool {
        self.send_window == 0
    }

    fn end(&mut self, id: StreamId) {
        if let Some(stream) = self.streams.get_mut(id) {
            stream.is_sending = false;
        }
        self.streams.close_if_ended(id);
        self.allowance.earn_by_response();
    }

    /// Returns whether a body must follow. None does after an interim response, but another head.
    /// A head that comes after the final one is dropped.
    pub fn send_head(
        &mut self,
        out: &mut Vec<u8>,
        stream: StreamId,
        head: &ResponseHead,
        delimiter: Delimiter,
        signature: Option<Signature<'_>>,
    ) -> bool {
        let write = |out: &mut Vec<u8>| head.write_block(out, delimiter, signature);
        let has_body = !matches!(delimiter, Delimiter::NoBody | Delimiter::Length(0));
        self.send_block(out, stream, write, !head.status.is_informational(), has_body)
    }

    /// The same, for a head that `write` appends as [`ResponseHead::write_block`] has made it.
    #[inline]
    pub fn send_block(
        &mut self,
        out: &mut Vec<u8>,
        stream: StreamId,
        write: impl FnOnce(&mut Vec<u8>),
        is_final: bool,
        has_body: bool,
    ) -> bool {
        if self.sending(stream).is_none_or(|stream| stream.is_answered) {
            return false;
        }
        let is_last = is_final && !has_body;
        self.frame_block(out, stream, write, is_last);
        if let Some(stream) = self.streams.get_mut(stream) {
            stream.is_answered = is_final;
        }
        is_final && !is_last
    }

    /// Ends a response whose body has been sent.
    pub fn send_trailers(&mut self, out: &mut Vec<u8>, stream: StreamId, trailers: &Fields) {
        if self.sending(stream).is_some_and(|stream| stream.is_answered) {
            self.frame_block(out, stream, |out| trailers.write_block(out), true);
        }
    }

    #[inline]
    fn frame_block(
        &mut self,
        out: &mut Vec<u8>,
        stream: StreamId,
        write: impl FnOnce(&mut Vec<u8>),
        is_last: bool,
    ) {
        let start = out.len();
        out.extend_from_slice(&[0; HEADER_LEN]);
        if self.their_table == TheirTable::Shrinking {
            self.their_table = TheirTable::Zero;
            out.push(NO_TABLE);
        }
        write(out);

        let rest = out.split_off(out.len().min(start + HEADER_LEN + MAX_PAYLOAD));
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        let flags = flag(frame::END_STREAM, is_last) | flag(frame::END_HEADERS, rest.is_empty());
        let header = frame::header(frame::HEADERS, flags, stream, out.len() - start - HEADER_LEN);
        out[start..start + HEADER_LEN].copy_from_slice(&header);
        let mut fragments = rest.chunks(MAX_PAYLOAD);
        while let Some(fragment) = fragments.next() {
            let flags = flag(frame::END_HEADERS, fragments.len() == 0);
            frame::write(out, frame::CONTINUATION, flags, stream, fragment);
        }
        if is_last {
            self.end(stream);
        }
    }

    /// How many bytes of its body the client has room for.
    #[inline]
    pub fn capacity(&self, stream: StreamId) -> usize {
        let window = self.sending(stream).map_or(0, |stream| stream.send_window);
        window.clamp(0, self.send_window.into()) as usize
    }

    /// Appends the header of a DATA frame, after which the caller must put `len` bytes. They may be
    /// no more than the [capacity](Self::capacity) or [`MAX_PAYLOAD`]. False if the stream has gone.
    #[inline]
    pub fn send_data(
        &mut self,
        out: &mut Vec<u8>,
        id: StreamId,
        len: usize,
        is_last: bool,
    ) -> bool {
        if self.sending(id).is_none() {
            return false;
        }
        let capacity = self.capacity(id);
        debug_assert!(len <= capacity.min(MAX_PAYLOAD));
        // A client may answer each frame with pings and updates, unless its own windows make it tiny.
        if len >= TINY_WINDOW || len < capacity {
            self.allowance.expect_updates(len);
            self.allowance.earn_frames(2);
        }
        self.send_window -= len as u32;
        if let Some(stream) = self.streams.get_mut(id) {
            stream.send_window -= len as i64;
        }
        let flags = if is_last { frame::END_STREAM } else { 0 };
        out.extend_from_slice(&frame::header(frame::DATA, flags, id, len));
        if is_last {
            self.end(id);
        }
        true
    }

    /// `len` bytes of a request's body have been passed on, so the client may send as many more.
    pub fn release(&mut self, out: &mut Vec<u8>, id: StreamId, len: usize) {
        if len == 0 || self.phase == Phase::Failed {
            return;
        }
        let Some(stream) = self.streams.get_mut(id) else { return };
        let len = len.min(stream.held as usize) as u32;
        stream.held -= len;
        let Some(upload) = &mut stream.upload else { return };
        upload.released += len;
        if upload.released < FIRST_WINDOW / 4 {
            return;
        }
        let may_widen = self.streams.wide_uploads() < WIDE_UPLOADS;
        let Some(Stream { upload: Some(upload), is_wide, .. }) = self.streams.get_mut(id) else {
            return;
        };
        let mut increment = std::mem::take(&mut upload.released);
        if may_widen && !*is_wide {
            *is_wide = true;
            increment += WIDE_WINDOW - FIRST_WINDOW;
        }
        upload.window += increment;
        frame::write_window_update(out, id, increment);
    }

    /// With [`ErrorCode::NoError`] after a whole response, it asks for no more of the request.
    pub fn reset(&mut self, out: &mut Vec<u8>, stream: StreamId, code: ErrorCode) {
        if self.streams.get(stream).is_some() && self.phase != Phase::Failed {
            self.abandon(out, stream, code);
        }
    }

    /// Returns whether the stream was open.
    pub(super) fn abandon(&mut self, out: &mut Vec<u8>, stream: StreamId, code: ErrorCode) -> bool {
        frame::write(out, frame::RST_STREAM, 0, stream, &(code as u32).to_be_bytes());
        if let Some(Stream { upload: Some(upload), .. }) = self.streams.get(stream) {
            self.allowance.expect_stray_bytes(upload.window);
        }
        self.streams.abandon(stream)
    }

    /// Draws an answer from the client.
    pub fn ping(&mut self, out: &mut Vec<u8>) {
        self.allowance.earn_frames(1);
        frame::write(out, frame::PING, 0, 0, &[0; 8]);
    }

    /// Asks for no new streams, and still serves those that are on their way (RFC 9113, 6.8).
    pub fn begin_closing(&mut self, out: &mut Vec<u8>) {
        if !self.is_closing && self.streams.last_served.is_none() {
            self.is_closing = true;
            frame::write_goaway(out, MAX_31_BITS, ErrorCode::NoError, "");
            frame::write(out, frame::PING, 0, 0, &LAST_CALL);
        }
    }

    /// Serves no stream beyond those that have come.
    pub fn go_away(&mut self, out: &mut Vec<u8>) {
        if self.streams.last_served.is_none() {
            self.streams.last_served = Some(self.streams.last);
            frame::write_goaway(out, self.streams.last, ErrorCode::NoError, "");
        }
    }

    pub(super) fn fail(&mut self, out: &mut Vec<u8>, ConnectionError(code, why): ConnectionError) {
        self.phase = Phase::Failed;
        let last = *self.streams.last_served.get_or_insert(self.streams.last);
        frame::write_goaway(out, last, code, why);
    }
}
