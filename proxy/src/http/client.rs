//! One client connection: requests in, responses out.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::{FutureExt, StreamExt};
use http::{StatusCode, Version};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout, timeout_at};

use super::request::{HeadReader, Rejection};
use super::response::{Delimiter, encode_head};
use super::{CacheStatus, Request, Response, Socket, error_response};
use crate::config::Limits;

/// How long a closing connection is read from. Closing on unread bytes would send a reset,
/// which can destroy the response on its way (RFC 9112, 9.6).
pub(super) const LINGER: Duration = Duration::from_secs(5);

/// A connection's two ends, as the client sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoints {
    pub client: SocketAddr,
    pub service: SocketAddr,
}

pub struct Client {
    pub socket: Socket,
    /// Bytes read from the socket that no request has used yet.
    pub unread: BytesMut,
}

pub enum Incoming {
    Request(Request),
    Rejected(Rejection),
    /// The client has closed the connection or left it idle, or the node is done with it.
    End,
}

/// What a response leaves the connection fit for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    KeepAlive,
    Close,
    /// Only a reset tells the client that the response is not whole.
    Reset,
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

    /// Answers `request`. With `last`, the client is told that the connection closes afterwards.
    pub async fn respond(
        &self,
        request: &Request,
        response: Response,
        last: bool,
        limits: &Limits,
    ) -> Ending {
        send(&self.socket, Some(request), response, last, limits).await
    }

    pub async fn reject(
        &self,
        Rejection(status, why): Rejection,
        node: &str,
        limits: &Limits,
    ) -> Ending {
        let mut response = error_response(status, why);
        CacheStatus::default().add_to(&mut response, node);
        send(&self.socket, None, response, true, limits).await
    }

    /// Sends our FIN, and waits a little for the client's. Returns false if it must reset instead.
    pub async fn finish(&mut self, ending: Ending) -> bool {
        if ending == Ending::Reset || self.socket.finish_sending().is_err() {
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

pub(super) async fn send(
    socket: &Socket,
    request: Option<&Request>,
    response: Response,
    last: bool,
    limits: &Limits,
) -> Ending {
    let delimiter = Delimiter::of(&response, request);
    let kept =
        request.filter(|request| !last && delimiter != Delimiter::Close && request.keeps_alive());
    let connection = match kept {
        None => Some("close"),
        Some(request) if request.version == Version::HTTP_10 => Some("keep-alive"),
        Some(_) => None,
    };
    let head = encode_head(&response, delimiter, connection);
    match write_message(socket, &head, response, delimiter, limits.stall_timeout).await {
        Ok(()) if kept.is_some() => Ending::KeepAlive,
        Ok(()) => Ending::Close,
        // The missing bytes, or the missing last chunk, show the cut.
        Err(error) if error.kind() == ErrorKind::UnexpectedEof && delimiter != Delimiter::Close => {
            Ending::Close
        }
        Err(_) => Ending::Reset,
    }
}

/// Fails with `UnexpectedEof` if the body's source does.
async fn write_message(
    socket: &Socket,
    mut head: &[u8],
    response: Response,
    delimiter: Delimiter,
    patience: Duration,
) -> io::Result<()> {
    if delimiter == Delimiter::NoBody {
        return socket.write([head], patience).await;
    }
    let mut body = response.into_body();
    let mut sent: u64 = 0;
    loop {
        // The head shares a segment with the first bytes, but does not wait for them.
        let next = match body.next().now_or_never() {
            Some(next) => next,
            None => {
                socket.write([std::mem::take(&mut head)], patience).await?;
                body.next().await
            }
        };
        let head = std::mem::take(&mut head);
        match (next, delimiter) {
            (Some(Ok(data)), Delimiter::Chunked) if !data.is_empty() => {
                let size = format!("{:x}\r\n", data.len());
                socket.write([head, size.as_bytes(), &data, b"\r\n"], patience).await?;
            }
            (Some(Ok(data)), Delimiter::Length(len)) if sent + data.len() as u64 > len => {
                return Err(ErrorKind::InvalidData.into());
            }
            (Some(Ok(data)), _) => {
                sent += data.len() as u64;
                socket.write([head, &data], patience).await?;
            }
            (None, Delimiter::Chunked) => {
                return socket.write([head, b"0\r\n\r\n"], patience).await;
            }
            (None, Delimiter::Close) => return socket.write([head], patience).await,
            (None, Delimiter::Length(len)) if sent == len => {
                return socket.write([head], patience).await;
            }
            (None | Some(Err(_)), _) => {
                socket.write([head], patience).await?;
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }
}
