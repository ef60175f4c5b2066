//! Drives an HTTP/2 connection at the node that has its socket. `connection` has that, the state machine
//! and the timers. Its [`Streams`] have the responses, and stay behind when the connection moves.

mod answers;
mod carrying;
mod connection;
mod entry_streams;
mod opening;
mod responses;
mod sending;
mod timers;
mod uploads;

use offramp_http::http2;
use offramp_transport::Batch;

pub use answers::Answer;
pub use connection::{Http2Connection, Streams, Turn};
pub use entry_streams::EntryStreams;
pub use opening::Opening;
pub use responses::Responses;

const READ_SIZE: usize = 16 << 10;
/// How much goes into one write. Then the worker's other connections have their turn.
const BATCH: usize = 256 << 10;

/// The state machine, and what it has said that is not sent yet.
pub struct Wire {
    pub machine: http2::Connection,
    pub batch: Batch,
}
