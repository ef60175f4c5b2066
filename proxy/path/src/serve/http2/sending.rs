//! One response on its way out on a stream.

use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use http::StatusCode;
use offramp_cache::Span;
use offramp_cluster::protocol::streams::{Progress, Stage};
use offramp_http::http2::{ErrorCode, MAX_PAYLOAD, StreamId};
use offramp_http::{Delimiter, ResponseHead, Signature};
use offramp_transport::{Body, Reader};

use super::carrying::Carriage;
use super::{Answer, BATCH, Wire};
use crate::node::metrics::Served;
use crate::request::resume::Pause;
use crate::request::{Account, Exchange, Reply};

/// The most that one response sends in its turn.
const TURN: usize = 8 * MAX_PAYLOAD;

pub(super) struct Sending<'a> {
    pub stream: StreamId,
    /// `None` if another node answers for it.
    bill: Option<Bill<'a>>,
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
}

/// What a response is counted and logged by.
pub(super) struct Bill<'a> {
    exchange: Exchange<'a>,
    account: Account,
    status: StatusCode,
    span: Option<Box<Span>>,
    is_counted: bool,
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
    Ended,
    Paused,
}

impl Bill<'_> {
    fn count(&mut self) -> Signature<'_> {
        if !std::mem::replace(&mut self.is_counted, true) {
            return self.exchange.begin_reply(&self.account);
        }
        self.exchange.signature(&self.account)
    }
}

/// However a response ends, it is logged. A target's that has never begun is the entry's to log.
impl Drop for Sending<'_> {
    fn drop(&mut self) {
        if let Some(bill) = &mut self.bill
            && (bill.is_counted || self.sent > 0 || bill.account.served != Served::ForEntry)
        {
            bill.count();
            bill.exchange.log(&bill.account, bill.status, self.sent);
        }
    }
}

impl<'a> Sending<'a> {
    #[inline]
    pub fn new(stream: StreamId, bill: Option<Bill<'a>>, len: Option<u64>, body: Body) -> Self {
        Self {
            stream,
            bill,
            head: None,
            body: Reader::new(body),
            len,
            sent: 0,
            code: ErrorCode::Internal,
            blocked_at: None,
            carriage: None,
            may_pause: false,
        }
    }

    /// With its head beside it, unless the response has begun.
    #[inline]
    pub fn of(
        Answer { stream, exchange, reply }: Answer<'a>,
    ) -> (Self, Option<(ResponseHead, Delimiter)>) {
        let Reply { response, account, span } = reply;
        let (may_pause, is_resumed) = (span.is_some(), exchange.resumed.is_some());
        let delimiter = response.delimiter(exchange.request());
        let len = if delimiter == Delimiter::NoBody { Some(0) } else { response.body.length() };
        let (status, body) = (response.status(), exchange.paced(response.body));
        let bill = Bill { exchange, account, status, span, is_counted: false };
        let mut sending = Self::new(stream, Some(bill), len, body);
        sending.may_pause = may_pause;
        (sending, (!is_resumed).then_some((response.head, delimiter)))
    }

    /// For an entry's own response that has paused.
    pub fn into_rest(mut self) -> Option<(StreamId, Exchange<'a>)> {
        let Bill { mut exchange, account, status, span, .. } = self.bill.take()?;
        exchange.pause(Pause { account, status, span: *span?, sent: self.sent });
        Some((self.stream, exchange))
    }

    /// Whether it has begun, and this node has sent all that it will.
    pub fn has_paused(&mut self, cx: &mut Context<'_>) -> bool {
        self.may_pause
            && self.head.is_none()
            && self.left() > Some(0)
            && matches!(self.body.poll_next(cx, 0), Poll::Ready(None))
    }

    /// Counts the request, unless that has been done.
    #[inline]
    pub fn signature(&mut self) -> Option<Signature<'_>> {
        self.bill.as_mut().map(Bill::count)
    }

    pub fn is_hit(&self) -> bool {
        self.bill.as_ref().is_some_and(|bill| bill.account.served == Served::Hit)
    }

    pub fn left(&self) -> Option<u64> {
        self.len.map(|len| len.saturating_sub(self.sent))
    }

    /// The field block of a head that has not been sent.
    pub fn block(&mut self) -> Option<Bytes> {
        match self.head.as_deref()? {
            Head::Block(block) => Some(block.clone()),
            Head::Own(head, delimiter) => {
                let mut block = Vec::new();
                head.write_block(&mut block, *delimiter, self.bill.as_mut().map(Bill::count));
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
            Poll::Ready(_) if self.len == Some(self.sent) => return self.end(wire),
            Poll::Ready(Some(Ok(bytes))) if bytes.is_empty() => {
                self.blocked_at.get_or_insert(now);
                return if machine.is_sending(self.stream) { Step::Waiting } else { Step::Ended };
            }
            Poll::Ready(Some(Ok(bytes)))
                if self.len.is_none_or(|len| self.sent + bytes.len() as u64 <= len) =>
            {
                bytes
            }
            Poll::Ready(None) if self.len.is_none() => return self.end(wire),
            Poll::Ready(None) if self.may_pause => return Step::Paused,
            // Only a reset tells the client that the body is not whole.
            Poll::Ready(_) => {
                machine.reset(&mut batch.frames, self.stream, self.code);
                return Step::Ended;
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
                return Step::Ended;
            }
            batch.push(payload);
        }
        if ends_stream { Step::Ended } else { Step::Sent }
    }

    /// Ends the stream after a whole body.
    fn end(&self, Wire { machine, batch }: &mut Wire) -> Step {
        match &self.body.trailers {
            Some(trailers) => machine.send_trailers(&mut batch.frames, self.stream, trailers),
            None => drop(machine.send_data(&mut batch.frames, self.stream, 0, true)),
        }
        Step::Ended
    }

    pub fn progress(&self, stage: Stage) -> Progress {
        Progress { stream: self.stream, sent: self.sent, stage }
    }
}
