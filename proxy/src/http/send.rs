//! Writes responses to a client.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use http::{StatusCode, Version};
use tokio::sync::mpsc;

use super::response::{Delimiter, encode_head};
use super::{Body, Piece, Request, Response, Socket};
use offramp_config::Limits;

/// What a response leaves the connection fit for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    KeepAlive,
    Close,
    /// Only a reset tells the client that the response is not whole.
    Reset,
}

#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub ending: Ending,
    pub status: StatusCode,
    /// Of the body.
    pub bytes: u64,
}

/// Where an origin's 1xx responses go. Those that find it full are dropped.
pub type Interim = mpsc::Sender<Response>;

/// `request` is `None` if it could not be parsed. With `last`, the connection closes afterwards.
pub async fn send(
    socket: &Socket,
    request: Option<&Request>,
    response: Response,
    last: bool,
    limits: &Limits,
) -> Sent {
    let (delimiter, status) = (Delimiter::of(&response, request), response.status());
    let kept =
        request.filter(|request| !last && delimiter != Delimiter::Close && request.keeps_alive);
    let connection = match kept {
        _ if status == StatusCode::SWITCHING_PROTOCOLS => Some("upgrade"),
        None => Some("close"),
        Some(request) if request.version == Version::HTTP_10 => Some("keep-alive"),
        Some(_) => None,
    };
    let head = encode_head(&response, delimiter, connection);
    let sent =
        Prepared { head, status, delimiter, body: response.into_body() }.send(socket, limits).await;
    Sent {
        ending: if kept.is_none() && sent.ending == Ending::KeepAlive {
            Ending::Close
        } else {
            sent.ending
        },
        ..sent
    }
}

/// A response whose head is as on the wire.
pub struct Prepared {
    pub(super) head: Vec<u8>,
    pub(super) status: StatusCode,
    pub(super) delimiter: Delimiter,
    pub(super) body: Body,
}

impl Prepared {
    pub async fn send(self, socket: &Socket, limits: &Limits) -> Sent {
        let Self { head, status, delimiter, body } = self;
        let mut writer =
            Writer { socket, head: &head, delimiter, patience: limits.stall_timeout, sent: 0 };
        let ending = match writer.write(body).await {
            Ok(()) => Ending::KeepAlive,
            // The missing bytes, or the missing last chunk, show the cut.
            Err(error)
                if error.kind() == ErrorKind::UnexpectedEof && delimiter != Delimiter::Close =>
            {
                Ending::Close
            }
            Err(_) => Ending::Reset,
        };
        Sent { ending, status, bytes: writer.sent }
    }
}

/// Runs `work`, and meanwhile sends the client the interim responses that it gives.
/// A client that does not take them does not hold `work` up: others may be waiting for it.
pub async fn with_interim<T>(
    socket: &Socket,
    request: &Request,
    limits: &Limits,
    work: impl AsyncFnOnce(Interim) -> T,
) -> T {
    let (sender, mut responses) = mpsc::channel::<Response>(8);
    let (mut work, mut done) = (pin!(work(sender)), None);
    loop {
        let response = match done {
            Some(outcome) if responses.is_empty() => return outcome,
            _ => tokio::select! {
            biased;
            outcome = &mut work, if done.is_none() => { done = Some(outcome); continue; }
            Some(response) = responses.recv() => response,
            },
        };
        let mut write = Box::pin(send_interim(socket, request, response, limits));
        if done.is_none() {
            tokio::select! {
            () = &mut write => continue,
            outcome = &mut work => done = Some(outcome),
            }
        }
        write.await;
    }
}

async fn send_interim(socket: &Socket, request: &Request, response: Response, limits: &Limits) {
    let head = encode_head(&response, Delimiter::NoBody, None);
    // An HTTP/1.0 client knows none (RFC 9110, 15.2).
    if request.version == Version::HTTP_11
        && socket.write([&head], limits.stall_timeout).await.is_err()
    {
        // Half a head may be out, so nothing more may follow it.
        let _ = socket.stop_sending();
    }
}

struct Writer<'a> {
    socket: &'a Socket,
    /// Empty once it has been written.
    head: &'a [u8],
    delimiter: Delimiter,
    patience: Duration,
    sent: u64,
}

impl Writer<'_> {
    /// Fails with `UnexpectedEof` if the body's source does.
    async fn write(&mut self, body: Body) -> io::Result<()> {
        if self.delimiter == Delimiter::NoBody {
            return self.bytes([b""; 3]).await;
        }
        if let Body::Full(data) = &body {
            return self.bytes([data, b"", b""]).await.map(|()| self.sent = data.len() as u64);
        }
        Box::pin(self.stream(body)).await
    }

    async fn stream(&mut self, mut body: Body) -> io::Result<()> {
        loop {
            if let (Body::Download(download), b"", true) =
                (&mut body, self.head, self.socket.is_plain())
                && let Some(pipe) = download.splice().await.map_err(|_| ErrorKind::UnexpectedEof)?
            {
                self.socket.send_pipe(pipe, self.patience, &mut self.sent).await?;
                continue;
            }
            // The head shares a segment with the first bytes, but does not wait for them.
            let next = match body.next().now_or_never() {
                Some(next) => next,
                None => {
                    self.bytes([b""; 3]).await?;
                    body.next().await
                }
            };
            match (next, self.delimiter) {
                (Some(Ok(piece)), Delimiter::Length(len)) if self.sent + piece.len() > len => {
                    return Err(ErrorKind::InvalidData.into());
                }
                (Some(Ok(piece)), _) if piece.len() == 0 => {}
                (Some(Ok(piece)), _) => self.piece(piece).await?,
                (None, Delimiter::Chunked) => return self.bytes([b"0\r\n\r\n", b"", b""]).await,
                (None, Delimiter::Close) => return self.bytes([b""; 3]).await,
                (None, Delimiter::Length(len)) if self.sent == len => {
                    return self.bytes([b""; 3]).await;
                }
                (None | Some(Err(_)), _) => {
                    self.bytes([b""; 3]).await?;
                    return Err(ErrorKind::UnexpectedEof.into());
                }
            }
        }
    }

    async fn piece(&mut self, piece: Piece) -> io::Result<()> {
        let (before, after) = match self.delimiter {
            Delimiter::Chunked => (format!("{:x}\r\n", piece.len()), &b"\r\n"[..]),
            _ => (String::new(), &b""[..]),
        };
        match piece {
            Piece::Bytes(data) => {
                self.bytes([before.as_bytes(), &data, after]).await?;
                self.sent += data.len() as u64;
            }
            Piece::File(file, range) => {
                self.socket
                    .write_start([std::mem::take(&mut self.head), before.as_bytes()], self.patience)
                    .await?;
                self.socket.send_file(&file, range, self.patience, &mut self.sent).await?;
                self.bytes([after, b"", b""]).await?;
            }
        }
        Ok(())
    }

    async fn bytes(&mut self, [first, second, third]: [&[u8]; 3]) -> io::Result<()> {
        self.socket
            .write([std::mem::take(&mut self.head), first, second, third], self.patience)
            .await
    }
}
