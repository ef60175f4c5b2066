//! A connection's limits in time. One timer checks them all, so a request sets none.

use std::pin::Pin;
use std::task::Context;
use std::time::{Duration, Instant};

use offramp_transport::{Batch, Client, PAUSES, Progress, REST_AFTER};
use tokio::time::{Sleep, sleep};

use super::{Http2Connection, Streams};
use offramp_session::Cause;

/// How long a client has to take note of a GOAWAY.
const FAREWELL: Duration = Duration::from_secs(1);

pub struct Timers {
    timer: Pin<Box<Sleep>>,
    /// When a byte last came or went.
    active_at: Instant,
    /// When a stream was last open, or the first GOAWAY went.
    needed_at: Instant,
    /// Since when the client has owed the rest of its preface, or of a head.
    head_since: Option<Instant>,
    /// Set while the socket has a backlog.
    progress: Option<Progress>,
}

impl Timers {
    pub fn new() -> Self {
        let now = Instant::now();
        let timer = Box::pin(sleep(REST_AFTER));
        Self { timer, active_at: now, needed_at: now, head_since: Some(now), progress: None }
    }

    pub fn note_need(&mut self, now: Instant) {
        self.needed_at = now;
    }

    pub fn note_head(&mut self) {
        self.head_since = None;
    }

    pub fn note_activity(&mut self, now: Instant) {
        self.active_at = now;
        let due = (now + REST_AFTER).into();
        if self.timer.deadline() > due {
            self.timer.as_mut().reset(due);
        }
    }
}

impl Http2Connection {
    /// Fails if the client takes nothing.
    pub(super) fn poll_timers<'a>(
        &mut self,
        cx: &mut Context<'_>,
        streams: &mut impl Streams<'a>,
    ) -> Result<(), Cause> {
        while self.timers.timer.as_mut().poll(cx).is_ready() {
            let now = Instant::now();
            let due = self.check(streams, now)?;
            self.timers.timer.as_mut().reset(due.max(now + REST_AFTER).into());
        }
        Ok(())
    }

    /// Returns when to check again.
    fn check<'a>(
        &mut self,
        streams: &mut impl Streams<'a>,
        now: Instant,
    ) -> Result<Instant, Cause> {
        let limits = streams.connection().node.config.load().limits;
        let has_backlog = self.is_draining() || self.client.socket.backlog() > 0;
        if self.gauge.is_some()
            && streams.responses().is_empty()
            && self.client.socket.undelivered() == 0
        {
            self.report_own_exit(streams.connection());
        }
        let Self { client: Client { socket, unread }, wire, timers, .. } = self;
        if has_backlog {
            timers
                .progress
                .get_or_insert_with(|| Progress::start(socket))
                .check(socket, limits.stall_timeout)?;
        } else {
            timers.progress = None;
        }
        // With a backlog it may be the node that has stopped reading.
        let owes_head = !has_backlog && wire.machine.awaits_head(unread);
        timers.head_since = owes_head.then(|| timers.head_since.unwrap_or(now));
        if timers.head_since.is_some_and(|since| now - since >= limits.head_timeout) {
            return Err(Cause::HeadTimeout);
        }
        let quiet_for = now - timers.active_at;
        streams.check(wire, &limits, quiet_for >= REST_AFTER);
        streams.responses().check(wire, PAUSES * limits.stall_timeout);
        if quiet_for >= REST_AFTER && wire.batch.is_empty() {
            socket.rest();
            wire.machine.rest();
            wire.batch = Batch::default();
            streams.responses().rest();
        }
        let is_needed = has_backlog || wire.machine.open_streams() > 0;
        if is_needed {
            timers.needed_at = now;
        }
        let closes_at =
            timers.needed_at + if self.is_closing { FAREWELL } else { limits.keep_alive };
        if now >= closes_at {
            wire.machine.go_away(&mut wire.batch.frames);
        }
        // The longer a connection has waited, the more rarely it is looked at.
        let is_watched = is_needed || timers.head_since.is_some() || self.gauge.is_some();
        Ok(if is_watched || quiet_for < REST_AFTER {
            now + (quiet_for / 4).min(limits.stall_timeout / 4)
        } else {
            closes_at
        })
    }
}
