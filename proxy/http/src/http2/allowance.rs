//! Bounds how much a client can make a server do that serves no request. docs/http2.md has the limits.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ConnectionError, ErrorCode};

/// How many of each kind may come at once.
const BURST: u64 = 1000;
/// Counts are in billionths, so that each nanosecond earns a whole number.
const ONE: u64 = 1_000_000_000;

#[derive(Clone, Copy)]
pub enum Waste {
    /// A stream that is cancelled, malformed, too large or refused.
    Stream,
    /// A frame that carries next to nothing.
    Frame,
}

/// For each second.
const RATES: [u64; 2] = [33, 330];

/// What has been used of each burst.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Allowance([u64; 2]);

impl Allowance {
    pub fn spend(&mut self, waste: Waste) -> Result<(), ConnectionError> {
        self.0[waste as usize] += ONE;
        match waste {
            _ if self.0[waste as usize] <= BURST * ONE => Ok(()),
            Waste::Stream => Err(ConnectionError(ErrorCode::EnhanceYourCalm, "too many resets")),
            Waste::Frame => {
                Err(ConnectionError(ErrorCode::EnhanceYourCalm, "too many idle frames"))
            }
        }
    }

    /// Real work comes with pings, priorities and window updates.
    #[inline]
    pub fn earn_frames(&mut self, frames: u64) {
        let used = &mut self.0[Waste::Frame as usize];
        *used = used.saturating_sub(frames * ONE);
    }

    pub fn pass(&mut self, time: Duration) {
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        for (used, rate) in self.0.iter_mut().zip(RATES) {
            *used = used.saturating_sub(nanos.saturating_mul(rate));
        }
    }
}
