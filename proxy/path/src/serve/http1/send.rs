//! Writes a response to a client.

use std::future::poll_fn;
use std::io;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use http::Version;
use offramp_http::http1::last_chunk;
use offramp_http::{Delimiter, Name};
use offramp_transport::{Body, Ending, Piece, Response, Socket};

use super::probe::{Awaited, until_gone};
use crate::node::drops::Cause;
use crate::request::resume::Pause;
use crate::request::{Exchange, Reply};

/// What has come of sending a response.
pub struct Sent {
    pub ending: Ending,
    /// Set for a response with a span that has not ended. One that has only paused has not been logged.
    pub unfinished: Option<Box<Pause>>,
    pub has_paused: bool,
}

impl From<Ending> for Sent {
    fn from(ending: Ending) -> Self {
        Self { ending, unfinished: None, has_paused: false }
    }
}

/// Counts, sends and logs it. With `is_last`, the connection closes afterwards.
pub async fn send(exchange: &Exchange<'_>, socket: &Socket, reply: Reply, is_last: bool) -> Sent {
    let Reply { response, account, span } = reply;
    let status = response.status();
    let delimiter = match response.delimiter(exchange.request()) {
        // HTTP/1.1 has trailers only after chunks, and an HTTP/2 origin may send them beside a length.
        Delimiter::Length(_) if span.is_none() && passes_trailers(exchange, &response) => {
            Delimiter::Chunked
        }
        delimiter => delimiter,
    };
    let node = exchange.node();
    // Only a head can tell the client of a close.
    let sheds =
        exchange.resumed.is_none() && (exchange.is_last || node.is_leaving() || node.is_replaced());
    let may_go_on = !is_last && delimiter != Delimiter::Close && !sheds;
    let kept = exchange.request().filter(|request| may_go_on && request.keeps_alive);
    let connection = match kept {
        None => Some("close"),
        Some(request) if request.version == Version::HTTP_10 => Some("keep-alive"),
        Some(_) => None,
    };
    let (mut head, signature) = (Vec::with_capacity(1024), exchange.begin_reply(&account));
    if exchange.resumed.is_none() {
        response.head.write_http1(&mut head, delimiter, connection, Some(signature));
    }

    let patience = exchange.config.limits.stall_timeout;
    let mut writer = Writer {
        socket,
        head: &head[socket.take_lead().min(head.len())..],
        delimiter,
        patience,
        sent: 0,
        may_pause: span.is_some(),
    };
    let written = match exchange.paced(response.body) {
        _ if delimiter == Delimiter::NoBody => writer.bytes([b""; 3]).await.map_err(Cause::from),
        Body::Full(data) => {
            let written = writer.bytes([&data, b"", b""]).await;
            written.map(|()| writer.sent = data.len() as u64).map_err(Cause::from)
        }
        body => Box::pin(writer.stream(body)).await,
    };
    let sent = writer.sent;
    let is_short = matches!(delimiter, Delimiter::Length(len) if sent < len);
    let unfinished = span
        .filter(|_| is_short)
        .map(|span| Box::new(Pause { account, status, span: *span, sent }));
    if written.is_ok() && unfinished.is_some() {
        return Sent { ending: Ending::KeepAlive, unfinished, has_paused: true };
    }
    exchange.log(&account, status, sent);
    let Err(cause) = written else {
        return if kept.is_some() { Ending::KeepAlive } else { Ending::Close }.into();
    };
    exchange.node().count_drop(cause);
    // The missing bytes, or the missing last chunk, show the cut. A probe's zero could pass for that chunk.
    let shows_cut = delimiter != Delimiter::Close && socket.take_lead() == 0;
    let ending =
        if cause == Cause::SourceFailed && shows_cut { Ending::Close } else { Ending::Reset };
    Sent { ending, unfinished, has_paused: false }
}

/// Whether the response announces trailers, and the client has said that it takes them.
fn passes_trailers(exchange: &Exchange<'_>, response: &Response) -> bool {
    matches!(response.body, Body::Stream { .. })
        && exchange.resumed.is_none()
        && exchange.request().is_some_and(|request| request.fields.has(Name::Te))
        && response.head.fields().has(Name::Trailer)
}

struct Writer<'a> {
    socket: &'a Socket,
    /// Empty once it has been written.
    head: &'a [u8],
    delimiter: Delimiter,
    patience: Duration,
    sent: u64,
    may_pause: bool,
}

impl<'a> Writer<'a> {
    async fn stream(&mut self, mut body: Body) -> Result<(), Cause> {
        let mut trailers = None;
        loop {
            if let (Body::Download(download), b"", true) =
                (&mut body, self.head, self.socket.is_plain())
            {
                let spliced = self.unless_gone(poll_fn(|cx| download.poll_splice(cx))).await?;
                if let Some(pipe) = spliced.map_err(|_| Cause::SourceFailed)? {
                    self.socket.send_pipe(pipe, self.patience, &mut self.sent).await?;
                    continue;
                }
            }
            // The head shares a segment with the first bytes, but does not wait for them.
            let next = match body.next().now_or_never() {
                Some(next) => next,
                None => {
                    self.bytes([b""; 3]).await?;
                    self.unless_gone(body.next()).await?
                }
            };
            let is_whole = match (next, self.delimiter) {
                (Some(Ok(piece)), Delimiter::Length(len)) if self.sent + piece.length() > len => {
                    false
                }
                (Some(Ok(Piece::Trailers(fields))), _) => {
                    trailers = Some(fields);
                    continue;
                }
                (Some(Ok(piece)), _) if piece.length() == 0 => continue,
                (Some(Ok(piece)), _) => {
                    self.piece(piece).await?;
                    continue;
                }
                (None, Delimiter::Chunked) => {
                    self.socket.take_lead();
                    return Ok(self.bytes([&last_chunk(trailers.as_deref()), b"", b""]).await?);
                }
                (None, Delimiter::Length(len)) => self.sent == len || self.may_pause,
                (next, _) => next.is_none(),
            };
            self.bytes([b""; 3]).await?;
            return if is_whole { Ok(()) } else { Err(Cause::SourceFailed) };
        }
    }

    async fn unless_gone<T>(&self, source: impl Future<Output = T>) -> Result<T, Cause> {
        let awaited =
            if self.delimiter == Delimiter::Chunked { Awaited::Chunk } else { Awaited::Content };
        tokio::select! {
            biased;
            next = source => Ok(next),
            () = until_gone(self.socket, awaited) => Err(Cause::ClientLeft),
        }
    }

    async fn piece(&mut self, piece: Piece) -> io::Result<()> {
        // Zeros that were sent ahead are part of this chunk's size.
        self.socket.take_lead();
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
            Piece::Trailers(_) => {}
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
