//! The cache's clock. It follows the wall clock forwards, but never back, so no step of the wall clock
//! keeps a response fresh for longer. A file carries it over a restart.

use std::fs;
use std::io;
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::SystemTime;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::rules::Millis;

const HEADER: [u8; 8] = *b"OFRC\x01\0\0\0";

/// What this clock read when the machine booted. It only grows.
static AT_BOOT: LazyLock<AtomicI64> = LazyLock::new(|| AtomicI64::new(wall() - since_boot()));

/// The order of its fields is the file's format.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Reading {
    boot_id: String,
    since_boot: Millis,
    wall: Millis,
    now: Millis,
}

pub fn now() -> Millis {
    AT_BOOT.load(Relaxed) + since_boot()
}

/// Only for comparing with a response's own dates.
pub fn wall() -> Millis {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as Millis)
}

/// It also runs while the machine is suspended.
fn since_boot() -> Millis {
    let time = clock_gettime(ClockId::CLOCK_BOOTTIME).map(std::time::Duration::from);
    time.map_or(0, |time| time.as_millis() as Millis)
}

/// A step forwards may be the time that the machine was off, which a wrong clock had hidden.
pub fn follow_wall() {
    AT_BOOT.fetch_max(wall() - since_boot(), Relaxed);
}

/// Goes on from where an earlier process has left the clock, if `file` has that.
pub fn restore(file: &Path) {
    if let Some(earlier) = fs::read(file).ok().and_then(|bytes| Reading::decode(&bytes)) {
        let present = Reading::take();
        AT_BOOT.fetch_max(earlier.carried_to(&present) - present.since_boot, Relaxed);
    }
}

pub fn save(file: &Path) -> io::Result<()> {
    let bytes = postcard::to_extend(&Reading::take(), HEADER.to_vec()).map_err(io::Error::other)?;
    let draft = file.with_extension("new");
    fs::write(&draft, bytes).and_then(|()| fs::rename(draft, file))
}

impl Reading {
    fn take() -> Self {
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Self { boot_id, since_boot: since_boot(), wall: wall(), now: now() }
    }

    fn decode(file: &[u8]) -> Option<Self> {
        postcard::from_bytes(file.strip_prefix(&HEADER)?).ok()
    }

    /// What this clock must at least read at the time of a later reading.
    fn carried_to(&self, later: &Self) -> Millis {
        let passed = match self.boot_id == later.boot_id && !self.boot_id.is_empty() {
            true => later.since_boot - self.since_boot,
            false => (later.wall - self.wall).max(later.since_boot),
        };
        self.now + passed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(boot_id: &str, since_boot: Millis, wall: Millis) -> Reading {
        Reading { boot_id: boot_id.into(), since_boot, wall, now: 60 }
    }

    #[test]
    fn time_goes_on_over_a_restart_whatever_the_wall_clock_says() {
        let earlier = reading("a", 10, 50);
        assert_eq!(earlier.carried_to(&reading("a", 17, 3)), 67);
        assert_eq!(earlier.carried_to(&reading("b", 4, 70)), 80);
        assert_eq!(earlier.carried_to(&reading("b", 4, 3)), 64);
    }

    #[test]
    fn version_1_opens() {
        assert_eq!(Reading::decode(b"OFRC\x01\0\0\0\x01a\x14\x64\x78"), Some(reading("a", 10, 50)));
    }
}
