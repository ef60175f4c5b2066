//! An HTTP/2 connection whose socket is here: frames go to the state machine, its events to the
//! streams, and all that is ready goes out in one write.

use std::io;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use offramp_cluster::protocol::Http2State;
use offramp_config::Limits;
use offramp_http::http2::{self, Event};
use offramp_transport::sys::tcp;
use offramp_transport::{Batch, Client, Ending};
use tokio::time::{Sleep, sleep_until};
use tracing::debug;

use super::timers::Timers;
use super::{BATCH, READ_SIZE, Responses, Wire};
use crate::request::Connection;
use crate::serve::Gauge;
use offramp_session::Cause;

/// A client that leaves more than this untaken is not read from, so it cannot pile up answers.
const MAX_BACKLOG: usize = 2 * BATCH;
/// A holder that has sent nothing for this long, and for a round trip and a half, is not busy.
const LULL: Duration = Duration::from_millis(5);
/// A client may hold its last acknowledgement back for 40 ms. A PING that follows this soon after
/// the last bytes gets it sooner.
const PING_WITHIN_MILLIS: u32 = 15;

/// What one node does with a connection's streams.
pub trait Streams<'a> {
    fn connection(&self) -> &'a Connection;

    fn on_event(&mut self, wire: &Wire, event: Event<'_>);

    /// Works on the streams. No response may begin unless `may_send`.
    fn poll(&mut self, cx: &mut Context<'_>, wire: &mut Wire, may_send: bool);

    fn responses(&mut self) -> &mut Responses<'a>;

    /// Whether a response is under way, or in the making.
    fn has_work(&self) -> bool;

    /// Is called now and then. With `is_quiet`, buffers should be freed.
    fn check(&mut self, _wire: &mut Wire, _limits: &Limits, _is_quiet: bool) {}
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// More is ready to be sent.
    Yield,
    /// It is to leave, and the client has acknowledged all that it has sent.
    Drained,
    Done,
}

pub struct Http2Connection {
    pub client: Client,
    pub wire: Wire,
    pub(super) timers: Timers,
    pub(super) is_closing: bool,
    /// Nothing has been sent since the handshake, so a move would not wait for an acknowledgement.
    is_silent: bool,
    /// The client has broken a rule of the connection.
    has_failed: bool,
    /// It has come with bytes that the machine has not seen.
    has_unread: bool,
    /// When this node last sent a response's bytes.
    sent_at: Option<Instant>,
    leaving: Option<Box<Leaving>>,
    /// Set while the entry sends a response that it has fetched to spare the client a poor exit.
    pub(super) gauge: Option<Box<Gauge>>,
}

struct Leaving {
    deadline: Instant,
    lull: Duration,
    /// Since when nothing more is sent.
    draining_since: Option<Instant>,
    timer: Pin<Box<Sleep>>,
}

impl Http2Connection {
    /// With `is_silent`, it sends nothing before its first response, or [`Self::speak`].
    pub fn new(client: Client, wire: Wire, is_silent: bool) -> Self {
        Self {
            client,
            wire,
            timers: Timers::new(),
            is_closing: false,
            is_silent,
            has_failed: false,
            has_unread: true,
            sent_at: None,
            leaving: None,
            gauge: None,
        }
    }

    /// It must be drained.
    pub fn export(&mut self) -> Http2State {
        let machine = self.wire.machine.export(Instant::now()).into();
        Http2State { machine, frames: Bytes::copy_from_slice(&self.wire.batch.frames) }
    }

    pub fn import(Http2State { machine, frames }: Http2State) -> Option<Wire> {
        let mut batch = Batch::default();
        batch.frames.extend_from_slice(&frames);
        Some(Wire { machine: http2::Connection::restore(&machine, Instant::now()).ok()?, batch })
    }

    /// Tells the policy whether this node's exit was any better than the poor one.
    pub fn report_own_exit(&mut self, connection: &Connection) {
        if let Some(mut gauge) = self.gauge.take() {
            gauge.report_own_exit(&self.client.socket, connection);
        }
    }

    /// The bytes that have been counted as sent, and that the client will not get if it ends so.
    pub fn undelivered(&self, ending: Ending) -> u64 {
        let is_lost = ending == Ending::Reset || self.wire.machine.open_streams() > 0;
        if is_lost { self.client.socket.undelivered() + self.wire.batch.len() as u64 } else { 0 }
    }

    /// Returns whether it had been silent.
    pub fn speak(&mut self) -> bool {
        std::mem::take(&mut self.is_silent)
    }

    /// Asks the client for no new streams.
    pub fn begin_closing(&mut self) {
        if !std::mem::replace(&mut self.is_closing, true) {
            self.timers.note_need(Instant::now());
            self.timers.note_activity(Instant::now());
            self.wire.machine.begin_closing(&mut self.wire.batch.frames);
        }
    }

    /// How the connection closes once it is [done](Turn::Done).
    pub fn ending(&self) -> Ending {
        if self.has_failed { Ending::Close } else { Ending::CloseHttp2 }
    }

    /// `None` if this node has sent nothing of a response since the connection came.
    pub fn quiet_for(&self) -> Option<Duration> {
        self.sent_at.map(|sent_at| sent_at.elapsed())
    }

    /// It drains once it has nothing to send, or at the deadline.
    pub fn leave_by(&mut self, deadline: Instant) {
        match &mut self.leaving {
            Some(leaving) => leaving.deadline = leaving.deadline.min(deadline),
            None => {
                let lull = LULL + self.client.socket.round_trip() * 3 / 2;
                let timer = Box::pin(sleep_until(deadline.into()));
                self.leaving =
                    Some(Box::new(Leaving { deadline, lull, draining_since: None, timer }));
            }
        }
    }

    pub fn stay(&mut self) {
        self.leaving = None;
    }

    pub fn is_draining(&self) -> bool {
        self.leaving.as_ref().is_some_and(|leaving| leaving.draining_since.is_some())
    }

    pub fn poll<'a>(
        &mut self,
        cx: &mut Context<'_>,
        streams: &mut impl Streams<'a>,
    ) -> Poll<Result<Turn, Cause>> {
        let turn = std::task::ready!(self.take_turn(cx, streams));
        let is_busy = self.wire.machine.open_streams() > 0;
        let cause = match turn {
            _ if self.has_failed => Some(Cause::ProtocolError),
            // Browsers end an idle connection as they please.
            Ok(Turn::Done) | Err(Cause::ClientLeft) => is_busy.then_some(Cause::ClientLeft),
            _ => turn.err(),
        };
        cause.into_iter().for_each(|cause| streams.connection().count_drop(cause));
        Poll::Ready(turn)
    }

    fn take_turn<'a>(
        &mut self,
        cx: &mut Context<'_>,
        streams: &mut impl Streams<'a>,
    ) -> Poll<Result<Turn, Cause>> {
        let now = Instant::now();
        if std::mem::take(&mut self.has_unread) {
            self.receive(streams, now);
        }
        loop {
            self.poll_timers(cx, streams)?;
            let mut is_busy = false;
            let Client { socket, unread } = &mut self.client;
            let is_flushed = self.is_silent || socket.poll_flush(cx)?.is_ready();
            let untaken = self.wire.batch.len() + if is_flushed { 0 } else { socket.backlog() };
            if untaken < MAX_BACKLOG {
                match socket.poll_read(cx, unread, READ_SIZE)? {
                    Poll::Ready(0) => return Poll::Ready(Ok(Turn::Done)),
                    Poll::Ready(_) => {
                        self.receive(streams, now);
                        is_busy = true;
                    }
                    Poll::Pending => {}
                }
            }
            if self.wire.machine.open_streams() > 0 {
                self.timers.note_need(now);
            }
            let may_send = !self.is_draining();
            let before = self.wire.batch.len();
            streams.poll(cx, &mut self.wire, may_send);
            if std::mem::take(&mut streams.responses().wants_gauge) {
                self.report_own_exit(streams.connection());
                self.gauge = Some(Box::new(Gauge::start(&self.client.socket)));
            }
            if is_flushed && may_send {
                streams.responses().fill(cx, &mut self.wire, now);
            }
            if self.wire.batch.len() > before {
                self.is_silent = false;
                self.sent_at = Some(now);
            }
            let is_full = self.wire.batch.len() >= BATCH;
            let is_done = self.wire.machine.is_done();
            if !self.wire.batch.is_empty() && (is_done || (may_send && !self.is_silent)) {
                self.client.socket.send_batch(&mut self.wire.batch)?;
                is_busy = true;
            }
            if is_done {
                return Poll::Ready(Ok(Turn::Done));
            }
            if self.leaving.is_some() && self.poll_drained(cx, streams)? {
                return Poll::Ready(Ok(Turn::Drained));
            }
            if !is_busy {
                return Poll::Pending;
            }
            self.timers.note_activity(now);
            if is_full {
                return Poll::Ready(Ok(Turn::Yield));
            }
        }
    }

    /// Handles all whole frames that have been read.
    fn receive<'a>(&mut self, streams: &mut impl Streams<'a>, now: Instant) {
        let mut input = &self.client.unread[..];
        loop {
            match self.wire.machine.handle(&mut input, &mut self.wire.batch.frames, now) {
                Ok(Some(event)) => {
                    if let Event::Request { .. } = event {
                        self.timers.note_head();
                    }
                    streams.on_event(&self.wire, event);
                }
                Ok(None) => break,
                Err(error) => {
                    self.has_failed = true;
                    let client = streams.connection().endpoints.client;
                    debug!("closing the connection of {client}: {}", error.1);
                }
            }
        }
        let handled = self.client.unread.len() - input.len();
        self.client.unread.advance(handled);
    }

    fn poll_drained<'a>(
        &mut self,
        cx: &mut Context<'_>,
        streams: &mut impl Streams<'a>,
    ) -> io::Result<bool> {
        let Self { client: Client { socket, .. }, wire, is_silent, sent_at, .. } = self;
        let Some(leaving) = &mut self.leaving else { return Ok(false) };
        loop {
            let now = Instant::now();
            let has_backlog = !*is_silent && socket.backlog() > 0;
            let due = if let Some(since) = leaving.draining_since {
                if !has_backlog && tcp::unacknowledged(socket.as_fd())? == 0 {
                    return Ok(true);
                }
                // The kernel has no event for this.
                now + ((now - since) / 32)
                    .clamp(Duration::from_micros(500), Duration::from_millis(250))
            } else {
                let due = match *sent_at {
                    _ if !streams.has_work() => now,
                    Some(sent_at) if !has_backlog => leaving.deadline.min(sent_at + leaving.lull),
                    _ => leaving.deadline,
                };
                if due <= now {
                    leaving.draining_since = Some(now);
                    let counters = tcp::counters(socket.as_fd())?;
                    // In the middle of a body, the last acknowledgement may also be thinned out.
                    let is_ping_due = counters.unsent > 0
                        || counters.idle_millis < PING_WITHIN_MILLIS
                        || !streams.responses().is_empty();
                    if is_ping_due && tcp::unacknowledged(socket.as_fd())? > 0 {
                        wire.machine.ping(&mut wire.batch.frames);
                        socket.send_batch(&mut wire.batch)?;
                        let _ = socket.poll_flush(cx)?;
                    }
                    continue;
                }
                due
            };
            leaving.timer.as_mut().reset(due.into());
            if leaving.timer.as_mut().poll(cx).is_pending() {
                return Ok(false);
            }
        }
    }
}
