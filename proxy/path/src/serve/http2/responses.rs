//! The responses that one node has for a connection. They take turns, and one that has no window or
//! no bytes holds up no other. They wait here while the connection is elsewhere.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::task::Context;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::StatusCode;
use offramp_http::Fields;
use offramp_http::http2::{ErrorCode, StreamId};
use offramp_policy::FetchReason;
use offramp_session::{Cause, End, Progress, Stage};
use offramp_transport::{Body, Reader, Response};

use super::sending::{Head, Sending, Step};
use super::{Answer, BATCH, Wire};
use crate::request::Exchange;

#[derive(Default)]
pub struct Responses<'a> {
    pub(super) all: VecDeque<Sending<'a>>,
    has_heads: bool,
    /// Kept only at a target, for its entry.
    ended: Option<Vec<(StreamId, Progress)>>,
    /// At an entry, those whose rest is to be decided.
    pub(super) paused: Vec<(StreamId, Exchange<'a>)>,
    /// One has come that was fetched to spare the client a poor exit.
    pub(super) wants_gauge: bool,
}

impl<'a> Responses<'a> {
    /// They keep a list of those that have ended, for [`Self::take_ended`].
    pub fn reporting() -> Self {
        Self { ended: Some(Vec::new()), ..Self::default() }
    }

    pub fn take_ended(&mut self) -> Vec<(StreamId, Progress)> {
        self.ended.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty() && self.paused.is_empty()
    }

    /// Whether any may have yet to begin.
    pub fn has_heads(&self) -> bool {
        self.has_heads
    }

    /// Sends the head.
    pub fn begin(&mut self, Wire { machine, batch }: &mut Wire, answer: Answer<'a>) {
        self.wants_gauge |= answer.reply.account.reason == Some(FetchReason::PoorExit);
        let (mut sending, head) = Sending::of(answer);
        let Some((head, delimiter)) = head else { return self.all.push_back(sending) };
        let stream = sending.stream;
        if machine.send_head(&mut batch.frames, stream, &head, delimiter, sending.signature()) {
            self.all.push_back(sending);
        } else {
            let end = sending.end_with_stream();
            note_end(&mut self.ended, &mut sending, end);
        }
    }

    /// Keeps a response until its head can be sent.
    pub fn hold(&mut self, answer: Answer<'a>) {
        self.wants_gauge |= answer.reply.account.reason == Some(FetchReason::PoorExit);
        let (mut sending, head) = Sending::of(answer);
        sending.head = head.map(|(head, delimiter)| Box::new(Head::Own(head, delimiter)));
        self.has_heads = true;
        self.all.push_back(sending);
    }

    /// At a target: takes on a response of the entry's. `block` is its head, unless that has been sent.
    pub fn relay(&mut self, stream: StreamId, block: Option<Bytes>, body: Body) {
        let mut sending = Sending::new(stream, None, body.length(), body);
        self.has_heads |= block.is_some();
        sending.head = block.map(|block| Box::new(Head::Block(block)));
        self.all.push_back(sending);
    }

    /// At an entry: takes on the rest of a response that a target has begun.
    pub fn adopt(&mut self, stream: StreamId, exchange: Exchange<'a>, body: Body) {
        self.all.push_back(Sending::new(stream, Some(exchange), body.length(), body));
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
        self.end_some(|sending| {
            let block = sending.block()?;
            sending.head = None;
            let write = |out: &mut Vec<u8>| out.extend_from_slice(&block);
            let has_body = sending.len != Some(0);
            let goes_on =
                machine.send_block(&mut batch.frames, sending.stream, write, true, has_body);
            (!goes_on).then(|| sending.end_with_stream())
        });
    }

    /// Adds bodies to the batch until it is full, or each response waits. No head may be waiting.
    pub fn fill(&mut self, cx: &mut Context<'_>, wire: &mut Wire, now: Instant) {
        let mut waiting = 0;
        while waiting < self.all.len() && wire.batch.len() < BATCH {
            match self.all[0].step(cx, wire, now) {
                Step::Ended(End::Paused) => {
                    self.pause(0);
                    cx.waker().wake_by_ref();
                    continue;
                }
                Step::Ended(end) => {
                    note_end(&mut self.ended, &mut self.all[0], end);
                    self.all.pop_front();
                    continue;
                }
                Step::Sent => waiting = 0,
                Step::Waiting => waiting += 1,
            }
            self.all.rotate_left(1);
        }
    }

    pub(super) fn pause(&mut self, position: usize) {
        let Some(mut sending) = self.all.remove(position) else { return };
        match self.ended {
            Some(_) => note_end(&mut self.ended, &mut sending, End::Paused),
            None => self.paused.extend(sending.into_rest()),
        }
    }

    /// For a carried one, whose entry has no more for now.
    pub fn let_pause(&mut self, stream: StreamId) {
        self.all
            .iter_mut()
            .filter(|sending| sending.stream == stream)
            .for_each(|sending| sending.may_pause = true);
    }

    /// Ends those for which `end_of` says how.
    fn end_some(&mut self, mut end_of: impl FnMut(&mut Sending<'a>) -> Option<End>) {
        self.all.retain_mut(|sending| {
            end_of(sending).map(|end| note_end(&mut self.ended, sending, end)).is_none()
        });
    }

    pub fn end(&mut self, stream: StreamId, end: End) {
        self.end_some(|sending| (sending.stream == stream).then_some(end));
        self.paused.retain(|(other, _)| *other != stream);
    }

    /// For a connection that has ended, and has lost its last `undelivered` bytes. The responses have
    /// taken turns, so they share those.
    pub fn fail_all(&mut self, cause: Cause, mut undelivered: u64) {
        self.all.make_contiguous().sort_by_key(|sending| sending.sent);
        let mut sharers = self.all.len() as u64;
        self.end_some(|sending| {
            let share = sending.sent.min(undelivered / sharers);
            (sending.sent, undelivered, sharers) =
                (sending.sent - share, undelivered - share, sharers - 1);
            Some(End::Failed(cause))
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
        // Only trailers may be left, and a body of length 0 would not be read for them.
        let body =
            body.into_body(sending.left().filter(|left| *left > 0 || sending.head.is_some()));
        Some(match sending.head.take().map(|head| *head) {
            Some(Head::Own(head, _)) => Response::of(head, body),
            _ => Response::new(StatusCode::OK, Fields::default(), body),
        })
    }

    /// How far each has come that has begun.
    pub fn progress(&mut self, cx: &mut Context<'_>) -> Vec<(StreamId, Progress)> {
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
        self.end_some(|sending| {
            let has_stalled = sending.blocked_at.is_some_and(|since| since.elapsed() >= patience);
            if has_stalled {
                machine.reset(&mut batch.frames, sending.stream, ErrorCode::Cancel);
            }
            has_stalled.then_some(End::Failed(Cause::ClientStalled))
        });
    }

    pub fn rest(&mut self) {
        self.all.shrink_to_fit();
    }
}

#[inline]
fn note_end(ended: &mut Option<Vec<(StreamId, Progress)>>, sending: &mut Sending<'_>, end: End) {
    sending.end = Some(end);
    ended.iter_mut().for_each(|ended| ended.push(sending.progress(Stage::Ended(end))));
}
