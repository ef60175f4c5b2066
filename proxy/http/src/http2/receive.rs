//! Takes the client's frames in, and handles those that are about the whole connection.

use std::time::Instant;

use super::allowance::Waste;
use super::frame::{self, Frame, MAX_31_BITS, MAX_PAYLOAD, PREFACE};
use super::send::LAST_CALL;
use super::{Connection, ConnectionError, ErrorCode, Event, Phase, TheirTable, hpack};

/// In one frame. No client has a reason for more.
const MAX_SETTINGS: usize = 32;

pub(super) type Handled<'a> = Result<Option<Event<'a>>, ConnectionError>;

pub(super) const fn violation(what: &'static str) -> ConnectionError {
    ConnectionError(ErrorCode::Protocol, what)
}

const OVERFLOW: ConnectionError = ConnectionError(ErrorCode::FlowControl, "a window is too large");

impl Connection {
    /// Takes frames off the front of `input` until one gives an event, or no whole one is left.
    /// `now` is when the input was read, so it is the same for all the calls that one read takes.
    /// After an error `out` ends with a GOAWAY, and only the close is left.
    pub fn handle<'a>(
        &mut self,
        input: &mut &'a [u8],
        out: &mut Vec<u8>,
        now: Instant,
    ) -> Handled<'a> {
        if self.phase == Phase::Failed {
            *input = &[];
            return Ok(None);
        }
        self.advance(now);
        self.next_event(input, out).inspect_err(|error| self.fail(out, *error))
    }

    fn next_event<'a>(&mut self, input: &mut &'a [u8], out: &mut Vec<u8>) -> Handled<'a> {
        if self.phase == Phase::Preface {
            match input.strip_prefix(PREFACE) {
                Some(rest) => (*input, self.phase) = (rest, Phase::FirstSettings),
                None if PREFACE.starts_with(input) => return Ok(None),
                None => return Err(violation("this is not HTTP/2")),
            }
        }
        while let Some(frame) = Frame::take(input)? {
            if let Some(event) = self.on_frame(frame, out)? {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    fn on_frame<'a>(&mut self, frame: Frame<'a>, out: &mut Vec<u8>) -> Handled<'a> {
        if self.phase == Phase::FirstSettings {
            if frame.kind != frame::SETTINGS || frame.has(frame::ACK) {
                return Err(violation("the preface has no SETTINGS"));
            }
            self.phase = Phase::Open;
        }
        if let Some(block) = self.block.take() {
            return self.on_continuation(block, frame, out);
        }
        match (frame.kind, frame.stream) {
            (frame::HEADERS, 1..) => return self.on_headers(frame, out),
            (frame::DATA, 1..) => return self.on_data(frame, out),
            (frame::WINDOW_UPDATE, 1..) => return self.on_stream_window(frame, out),
            (frame::RST_STREAM, 1..) => return self.on_reset(frame),
            (frame::PRIORITY, 1..) => return self.on_priority(frame, out),
            (frame::WINDOW_UPDATE, 0) => self.on_window(frame)?,
            (frame::SETTINGS, 0) => self.on_settings(frame, out)?,
            (frame::PING, 0) => self.on_ping(frame, out)?,
            (frame::GOAWAY, 0) => self.on_goaway(frame)?,
            (frame::PUSH_PROMISE, _) => return Err(violation("a client cannot push")),
            (frame::CONTINUATION, _) => return Err(violation("no field block is under way")),
            (..frame::CONTINUATION, _) => return Err(violation("a frame is on the wrong stream")),
            // RFC 9113, 5.5.
            _ => self.allowance.spend(Waste::Frame)?,
        }
        Ok(None)
    }

    fn on_window(&mut self, frame: Frame<'_>) -> Result<(), ConnectionError> {
        let increment = frame::number(frame.exactly()?);
        if increment == 0 {
            return Err(violation("a window grows by nothing"));
        }
        self.allowance.spend_update()?;
        self.send_window += increment;
        if self.send_window > MAX_31_BITS { Err(OVERFLOW) } else { Ok(()) }
    }

    fn on_settings(&mut self, frame: Frame<'_>, out: &mut Vec<u8>) -> Result<(), ConnectionError> {
        self.allowance.spend(Waste::Frame)?;
        if frame.has(frame::ACK) {
            return frame.exactly::<0>().map(drop);
        }
        let (settings, []) = frame.payload.as_chunks::<6>() else {
            return Err(ConnectionError(ErrorCode::FrameSize, "a setting is cut"));
        };
        if settings.len() > MAX_SETTINGS {
            return Err(frame::excess("too many settings"));
        }
        for &[high, low, value @ ..] in settings {
            self.apply(u16::from_be_bytes([high, low]), u32::from_be_bytes(value))?;
        }
        frame::write(out, frame::SETTINGS, frame::ACK, 0, &[]);
        Ok(())
    }

    /// RFC 9113, 6.5.2.
    fn apply(&mut self, key: u16, value: u32) -> Result<(), ConnectionError> {
        match key {
            frame::HEADER_TABLE_SIZE if value as usize >= hpack::MAX_SIZE => {}
            frame::HEADER_TABLE_SIZE if self.their_table == TheirTable::Default => {
                self.their_table = TheirTable::Shrinking;
            }
            frame::ENABLE_PUSH if value > 1 => return Err(violation("ENABLE_PUSH is not 0 or 1")),
            frame::MAX_FRAME_SIZE if !(MAX_PAYLOAD..1 << 24).contains(&(value as usize)) => {
                return Err(violation("MAX_FRAME_SIZE is out of range"));
            }
            frame::INITIAL_WINDOW_SIZE if value > MAX_31_BITS => return Err(OVERFLOW),
            frame::INITIAL_WINDOW_SIZE => {
                let growth = i64::from(value) - i64::from(self.first_send_window);
                self.first_send_window = value;
                for stream in &mut self.streams.open {
                    stream.send_window += growth;
                    if stream.send_window > MAX_31_BITS.into() {
                        return Err(OVERFLOW);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn on_ping(&mut self, frame: Frame<'_>, out: &mut Vec<u8>) -> Result<(), ConnectionError> {
        let payload: [u8; 8] = frame.exactly()?;
        self.allowance.spend(Waste::Frame)?;
        if !frame.has(frame::ACK) {
            frame::write(out, frame::PING, frame::ACK, 0, &payload);
        } else if self.is_closing && payload == LAST_CALL {
            self.go_away(out);
        }
        Ok(())
    }

    fn on_goaway(&mut self, frame: Frame<'_>) -> Result<(), ConnectionError> {
        if frame.payload.len() < 8 {
            return Err(ConnectionError(ErrorCode::FrameSize, "a GOAWAY is cut"));
        }
        self.is_client_leaving = true;
        self.allowance.spend(Waste::Frame)
    }
}
