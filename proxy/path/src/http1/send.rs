//! Writes a response to a client.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use http::Version;
use offramp_http::Delimiter;
use offramp_transport::{Body, Ending, Piece, Socket};

use crate::exchange::{Exchange, Reply};

/// Counts, sends and logs it. With `is_last`, the connection closes afterwards.
pub async fn send(exchange: &Exchange<'_>, socket: &Socket, reply: Reply, is_last: bool) -> Ending {
    let Reply { response, account } = reply;
    let (status, delimiter) = (response.status(), response.delimiter(exchange.request()));
    let may_go_on = !is_last && delimiter != Delimiter::Close && !exchange.node().is_leaving();
    let kept = exchange.request().filter(|request| may_go_on && request.keeps_alive);
    let connection = match kept {
        None => Some("close"),
        Some(request) if request.version == Version::HTTP_10 => Some("keep-alive"),
        Some(_) => None,
    };
    let mut head = Vec::with_capacity(1024);
    response.head.write_http1(
        &mut head,
        delimiter,
        connection,
        Some(exchange.begin_reply(&account)),
    );

    let patience = exchange.config.limits.stall_timeout;
    let mut writer = Writer { socket, head: &head, delimiter, patience, sent: 0 };
    let written = match response.body {
        _ if delimiter == Delimiter::NoBody => writer.bytes([b""; 3]).await,
        Body::Full(data) => {
            writer.bytes([&data, b"", b""]).await.map(|()| writer.sent = data.len() as u64)
        }
        body => Box::pin(writer.stream(body)).await,
    };
    exchange.log(&account, status, writer.sent);
    match written {
        Ok(()) if kept.is_some() => Ending::KeepAlive,
        Ok(()) => Ending::Close,
        // The missing bytes, or the missing last chunk, show the cut.
        Err(error) if error.kind() == ErrorKind::UnexpectedEof && delimiter != Delimiter::Close => {
            Ending::Close
        }
        Err(_) => Ending::Reset,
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

impl<'a> Writer<'a> {
    /// Fails with `UnexpectedEof` if the body's source does.
    async fn stream(&mut self, mut body: Body) -> io::Result<()> {
        loop {
            if let (Body::Download(download), b"", true) =
                (&mut body, self.head, self.socket.is_plain())
                && let Some(pipe) = poll_fn(|cx| download.poll_splice(cx))
                    .await
                    .map_err(|_| ErrorKind::UnexpectedEof)?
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
                (Some(Ok(piece)), Delimiter::Length(len)) if self.sent + piece.length() > len => {
                    return Err(ErrorKind::InvalidData.into());
                }
                (Some(Ok(piece)), _) if piece.length() == 0 => {}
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
            Delimiter::Chunked => (format!("{:x}\r\n", piece.length()), &b"\r\n"[..]),
            _ => (String::new(), &b""[..]),
        };
        match piece {
            Piece::Bytes(data) => {
                self.bytes([before.as_bytes(), &data, after]).await?;
                self.sent += data.len() as u64;
            }
            Piece::File(file, range) => {
                let before = [std::mem::take(&mut self.head), before.as_bytes()];
                self.socket.send_file(before, (file, range), self.patience, &mut self.sent).await?;
                self.bytes([after, b"", b""]).await?;
            }
        }
        Ok(())
    }

    fn bytes<'p>(
        &mut self,
        parts: [&'p [u8]; 3],
    ) -> impl Future<Output = io::Result<()>> + use<'a, 'p>
    where
        'a: 'p,
    {
        let [first, second, third] = parts;
        self.socket.write([std::mem::take(&mut self.head), first, second, third], self.patience)
    }
}
