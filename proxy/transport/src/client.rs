//! One client connection, and the wait for its requests.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use http::StatusCode;
use offramp_config::Limits;
use offramp_http::http1::HeadReader;
use offramp_http::{Rejection, Request};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, Sleep, sleep, timeout, timeout_at};

use crate::{PAUSES, Socket};

/// How long a connection with TLS may be quiet and keep its buffers. s2n-tls wipes them as it frees
/// them, which would cost a busy connection more than its requests do.
pub const REST_AFTER: Duration = Duration::from_millis(100);

/// The least time for which a closing connection is read from, unless the client closes it first.
pub const LINGER: Duration = Duration::from_secs(5);

/// A slow client reads this much within [`LINGER`].
const QUICKLY_READ: u64 = 32 << 10;

/// Most clients acknowledge or close within this, also if they delay their acknowledgements.
const USUAL_CLOSE: Duration = Duration::from_millis(250);

const TOO_SLOW: Rejection = Rejection(StatusCode::REQUEST_TIMEOUT, "The request came too slowly.");

/// A connection's two ends, as the client sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Endpoints {
    pub client: SocketAddr,
    pub service: SocketAddr,
    pub is_secure: bool,
}

pub struct Client {
    pub socket: Socket,
    /// Bytes read from the socket that no request has used yet.
    pub unread: BytesMut,
}

/// `None` if the client has closed the connection, or has sent only empty lines.
pub type Incoming = Option<Result<Request, Rejection>>;

/// What a response leaves the connection fit for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    KeepAlive,
    Close,
    /// A close whose client sends frames as it reads, however long after its last request.
    CloseHttp2,
    /// Only a reset tells the client that the response is not whole.
    Reset,
}

impl Client {
    pub fn new(socket: Socket) -> Self {
        Self { socket, unread: BytesMut::new() }
    }

    /// Waits until a request has begun to arrive. False if the connection ends first, `keep_alive`
    /// passes, or `stop` comes. `timer` is the connection's own, and a busy one seldom sets it.
    pub fn await_request(
        &mut self,
        mut timer: Pin<&mut Sleep>,
        keep_alive: Duration,
        mut stop: Pin<&mut impl Future<Output = ()>>,
    ) -> impl Future<Output = bool> {
        let since = Instant::now();
        let mut is_resting = self.socket.is_plain();
        poll_fn(move |cx| {
            if !self.unread.is_empty() {
                return Poll::Ready(true);
            }
            if let Poll::Ready(read) = self.socket.poll_read(cx, &mut self.unread, 4096) {
                return Poll::Ready(matches!(read, Ok(1..)));
            }
            loop {
                let due = since + if is_resting { keep_alive } else { keep_alive.min(REST_AFTER) };
                if timer.deadline() > due {
                    timer.as_mut().reset(due);
                }
                if timer.as_mut().poll(cx).is_pending() {
                    return stop.as_mut().poll(cx).map(|()| false);
                }
                if timer.deadline() < due {
                    timer.as_mut().reset(due);
                } else if std::mem::replace(&mut is_resting, true) {
                    return Poll::Ready(false);
                } else {
                    self.socket.rest();
                }
            }
        })
    }

    /// Reads the rest of that request's head.
    pub async fn read_head(&mut self, limits: &Limits) -> Incoming {
        let (mut heads, mut deadline) = (HeadReader::default(), None);
        loop {
            match heads.take(&mut self.unread, limits) {
                Ok(None) => {}
                taken => return taken.transpose(),
            }
            if deadline.is_none() {
                self.socket.rest();
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + limits.head_timeout);
            match Box::pin(timeout_at(deadline, self.socket.read(&mut self.unread, 4096))).await {
                Ok(Ok(1..)) if Instant::now() < deadline => {}
                Ok(Ok(0) | Err(_)) => return None,
                _ if self.unread.is_empty() => return None,
                _ => return Some(Err(TOO_SLOW)),
            }
        }
    }

    /// Sends our FIN, and keeps the socket for as long as the client may need to get all before it.
    /// Returns whether the client has acknowledged all of that.
    ///
    /// A closed socket answers whatever comes with a reset, and drops what it has not delivered
    /// (RFC 9112, 9.6). So the client's bytes are read and dropped meanwhile.
    pub async fn finish(&mut self, ending: Ending, patience: Duration) -> bool {
        let socket = &self.socket;
        if ending == Ending::Reset || socket.finish_sending(patience).await.is_err() {
            socket.reset_on_drop();
            return false;
        }
        let acknowledged = async {
            sleep(USUAL_CLOSE).await;
            socket.acknowledged(patience).await
        };
        tokio::select! {
            biased;
            () = async { while socket.discard().await {} } => {
                return socket.acknowledged(patience).await.is_ok();
            }
            acknowledged = acknowledged => if acknowledged.is_err() { return false },
        }
        // The client's kernel has everything, but its program may be far behind. A reset would fail
        // that program's next write, and on some systems its reads too.
        let (silence, longest) = match ending {
            _ if !socket.may_have_sent_over(QUICKLY_READ) => (LINGER, LINGER),
            Ending::CloseHttp2 => (patience, PAUSES * patience),
            _ => (LINGER, PAUSES * patience),
        };
        if silence > LINGER {
            socket.probe_when_quiet(LINGER, silence);
        }
        let linger =
            async { while timeout(silence.max(LINGER), socket.discard()).await == Ok(true) {} };
        let _ = timeout(longest.max(LINGER), linger).await;
        true
    }

    /// Closes an HTTP/1 connection between requests. That takes no time unless the end of the last
    /// response is still on its way, which a further request would then cut.
    pub async fn finish_idle(&mut self, patience: Duration) {
        if timeout(USUAL_CLOSE, self.socket.acknowledged(patience)).await.is_err() {
            self.finish(Ending::Close, patience).await;
        }
    }
}
