//! One client connection, and the wait for its requests.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout, timeout_at};

use super::request::{HeadReader, Rejection};
use super::{Ending, Request, Socket};
use offramp_config::Limits;

/// How long a closing connection is read from. Closing on unread bytes would send a reset,
/// which can destroy the response on its way (RFC 9112, 9.6).
pub(super) const LINGER: Duration = Duration::from_secs(5);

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

#[expect(clippy::large_enum_variant, reason = "nearly every one is a request")]
pub enum Incoming {
    Request(Request),
    Rejected(Rejection),
    /// The client has closed the connection, or has sent only empty lines.
    End,
}

impl Client {
    /// Waits until a request has begun to arrive. False if the connection ends first, or `stop`
    /// comes, which must also see to `limits.keep_alive`.
    pub async fn await_request(&mut self, stop: impl Future<Output = ()>) -> bool {
        !self.unread.is_empty()
            || tokio::select! {
            biased;
            read = self.socket.read(&mut self.unread, 4096) => matches!(read, Ok(1..)),
            () = stop => false,
            }
    }

    /// Reads the rest of that request's head.
    pub async fn read_head(&mut self, limits: &Limits) -> Incoming {
        let (mut heads, mut deadline) = (HeadReader::default(), None);
        loop {
            match heads.take(&mut self.unread, limits) {
                Ok(Some(request)) => return Incoming::Request(request),
                Ok(None) => {}
                Err(rejection) => return Incoming::Rejected(rejection),
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + limits.head_timeout);
            match Box::pin(timeout_at(deadline, self.socket.read(&mut self.unread, 4096))).await {
                Ok(Ok(1..)) if Instant::now() < deadline => {}
                Ok(Ok(0) | Err(_)) => return Incoming::End,
                _ if self.unread.is_empty() => return Incoming::End,
                _ => {
                    return Incoming::Rejected(Rejection(
                        StatusCode::REQUEST_TIMEOUT,
                        "The request came too slowly.",
                    ));
                }
            }
        }
    }

    /// Sends our FIN, and waits a little for the client's. Returns false if it must reset instead.
    pub async fn finish(&mut self, ending: Ending, patience: Duration) -> bool {
        if ending == Ending::Reset || self.socket.finish_sending(patience).await.is_err() {
            self.socket.reset_on_drop();
            return false;
        }
        self.discard_input().await;
        true
    }

    /// Reads and drops what the client sends, until it closes or `LINGER` has passed.
    pub async fn discard_input(&mut self) {
        let discard = async {
            while let Ok(1..) = self.socket.read(&mut self.unread, 4096).await {
                self.unread.clear();
                tokio::task::coop::consume_budget().await;
            }
        };
        let _ = timeout(LINGER, discard).await;
    }
}
