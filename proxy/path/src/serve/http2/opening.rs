//! The start of an HTTP/2 connection, up to its first request. Meanwhile no byte is sent, so a first
//! move need not wait for an acknowledgement.

use std::os::fd::AsFd;
use std::time::Duration;

use offramp_config::Limits;
use offramp_http::http2::{self, Event, StreamId};
use offramp_http::{Rejection, Request};
use offramp_transport::sys::tcp;
use offramp_transport::{Batch, Client};
use tokio::time::{Instant, timeout_at};

use super::{READ_SIZE, Wire};

/// How long our first frames are held back for a request that may be on its way.
const GRACE: Duration = Duration::from_millis(25);
/// A connection that says more than this before its first request stays.
const MAX_LEN: usize = 64 << 10;

pub struct Opening {
    pub(super) wire: Wire,
    /// How many of the client's unread bytes have been handled.
    pub(super) consumed: usize,
    pub(super) first: Option<(StreamId, Result<Request, Rejection>)>,
}

impl Opening {
    pub fn new(limits: &Limits) -> Self {
        let mut batch = Batch::default();
        let machine = http2::Connection::new(limits, &mut batch.frames);
        Self { wire: Wire { machine, batch }, consumed: 0, first: None }
    }

    /// Handles frames up to the first request. Returns whether more must be read for that.
    fn advance(&mut self, unread: &[u8]) -> bool {
        let Wire { machine, batch } = &mut self.wire;
        let mut input = &unread[self.consumed..];
        let event = machine.handle(&mut input, &mut batch.frames, std::time::Instant::now());
        self.consumed = unread.len() - input.len();
        if let Ok(Some(Event::Request { stream, request })) = event {
            self.first = Some((stream, request));
        }
        self.first.is_none() && !machine.is_done()
    }

    /// Waits a little for a first request that comes without our SETTINGS.
    pub async fn await_first(&mut self, client: &mut Client) {
        // With TLS 1.2, the client can start only when our last handshake message has reached it.
        let rtt = tcp::counters(client.socket.as_fd()).map_or(0, |counters| counters.rtt_micros);
        let mut deadline = Instant::now() + Duration::from_micros(rtt.into()) * 2 + GRACE;
        while self.advance(&client.unread) && client.unread.len() < MAX_LEN {
            let read = client.socket.read(&mut client.unread, READ_SIZE);
            let Ok(Ok(1..)) = timeout_at(deadline, read).await else { return };
            deadline = deadline.min(Instant::now() + GRACE);
        }
    }
}
