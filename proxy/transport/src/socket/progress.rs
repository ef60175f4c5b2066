//! Tells a slow client from a stalled one, by what it acknowledges. The kernel wakes a writer only
//! when much of its queue has gone.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;

use tokio::io::Interest;
use tokio::time::{Instant, sleep, timeout};

use super::Socket;
use crate::sys::tcp;

/// How many times longer a client may pause, as a player does, than it may fall silent.
pub const PAUSES: u32 = 10;

/// When a client last acknowledged something.
pub struct Progress {
    acknowledged: u64,
    since: Instant,
}

impl Progress {
    pub fn start(socket: &Socket) -> Self {
        let counters = tcp::counters(socket.as_fd()).unwrap_or_default();
        Self { acknowledged: counters.bytes_acked, since: Instant::now() }
    }

    /// For a socket that has bytes to send. Fails once the client has taken none for too long.
    pub fn check(&mut self, socket: &Socket, patience: Duration) -> io::Result<()> {
        let counters = tcp::counters(socket.as_fd())?;
        if counters.bytes_acked > self.acknowledged {
            *self = Self { acknowledged: counters.bytes_acked, since: Instant::now() };
        }
        // It has acknowledged all that its window let us send.
        let has_paused = counters.unsent as usize >= tcp::unacknowledged(socket.as_fd())?;
        if self.since.elapsed() >= if has_paused { PAUSES * patience } else { patience } {
            return Err(ErrorKind::TimedOut.into());
        }
        Ok(())
    }
}

impl Socket {
    pub(super) async fn writable(&self, patience: Duration) -> io::Result<()> {
        let mut progress = Progress::start(self);
        loop {
            let ready = poll_fn(|cx| self.poll_ready(cx, Interest::WRITABLE));
            if let Ok(ready) = timeout(patience, ready).await {
                return ready;
            }
            progress.check(self, patience)?;
        }
    }

    /// Waits until the client has acknowledged all that was written, or nothing for `patience`.
    /// The kernel has no event for this.
    pub async fn acknowledged(&self, patience: Duration) -> io::Result<()> {
        let (started, mut progress) = (Instant::now(), None);
        while tcp::unacknowledged(self.as_fd())? > 0 {
            progress.get_or_insert_with(|| Progress::start(self)).check(self, patience)?;
            if let Some(flight) = &self.first_flight {
                flight.lock().check(self.as_fd())?;
            }
            if self.was_reset() {
                return Err(ErrorKind::ConnectionReset.into());
            }
            sleep((started.elapsed() / 8).min(Duration::from_millis(250))).await;
        }
        Ok(())
    }
}
