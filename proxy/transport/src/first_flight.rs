//! Looks after a restored socket until the client has acknowledged something.
//!
//! The kernel gives such a socket no round-trip time, so it would wait 1 s before a probe and 3 s
//! before a retransmission, and no option sets either. If the first segments draw no answer, we hand
//! the socket a SACK of the last one. That gives it a time, and it sends the others again at once. A
//! SACK is only advice (RFC 2018, 8), so if that segment was lost too it is still sent again.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use etherparse::{TcpHeader, TcpOptionElement};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::ramp::Ramp;
use crate::raw;
use crate::sys::tcp;
use offramp_config::problem::warn_rarely;

/// The least wait for the first acknowledgement. Only the entry's round trip is known, and the
/// target's may be longer.
const LEAST_WAIT: Duration = Duration::from_millis(100);
/// After this long, and several retransmissions, the path is taken for a black hole.
const SILENCE: Duration = Duration::from_secs(3);

/// The connection as it was restored.
pub struct Ends {
    pub local: SocketAddr,
    pub client: SocketAddr,
    pub send_next: u32,
    pub receive_next: u32,
    /// The client's, as it stands in a header.
    pub window: u16,
    pub mss: u32,
}

pub struct FirstFlight {
    ends: Ends,
    wait: Duration,
    /// `None` once the client has been heard from.
    due: Option<Instant>,
    /// When bytes were last known not to be under way.
    quiet_at: Instant,
    is_prompted: bool,
    timer: Option<Pin<Box<Sleep>>>,
    /// What the last sender knew.
    pub rtt: Duration,
    /// Set if it has started warm.
    pub ramp: Option<Ramp>,
}

impl FirstFlight {
    pub fn new(ends: Ends, rtt: Duration, ramp: Option<Ramp>) -> Self {
        let (wait, now) = (LEAST_WAIT.max(3 * rtt), Instant::now());
        let due = Some(now + wait);
        Self { ends, wait, due, quiet_at: now, is_prompted: false, timer: None, rtt, ramp }
    }

    /// Checks when that is due, and has the task woken for the next time.
    pub fn watch(&mut self, cx: &mut Context<'_>, socket: BorrowedFd<'_>) -> io::Result<()> {
        while let Some(due) = self.check(socket)? {
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due)));
            if timer.deadline() != due {
                timer.as_mut().reset(due);
            }
            if timer.as_mut().poll(cx).is_pending() {
                return Ok(());
            }
        }
        self.timer = None;
        Ok(())
    }

    /// Returns when to call again, if at all. Fails for good once nothing gets through.
    pub fn check(&mut self, socket: BorrowedFd<'_>) -> io::Result<Option<Instant>> {
        let of_ramp = self.ramp.as_mut().map(|ramp| ramp.check(socket)).transpose()?.flatten();
        Ok(self.check_answer(socket)?.into_iter().chain(of_ramp).min())
    }

    fn check_answer(&mut self, socket: BorrowedFd<'_>) -> io::Result<Option<Instant>> {
        if self.due.is_none_or(|due| Instant::now() < due) {
            return Ok(self.due);
        }
        let now = Instant::now();
        let counters = tcp::counters(socket)?;
        let under_way = (tcp::unacknowledged(socket)? as u32).saturating_sub(counters.unsent);
        if counters.bytes_acked > 0 {
            self.due = None;
            return Ok(None);
        }
        if under_way == 0 {
            self.quiet_at = now;
        } else if now - self.quiet_at > SILENCE + self.wait {
            return Err(io::Error::new(ErrorKind::TimedOut, "the client has acknowledged nothing"));
        } else if counters.min_rtt_micros == 0
            && under_way > self.ends.mss
            && !std::mem::replace(&mut self.is_prompted, true)
            && let Err(error) = self.prompt(under_way, counters.bytes_received as u32)
        {
            warn_rarely(format!(
                "a loss right after a handoff stalls it for a second or more, for want of CAP_NET_RAW: {error}"
            ));
        }
        self.due = Some(now + self.wait);
        Ok(self.due)
    }

    /// The packet is addressed to this host, and never leaves it.
    fn prompt(&self, under_way: u32, received: u32) -> io::Result<()> {
        let Ends { local, client, send_next, receive_next, window, mss } = self.ends;
        // Two segments' worth holds one whole segment, however they were cut.
        let start = under_way.saturating_sub(2 * mss).max(1);
        let block = (send_next.wrapping_add(start), send_next.wrapping_add(under_way));
        let sequence = receive_next.wrapping_add(received);
        let mut header = TcpHeader::new(client.port(), local.port(), sequence, window);
        (header.ack, header.acknowledgment_number) = (true, send_next);
        let sack = TcpOptionElement::SelectiveAcknowledgement(block, [None; 3]);
        header.set_options(&[sack]).map_err(io::Error::other)?;
        raw::send_packet(&raw::packet(client.ip(), local.ip(), header, &[])?, local.ip())
    }
}
