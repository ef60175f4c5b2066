//! One response on its way out on a stream.

use std::io::ErrorKind;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use offramp_cache::Span;
use offramp_http::http2::{ErrorCode, MAX_PAYLOAD, StreamId};
use offramp_http::{CacheStatus, Delimiter, ResponseHead, Signature};
use offramp_session::{Cause, End, Progress, Stage};
use offramp_transport::{Body, Reader};

use super::carrying::Carriage;
use super::{Answer, BATCH, Wire};
use crate::node::metrics::Served;
use crate::request::{Exchange, Reply};

/// The most that one response sends in its turn.
const TURN: usize = 8 * MAX_PAYLOAD;

pub(super) struct Sending<'a> {
    pub stream: StreamId,
    /// `None` if another node records it.
    exchange: Option<Exchange<'a>>,
    /// What this node says of it in its head.
    status: CacheStatus,
    pub is_hit: bool,
    span: Option<Box<Span>>,
    /// `None` once it has been sent.
    pub head: Option<Box<Head>>,
    pub body: Reader,
    pub len: Option<u64>,
    pub sent: u64,
    /// What the stream is reset with if the body fails.
    pub code: ErrorCode,
    /// Since when the client has had no room for it.
    pub blocked_at: Option<Instant>,
    /// Only while the connection is elsewhere.
    pub carriage: Option<Box<Carriage>>,
    /// Its body may end early, and leave the stream open.
    pub may_pause: bool,
    /// `None` while it is under way, or if its connection ends first.
    pub end: Option<End>,
}

pub(super) enum Head {
    Own(ResponseHead, Delimiter),
    /// As the entry has encoded it.
    Block(Bytes),
}

#[derive(PartialEq, Eq)]
pub(super) enum Step {
    Sent,
    Waiting,
    Ended(End),
}

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        self.exchange.iter().for_each(|exchange| exchange.note_part(self.sent, self.end));
    }
}

impl<'a> Sending<'a> {
    #[inline]
    pub fn new(
        stream: StreamId,
        exchange: Option<Exchange<'a>>,
        len: Option<u64>,
        body: Body,
    ) -> Self {
        Self {
            stream,
            exchange,
            status: CacheStatus::default(),
            is_hit: false,
            span: None,
            head: None,
            body: Reader::new(body),
            len,
            sent: 0,
            code: ErrorCode::Internal,
            blocked_at: None,
            carriage: None,
            may_pause: false,
            end: None,
        }
    }

    /// With its head beside it, unless the response has begun.
    #[inline]
    pub fn of(
        Answer { stream, exchange, reply }: Answer<'a>,
    ) -> (Self, Option<(ResponseHead, Delimiter)>) {
        let Reply { response, account, span } = reply;
        if !exchange.goes_on_with(&response) {
            let body = Body::failed(ErrorKind::UnexpectedEof.into());
            return (Self::new(stream, Some(exchange), None, body), None);
        }
        exchange.note_head(account, response.status());
        let is_resumed = exchange.resumed.is_some();
        let delimiter = response.delimiter(exchange.request());
        let len = if delimiter == Delimiter::NoBody { Some(0) } else { response.body.length() };
        let body = exchange.paced(response.body);
        let mut sending = Self::new(stream, Some(exchange), len, body);
        (sending.status, sending.is_hit) = (account.status, account.served == Served::Hit);
        (sending.may_pause, sending.span) = (span.is_some(), span);
        (sending, (!is_resumed).then_some((response.head, delimiter)))
    }

    /// For an entry's own response that has paused.
    pub fn into_rest(mut self) -> Option<(StreamId, Exchange<'a>)> {
        let (span, mut exchange) = (self.span.take()?, self.exchange.take()?);
        exchange.note_part(self.sent, Some(End::Paused));
        exchange.resume_after(&span, self.sent);
        Some((self.stream, exchange))
    }

    /// Whether it has begun, and this node has sent all that it will.
    pub fn has_paused(&mut self, cx: &mut Context<'_>) -> bool {
        self.may_pause
            && self.head.is_none()
            && self.left() > Some(0)
            && matches!(self.body.poll_next(cx, 0), Poll::Ready(None))
    }

    /// For its head, which is about to be sent.
    #[inline]
    pub fn signature(&self) -> Option<Signature<'_>> {
        self.exchange.as_ref().map(|exchange| exchange.begin_reply(&self.status))
    }

    /// How it has ended if its stream takes no more: whole if no body was to follow the head.
    pub fn end_with_stream(&self) -> End {
        if self.len == Some(0) { End::Complete } else { End::Failed(Cause::ClientLeft) }
    }

    pub fn left(&self) -> Option<u64> {
        self.len.map(|len| len.saturating_sub(self.sent))
    }

    /// The field block of a head that has not been sent.
    pub fn block(&self) -> Option<Bytes> {
        match self.head.as_deref()? {
            Head::Block(block) => Some(block.clone()),
            Head::Own(head, delimiter) => {
                let mut block = Vec::new();
                head.write_block(&mut block, *delimiter, self.signature());
                Some(block.into())
            }
        }
    }

    /// Whether its source has yet to give its next bytes, or its end.
    pub fn is_starved(&mut self, cx: &mut Context<'_>) -> bool {
        self.body.poll_next(cx, 0).is_pending()
    }

    pub fn step(&mut self, cx: &mut Context<'_>, wire: &mut Wire, now: Instant) -> Step {
        let Wire { machine, batch } = wire;
        let room = BATCH.saturating_sub(batch.len()).next_multiple_of(MAX_PAYLOAD);
        let most = machine.capacity(self.stream).min(room).min(TURN);
        let mut bytes = match self.body.poll_next(cx, most) {
            Poll::Pending => return Step::Waiting,
            Poll::Ready(_) if self.len == Some(self.sent) => return self.finish(wire),
            Poll::Ready(Some(Ok(bytes))) if bytes.is_empty() => {
                self.blocked_at.get_or_insert(now);
                return if machine.is_sending(self.stream) {
                    Step::Waiting
                } else {
                    Step::Ended(self.end_with_stream())
                };
            }
            Poll::Ready(Some(Ok(bytes)))
                if self.len.is_none_or(|len| self.sent + bytes.len() as u64 <= len) =>
            {
                bytes
            }
            Poll::Ready(None) if self.len.is_none() => return self.finish(wire),
            Poll::Ready(None) if self.may_pause => return Step::Ended(End::Paused),
            // Only a reset tells the client that the body is not whole.
            Poll::Ready(_) => {
                machine.reset(&mut batch.frames, self.stream, self.code);
                return Step::Ended(End::Failed(Cause::SourceFailed));
            }
        };
        self.blocked_at = None;
        // Trailers may follow a stated length (RFC 9113, 8.1). So the last bytes end the stream only
        // if their source has ended without any.
        let ends_stream = self.len == Some(self.sent + bytes.len() as u64)
            && !self.is_starved(cx)
            && self.body.trailers.is_none();
        while !bytes.is_empty() {
            let payload = bytes.split_to(bytes.len().min(MAX_PAYLOAD));
            self.sent += payload.len() as u64;
            let is_last = ends_stream && bytes.is_empty();
            if !machine.send_data(&mut batch.frames, self.stream, payload.len(), is_last) {
                return Step::Ended(self.end_with_stream());
            }
            batch.push(payload);
        }
        if ends_stream { Step::Ended(End::Complete) } else { Step::Sent }
    }

    /// Ends the stream after a whole body.
    fn finish(&self, Wire { machine, batch }: &mut Wire) -> Step {
        match &self.body.trailers {
            Some(trailers) => machine.send_trailers(&mut batch.frames, self.stream, trailers),
            None => drop(machine.send_data(&mut batch.frames, self.stream, 0, true)),
        }
        Step::Ended(End::Complete)
    }

    pub fn progress(&self, stage: Stage) -> (StreamId, Progress) {
        (self.stream, Progress { sent: self.sent, stage })
    }
}
