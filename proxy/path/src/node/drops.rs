//! Counts the client connections that end badly, by cause. docs/failures.md explains each.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    ClientLeft,
    ClientStalled,
    HeadTimeout,
    TlsFailed,
    ProtocolError,
    SourceFailed,
    TunnelIdle,
    NodeFull,
    MoveFailed,
    TargetAborted,
    TargetLost,
    EntryCancelled,
    FlowIdle,
    Restart,
}

const NAMES: [&str; 14] = [
    "client_left",
    "client_stalled",
    "head_timeout",
    "tls_failed",
    "protocol_error",
    "source_failed",
    "tunnel_idle",
    "node_full",
    "move_failed",
    "target_aborted",
    "target_lost",
    "entry_cancelled",
    "flow_idle",
    "restart",
];

/// For an error of the client's socket.
impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::TimedOut => Self::ClientStalled,
            _ if error.raw_os_error().is_some() => Self::ClientLeft,
            ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof => Self::ClientLeft,
            _ => Self::TlsFailed,
        }
    }
}

#[derive(Default)]
pub struct Drops([AtomicU64; NAMES.len()]);

impl Drops {
    pub(crate) fn count(&self, cause: Cause) {
        self.0[cause as usize].fetch_add(1, Relaxed);
    }

    pub fn by_cause(&self) -> BTreeMap<&'static str, u64> {
        NAMES.into_iter().zip(self.0.iter().map(|count| count.load(Relaxed))).collect()
    }
}
