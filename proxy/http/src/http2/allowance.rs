//! Bounds how much a client can make a server do that serves no request. docs/http2.md has the limits.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::frame::excess;
use super::{CONNECTION_WINDOW, ConnectionError};

/// How many of each kind may come at once.
const BURST: u64 = 1000;
/// Counts are in billionths, so that each nanosecond earns a whole number.
const ONE: u64 = 1_000_000_000;
/// A client may tell of its windows once for this many bytes that it has been sent.
const BYTES_PER_UPDATE: usize = 256;

#[derive(Clone, Copy)]
pub enum Waste {
    /// A stream that is cancelled before its answer, malformed, too large or refused.
    Stream,
    /// A frame that carries next to nothing.
    Frame,
}

/// For each second.
const RATES: [u64; 2] = [33, 330];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Allowance {
    /// Of each burst.
    used: [u64; 2],
    /// Window updates that may still come for what has been sent. They lag by all that is in flight.
    updates_due: u16,
    /// Bytes that may still come on streams that we have ended.
    stray_bytes_due: u32,
}

impl Allowance {
    pub fn spend(&mut self, waste: Waste) -> Result<(), ConnectionError> {
        self.used[waste as usize] += ONE;
        match waste {
            _ if self.used[waste as usize] <= BURST * ONE => Ok(()),
            Waste::Stream => Err(excess("too many resets")),
            Waste::Frame => Err(excess("too many idle frames")),
        }
    }

    /// Real work comes with pings, priorities and window updates.
    #[inline]
    pub fn earn_frames(&mut self, frames: u64) {
        let used = &mut self.used[Waste::Frame as usize];
        *used = used.saturating_sub(frames * ONE);
    }

    /// A busy client may cancel one request for each four that are served to their end.
    #[inline]
    pub fn earn_by_response(&mut self) {
        let used = &mut self.used[Waste::Stream as usize];
        *used = used.saturating_sub(ONE / 4);
    }

    /// For a DATA frame of `len` bytes, which takes from two windows.
    #[inline]
    pub fn expect_updates(&mut self, len: usize) {
        self.updates_due = self.updates_due.saturating_add(2 + (len / BYTES_PER_UPDATE) as u16);
    }

    #[inline]
    pub fn spend_update(&mut self) -> Result<(), ConnectionError> {
        if self.updates_due == 0 {
            return self.spend(Waste::Frame);
        }
        self.updates_due -= 1;
        Ok(())
    }

    pub fn expect_stray_bytes(&mut self, len: u32) {
        self.stray_bytes_due = self.stray_bytes_due.saturating_add(len).min(CONNECTION_WINDOW);
    }

    pub fn spend_stray_bytes(&mut self, len: u32) -> Result<(), ConnectionError> {
        let Some(rest) = self.stray_bytes_due.checked_sub(len) else {
            return self.spend(Waste::Frame);
        };
        self.stray_bytes_due = rest;
        Ok(())
    }

    pub fn is_sound(&self) -> bool {
        self.used.iter().all(|used| *used <= BURST * ONE)
    }

    pub fn pass(&mut self, time: Duration) {
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        for (used, rate) in self.used.iter_mut().zip(RATES) {
            *used = used.saturating_sub(nanos.saturating_mul(rate));
        }
    }
}
