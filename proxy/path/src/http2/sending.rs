//! The responses that one node has for a connection. They take turns, and one that has no window or
//! no bytes holds up no other. They wait here while the connection is elsewhere.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::StatusCode;
use offramp_cluster::protocol::streams::{Progress, Stage};
use offramp_http::http2::{ErrorCode, MAX_PAYLOAD, StreamId};
use offramp_http::{Delimiter, Fields, ResponseHead, Signature};
use offramp_transport::{Body, Reader, Response};

use super::carrying::Carriage;
use super::{Answer, BATCH, Wire};
use crate::exchange::{Account, Exchange, Reply};
use crate::metrics::Served;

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
}

/// What a response is counted and logged by.
struct Bill<'a> {
    exchange: Exchange<'a>,
    account: Account,
    status: StatusCode,
    is_counted: bool,
}

pub(super) enum Head {
    Own(ResponseHead, Delimiter),
    /// As the entry has encoded it.
    Block(Bytes),
}

#[derive(PartialEq, Eq)]
enum Step {
    Sent,
    Waiting,
    Ended,
}

impl Bill<'_> {
    fn count(&mut self) -> Signature<'_> {
        if !std::mem::replace(&mut self.is_counted, true) {
            return self.exchange.begin_reply(&self.account);
        }
        Signature { node: &self.exchange.node().name, status: &self.account.status }
    }
}

/// However a response ends, it is logged. A target's that has never begun is the entry's to log.
impl Drop for Sending<'_> {
    fn drop(&mut self) {
        if let Some(bill) = &mut self.bill
            && (bill.is_counted || bill.account.served != Served::ForEntry)
        {
            bill.count();
            bill.exchange.log(&bill.account, bill.status, self.sent);
        }
    }
}

impl<'a> Sending<'a> {
    #[inline]
    fn new(stream: StreamId, bill: Option<Bill<'a>>, len: Option<u64>, body: Body) -> Self {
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
        }
    }

    /// With its head beside it.
    #[inline]
    fn of(Answer { stream, exchange, reply }: Answer<'a>) -> (Self, ResponseHead, Delimiter) {
        let Reply { response, account } = reply;
        let delimiter = response.delimiter(exchange.request());
        let bill = Bill { exchange, account, status: response.status(), is_counted: false };
        let len = if delimiter == Delimiter::NoBody { Some(0) } else { response.body.length() };
        (Self::new(stream, Some(bill), len, response.body), response.head, delimiter)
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

    fn step(
        &mut self,
        cx: &mut Context<'_>,
        Wire { machine, batch }: &mut Wire,
        now: Instant,
    ) -> Step {
        let room = BATCH.saturating_sub(batch.len()).next_multiple_of(MAX_PAYLOAD);
        let most = machine.capacity(self.stream).min(room).min(TURN);
        let mut bytes = match self.body.poll_next(cx, most) {
            Poll::Pending => return Step::Waiting,
            Poll::Ready(Some(Ok(bytes))) if bytes.is_empty() => {
                self.blocked_at.get_or_insert(now);
                return if machine.is_sending(self.stream) { Step::Waiting } else { Step::Ended };
            }
            Poll::Ready(Some(Ok(bytes)))
                if self.len.is_none_or(|len| self.sent + bytes.len() as u64 <= len) =>
            {
                bytes
            }
            Poll::Ready(None) if self.len.is_none() => {
                machine.send_data(&mut batch.frames, self.stream, 0, true);
                return Step::Ended;
            }
            // Only a reset tells the client that the body is not whole.
            Poll::Ready(_) => {
                machine.reset(&mut batch.frames, self.stream, self.code);
                return Step::Ended;
            }
        };
        self.blocked_at = None;
        while !bytes.is_empty() {
            let payload = bytes.split_to(bytes.len().min(MAX_PAYLOAD));
            self.sent += payload.len() as u64;
            if !machine.send_data(
                &mut batch.frames,
                self.stream,
                payload.len(),
                self.len == Some(self.sent),
            ) {
                return Step::Ended;
            }
            batch.push(payload);
        }
        if self.len == Some(self.sent) { Step::Ended } else { Step::Sent }
    }

    fn progress(&self, stage: Stage) -> Progress {
        Progress { stream: self.stream, sent: self.sent, stage }
    }
}

#[derive(Default)]
pub struct Responses<'a> {
    pub(super) all: VecDeque<Sending<'a>>,
    has_heads: bool,
    /// Kept only at a target, for its entry.
    ended: Option<Vec<Progress>>,
}

impl<'a> Responses<'a> {
    /// They keep a list of those that have ended, for [`Self::take_ended`].
    pub fn reporting() -> Self {
        Self { ended: Some(Vec::new()), ..Self::default() }
    }

    pub fn take_ended(&mut self) -> Vec<Progress> {
        self.ended.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether any may have yet to begin.
    pub fn has_heads(&self) -> bool {
        self.has_heads
    }

    /// Counts the request, and sends the head.
    pub fn begin(&mut self, Wire { machine, batch }: &mut Wire, answer: Answer<'a>) {
        let (mut sending, head, delimiter) = Sending::of(answer);
        let signature = sending.bill.as_mut().map(Bill::count);
        if machine.send_head(&mut batch.frames, sending.stream, &head, delimiter, signature) {
            self.all.push_back(sending);
        } else {
            self.note_end(&sending);
        }
    }

    /// Keeps a response until its head can be sent.
    pub fn hold(&mut self, answer: Answer<'a>) {
        let (mut sending, head, delimiter) = Sending::of(answer);
        sending.head = Some(Box::new(Head::Own(head, delimiter)));
        self.has_heads = true;
        self.all.push_back(sending);
    }

    /// Takes on a response that another node answers for. `block` is its head, unless that has been sent.
    pub fn adopt(&mut self, stream: StreamId, block: Option<Bytes>, body: Body) {
        let mut sending = Sending::new(stream, None, body.length(), body);
        self.has_heads |= block.is_some();
        sending.head = block.map(|block| Box::new(Head::Block(block)));
        self.all.push_back(sending);
    }

    /// Has a stream reset, wherever the connection is.
    pub fn abort(&mut self, stream: StreamId, code: ErrorCode) {
        let mut sending = Sending::new(stream, None, None, Body::failed(ErrorKind::Other.into()));
        sending.code = code;
        self.all.push_back(sending);
    }

    #[inline]
    pub fn send_heads(&mut self, Wire { machine, batch }: &mut Wire) {
        if !std::mem::take(&mut self.has_heads) {
            return;
        }
        self.end_unless(|sending| {
            let Some(block) = sending.block() else { return true };
            sending.head = None;
            let write = |out: &mut Vec<u8>| out.extend_from_slice(&block);
            machine.send_block(
                &mut batch.frames,
                sending.stream,
                write,
                true,
                sending.len != Some(0),
            )
        });
    }

    /// Adds bodies to the batch until it is full, or each response waits. No head may be waiting.
    pub fn fill(&mut self, cx: &mut Context<'_>, wire: &mut Wire, now: Instant) {
        let mut waiting = 0;
        while waiting < self.all.len() && wire.batch.len() < BATCH {
            match self.all[0].step(cx, wire, now) {
                Step::Ended => {
                    if let Some(ended) = &mut self.ended {
                        ended.push(self.all[0].progress(Stage::Ended));
                    }
                    self.all.pop_front();
                    continue;
                }
                Step::Sent => waiting = 0,
                Step::Waiting => waiting += 1,
            }
            self.all.rotate_left(1);
        }
    }

    fn note_end(&mut self, sending: &Sending<'_>) {
        if let Some(ended) = &mut self.ended {
            ended.push(sending.progress(Stage::Ended));
        }
    }

    fn end_unless(&mut self, mut goes_on: impl FnMut(&mut Sending<'a>) -> bool) {
        self.all.retain_mut(|sending| {
            let goes_on = goes_on(sending);
            if let Some(ended) = self.ended.as_mut().filter(|_| !goes_on) {
                ended.push(sending.progress(Stage::Ended));
            }
            goes_on
        });
    }

    /// It is not listed as ended.
    pub fn cut(&mut self, stream: StreamId) {
        self.all.retain(|sending| sending.stream != stream);
    }

    /// Gives up what has not been sent of a response. One that has begun has no fields.
    pub fn surrender(&mut self, stream: StreamId) -> Option<Response> {
        let position = self.all.iter().position(|sending| sending.stream == stream)?;
        let mut sending = self.all.remove(position)?;
        let body = std::mem::replace(&mut sending.body, Reader::new(Body::EMPTY));
        let body = body.into_body(sending.left());
        Some(match sending.head.take().map(|head| *head) {
            Some(Head::Own(head, _)) => Response::of(head, body),
            _ => Response::new(StatusCode::OK, Fields::default(), body),
        })
    }

    /// How far each has come that has begun.
    pub fn progress(&mut self, cx: &mut Context<'_>) -> Vec<Progress> {
        let begun = self.all.iter_mut().filter(|sending| sending.head.is_none());
        begun
            .map(|sending| {
                let stage = if sending.is_starved(cx) { Stage::Starved } else { Stage::Sending };
                sending.progress(stage)
            })
            .collect()
    }

    /// How much has been sent of one.
    pub fn sent(&self, stream: StreamId) -> Option<u64> {
        self.all.iter().find(|sending| sending.stream == stream).map(|sending| sending.sent)
    }

    pub fn is_starved(&mut self, cx: &mut Context<'_>, stream: StreamId) -> bool {
        self.all.iter_mut().any(|sending| sending.stream == stream && sending.is_starved(cx))
    }

    /// The bytes that are known to be left, of those that the client has room for.
    pub fn left(&self, wire: &Wire) -> u64 {
        let open = self.all.iter().filter(|sending| wire.machine.has_window(sending.stream));
        open.filter_map(Sending::left).fold(0, u64::saturating_add)
    }

    /// Resets the streams for which the client has had no room for `patience`.
    pub fn check(&mut self, Wire { machine, batch }: &mut Wire, patience: Duration) {
        self.end_unless(|sending| {
            let has_stalled = sending.blocked_at.is_some_and(|since| since.elapsed() >= patience);
            if has_stalled {
                machine.reset(&mut batch.frames, sending.stream, ErrorCode::Cancel);
            }
            !has_stalled
        });
    }

    pub fn rest(&mut self) {
        self.all.shrink_to_fit();
    }
}
