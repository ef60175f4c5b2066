//! Why a response or a connection ends badly. docs/failures.md explains each cause.

use std::io::{Error, ErrorKind};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

impl Cause {
    /// In the order of the variants.
    pub const NAMES: [&str; 14] = [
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

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// For an error of the client's socket.
impl From<Error> for Cause {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::TimedOut => Self::ClientStalled,
            _ if error.raw_os_error().is_some() => Self::ClientLeft,
            ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof => Self::ClientLeft,
            _ => Self::TlsFailed,
        }
    }
}
