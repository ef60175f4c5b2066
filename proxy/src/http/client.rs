//! One client connection, and the wait for its requests.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout, timeout_at};

use super::request::{HeadReader, Rejection};
use super::{Ending, Request, Socket};
use crate::config::Limits;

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
    /// The client has closed the connection or left it idle, or the node is done with it.
    End,
}

impl Client {
    /// Waits for a request's head. `stop` ends the wait, unless a request has begun to arrive.
    pub async fn next_request(
        &mut self,
        limits: &Limits,
        stop: impl Future<Output = ()>,
    ) -> Incoming {
        if self.unread.is_empty() {
            let read = tokio::select! {
                biased;
                read = timeout(limits.keep_alive, self.socket.read(&mut self.unread, 4096)) => read,
                () = stop => return Incoming::End,
            };
            if !matches!(read, Ok(Ok(1..))) {
                return Incoming::End;
            }
        }
        let deadline = Instant::now() + limits.head_timeout;
        let mut heads = HeadReader::default();
        loop {
            match heads.take(&mut self.unread, limits) {
                Ok(Some(request)) => return Incoming::Request(request),
                Ok(None) => {}
                Err(rejection) => return Incoming::Rejected(rejection),
            }
            match timeout_at(deadline, self.socket.read(&mut self.unread, 4096)).await {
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
