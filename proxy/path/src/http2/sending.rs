//! The responses of one connection whose bodies are under way. They take turns, and one that has no
//! window or no bytes holds up no other.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use http::StatusCode;
use offramp_http::http2::{ErrorCode, MAX_PAYLOAD, StreamId};
use offramp_transport::Reader;

use super::answers::Answer;
use super::{BATCH, Wire};
use crate::exchange::{Account, Exchange, Reply};

/// The most that one response sends in its turn.
const TURN: usize = 8 * MAX_PAYLOAD;

struct Sending<'a> {
    stream: StreamId,
    exchange: Exchange<'a>,
    account: Account,
    status: StatusCode,
    body: Reader,
    len: Option<u64>,
    sent: u64,
    /// Since when the client has had no room for it.
    blocked_at: Option<Instant>,
}

#[derive(PartialEq, Eq)]
enum Step {
    Sent,
    Waiting,
    Ended,
}

/// However a response ends, it is logged.
impl Drop for Sending<'_> {
    fn drop(&mut self) {
        self.exchange.log(&self.account, self.status, self.sent);
    }
}

impl Sending<'_> {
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
                return Step::Waiting;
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
                machine.reset(&mut batch.frames, self.stream, ErrorCode::Internal);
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
}

#[derive(Default)]
pub struct Responses<'a>(VecDeque<Sending<'a>>);

impl<'a> Responses<'a> {
    /// Counts the request, and sends the head.
    pub fn begin(&mut self, wire: &mut Wire, Answer { stream, exchange, reply }: Answer<'a>) {
        let Reply { response, account } = reply;
        let (status, delimiter) = (response.status(), response.delimiter(exchange.request()));
        let signature = Some(exchange.begin_reply(&account));
        if !wire.machine.send_head(
            &mut wire.batch.frames,
            stream,
            &response.head,
            delimiter,
            signature,
        ) {
            return exchange.log(&account, status, 0);
        }
        let (len, body) = (response.body.length(), Reader::new(response.body));
        self.0.push_back(Sending {
            stream,
            exchange,
            account,
            status,
            body,
            len,
            sent: 0,
            blocked_at: None,
        });
    }

    /// Adds bodies to the batch until it is full, or each response waits.
    pub fn fill(&mut self, cx: &mut Context<'_>, wire: &mut Wire, now: Instant) {
        let mut waiting = 0;
        while waiting < self.0.len() && wire.batch.len() < BATCH {
            match self.0[0].step(cx, wire, now) {
                Step::Ended => {
                    self.0.pop_front();
                    continue;
                }
                Step::Sent => waiting = 0,
                Step::Waiting => waiting += 1,
            }
            self.0.rotate_left(1);
        }
    }

    pub fn cut(&mut self, stream: StreamId) {
        self.0.retain(|sending| sending.stream != stream);
    }

    pub fn cut_all(&mut self) {
        self.0.clear();
    }

    /// Resets the streams for which the client has had no room for `patience`.
    pub fn check(&mut self, Wire { machine, batch }: &mut Wire, patience: Duration) {
        self.0.retain(|sending| {
            let has_stalled = sending.blocked_at.is_some_and(|since| since.elapsed() >= patience);
            if has_stalled {
                machine.reset(&mut batch.frames, sending.stream, ErrorCode::Cancel);
            }
            !has_stalled
        });
    }

    pub fn rest(&mut self) {
        self.0.shrink_to_fit();
    }
}
