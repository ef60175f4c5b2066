//! Holds a socket that has started warm to the pace that it was given, until its own congestion
//! control knows the path.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use tokio::time::Instant;

use crate::sys::tcp;
use crate::warmth::{STRAY_RETRANSMISSIONS, Warmth};

/// For how many round trips a full path is held. BBR leaves its startup meanwhile, with no overshoot.
const HELD_ROUNDS: f64 = 16.0;

pub struct Ramp {
    started: (Warmth, Instant),
    rtt: Duration,
    /// `None` once the socket is on its own.
    hold: Option<Hold>,
    due: Instant,
}

struct Hold {
    pace: u64,
    /// It ends when so many bytes are acknowledged.
    until: u64,
    has_fallen_back: bool,
}

impl Ramp {
    /// With `is_widened`, the socket has got the window too.
    pub fn start(
        socket: BorrowedFd<'_>,
        warmth: Warmth,
        is_widened: bool,
        rtt: Duration,
    ) -> io::Result<Self> {
        let now = Instant::now();
        let mut ramp = Self { started: (warmth, now), rtt, hold: None, due: now };
        if is_widened || warmth.is_full {
            let until = if warmth.is_full { ramp.held_bytes(warmth.pace) } else { 1 };
            tcp::set_pace(socket, Some(warmth.pace))?;
            ramp.hold = Some(Hold { pace: warmth.pace, until, has_fallen_back: false });
        }
        Ok(ramp)
    }

    fn held_bytes(&self, pace: u64) -> u64 {
        (pace as f64 * self.rtt.as_secs_f64() * HELD_ROUNDS) as u64
    }

    pub fn inherited(&self) -> Warmth {
        let (warmth, since) = self.started;
        warmth.aged(since.elapsed())
    }

    /// Returns when to call again. With nothing under way, that is whenever the socket is next used.
    pub fn check(&mut self, socket: BorrowedFd<'_>) -> io::Result<Option<Instant>> {
        let Some(Hold { pace, until, has_fallen_back }) = self.hold else { return Ok(None) };
        let now = Instant::now();
        if now < self.due {
            return Ok(Some(self.due));
        }
        let counters = tcp::counters(socket)?;
        let under_way = tcp::unacknowledged(socket)? as u64;
        if counters.lost() > STRAY_RETRANSMISSIONS && !has_fallen_back {
            let pace = tcp::delivery_rate(socket, &counters).clamp(pace / 4, pace - pace / 8);
            tcp::set_pace(socket, Some(pace))?;
            let until = counters.bytes_acked + self.held_bytes(pace);
            self.hold = Some(Hold { pace, until, has_fallen_back: true });
        } else if counters.bytes_acked >= until.max(self.started.0.window.into()) {
            self.hold = None;
            return tcp::set_pace(socket, None).map(|()| None);
        }
        if under_way == 0 {
            return Ok(None);
        }
        self.due = now + self.rtt.max(Duration::from_millis(4)) / 2;
        Ok(Some(self.due))
    }
}
