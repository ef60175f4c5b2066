//! Writes a response to a client.

use std::future::poll_fn;
use std::io;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use http::Version;
use offramp_cache::Span;
use offramp_http::http1::last_chunk;
use offramp_http::{Delimiter, Name};
use offramp_transport::{Body, Ending, Piece, Response, Socket};

use super::probe::{Awaited, until_gone};
use crate::request::{Exchange, Reply};
use offramp_session::{Cause, End};

/// What has come of sending a response.
pub struct Sent {
    pub ending: Ending,
    /// Set if another sender is to go on with the response.
    pub pause: Option<Box<Pause>>,
}

/// A leg of `span` has ended after `sent` bytes.
pub struct Pause {
    pub span: Span,
    pub sent: u64,
}

impl From<Ending> for Sent {
    fn from(ending: Ending) -> Self {
        Self { ending, pause: None }
    }
}

/// With `is_last`, the connection closes afterwards.
pub async fn send(exchange: &Exchange<'_>, socket: &Socket, reply: Reply, is_last: bool) -> Sent {
    let Reply { response, account, span } = reply;
    if !exchange.goes_on_with(&response) {
        exchange.connection.count_drop(Cause::SourceFailed);
        return Ending::Close.into();
    }
    exchange.note_head(account, response.status());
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
    let (mut head, signature) = (Vec::with_capacity(1024), exchange.begin_reply(&account.status));
    if exchange.resumed.is_none() {
        response.head.write_http1(&mut head, delimiter, connection, Some(signature));
    }

    let patience = exchange.config.limits.stall_timeout;
    let mut writer = Writer {
        exchange,
        end: None,
        socket,
        head: &head[socket.take_lead().min(head.len())..],
        delimiter,
        patience,
        sent: 0,
        may_pause: span.is_some(),
    };
    let written = match exchange.paced(response.body) {
        _ if delimiter == Delimiter::NoBody => writer.bytes([b""; 3]).await.map_err(Cause::from),
        Body::Full(data) => writer.content(b"", &data, b"").await.map_err(Cause::from),
        body => Box::pin(writer.stream(body)).await,
    };
    let sent = writer.sent;
    let is_short = matches!(delimiter, Delimiter::Length(len) if sent < len);
    let pause = span
        .filter(|_| is_short && written.is_ok())
        .map(|span| Box::new(Pause { span: *span, sent }));
    let Err(cause) = written else {
        writer.end = Some(if pause.is_some() { End::Paused } else { End::Complete });
        let goes_on = kept.is_some() || pause.is_some();
        return Sent { ending: if goes_on { Ending::KeepAlive } else { Ending::Close }, pause };
    };
    writer.end = Some(End::Failed(cause));
    exchange.connection.count_drop(cause);
    // The missing bytes, or the missing last chunk, show the cut. A probe's zero could pass for that chunk.
    if cause == Cause::SourceFailed && delimiter != Delimiter::Close && socket.take_lead() == 0 {
        return Ending::Close.into();
    }
    writer.sent = sent.saturating_sub(socket.undelivered());
    Ending::Reset.into()
}

/// Whether the response announces trailers, and the client has said that it takes them.
fn passes_trailers(exchange: &Exchange<'_>, response: &Response) -> bool {
    matches!(response.body, Body::Stream { .. })
        && exchange.resumed.is_none()
        && exchange.request().is_some_and(|request| request.fields.has(Name::Te))
        && response.head.fields().has(Name::Trailer)
}

struct Writer<'a> {
    exchange: &'a Exchange<'a>,
    /// `None` while the response is under way.
    end: Option<End>,
    socket: &'a Socket,
    /// Empty once it has been written.
    head: &'a [u8],
    delimiter: Delimiter,
    patience: Duration,
    sent: u64,
    may_pause: bool,
}

/// Its bytes count also if it is dropped in the middle of the body.
impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.exchange.note_part(self.sent, self.end);
    }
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
            Piece::Bytes(data) => self.content(before.as_bytes(), &data, after).await?,
            Piece::File(file, range) => {
                let before = [std::mem::take(&mut self.head), before.as_bytes()];
                self.socket.send_file(before, (file, range), self.patience, &mut self.sent).await?;
                self.bytes([after, b"", b""]).await?;
            }
            Piece::Trailers(_) => {}
        }
        Ok(())
    }

    /// Counts as much of `data` as the socket takes.
    async fn content(&mut self, before: &[u8], data: &[u8], after: &[u8]) -> io::Result<()> {
        let mut parts = [std::mem::take(&mut self.head), before, data, after];
        let written = self.socket.write_from(&mut parts, self.patience).await;
        self.sent += (data.len() - parts[2].len()) as u64;
        written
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
