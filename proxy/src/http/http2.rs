//! HTTP/2 towards clients. Each stream's request is rewritten as HTTP/1.1 and parsed as any other,
//! so the same rules hold for both.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream, SendStream};
use http::{Version, header};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::request::Framing;
use super::response::Delimiter;
use super::socket::PAUSES;
use super::{Body, Client, Ending, Interim, Piece, Rejection, Request, Response, Sent};
use crate::sys::tcp;
use offramp_config::Limits;

const MAX_STREAMS: u32 = 128;
/// What lies between h2 and the socket, and what each stream may queue.
const BUFFER: usize = 64 << 10;
/// For uploads.
const WINDOW: u32 = 1 << 20;
/// How long our first frames are held back for a request that may be on its way.
const GRACE: Duration = Duration::from_millis(25);
/// How long a client has to take note of a GOAWAY.
const FAREWELL: Duration = Duration::from_secs(1);

fn builder(limits: &Limits) -> Builder {
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(limits.head_size as u32)
        .max_send_buffer_size(BUFFER);
    builder.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
    builder
}

pub struct Stream {
    pub request: Result<Request, Rejection>,
    pub body: Body,
    pub responder: Responder,
}

pub struct Responder(SendResponse<Bytes>);

impl Client {
    /// The first request, if it comes without our SETTINGS. No byte is sent, and none is used up.
    pub async fn peek_http2(&mut self, limits: &Limits) -> Option<Request> {
        // With TLS 1.2, the client can start only when our last handshake message has reached it.
        let rtt = tcp::counters(std::os::fd::AsFd::as_fd(&self.socket))
            .map_or(0, |counters| counters.rtt_micros);
        let mut deadline = Instant::now() + Duration::from_micros(rtt.into()) * 2 + GRACE;
        while self.unread.len() < BUFFER {
            timeout_at(deadline, self.socket.read(&mut self.unread, 4096))
                .await
                .ok()?
                .ok()
                .filter(|len| *len > 0)?;
            deadline = deadline.min(Instant::now() + GRACE);
            // The pipe stays open and silent, so this stops at the end of what has come.
            let (near, mut far) = duplex(2 * BUFFER);
            let trial = async {
                far.write_all(&self.unread).await.ok()?;
                let (request, _) =
                    builder(limits).handshake::<_, Bytes>(near).await.ok()?.accept().await?.ok()?;
                convert(&request, limits).ok()
            };
            if let Some(request) = tokio::task::unconstrained(trial).now_or_never() {
                return request;
            }
        }
        None
    }

    /// Serves streams from the first byte on, until the client is done or idle, or `stop` and then the last stream.
    pub async fn serve_http2<F: Future<Output = ()>>(
        &mut self,
        limits: &Limits,
        stop: impl Future<Output = ()>,
        mut answer: impl FnMut(Stream) -> F,
    ) -> Ending {
        let (near, far) = duplex(BUFFER);
        let serve = async {
            let Ok(Ok(mut connection)) =
                timeout(limits.head_timeout, builder(limits).handshake(near)).await
            else {
                return;
            };
            let (mut streams, mut stop, mut is_stopping) =
                (FuturesUnordered::new(), pin!(stop), false);
            loop {
                tokio::select! {
                    accepted = connection.accept() => match accepted {
                        Some(Ok((request, responder))) => streams.push(answer(open(request, responder, limits))),
                        _ => break,
                    },
                    Some(()) = streams.next() => {}
                    () = &mut stop, if !is_stopping => {
                        is_stopping = true;
                        connection.graceful_shutdown();
                    }
                    () = sleep(if is_stopping { FAREWELL } else { limits.keep_alive }), if streams.is_empty() => {
                        connection.abrupt_shutdown(Reason::NO_ERROR);
                    }
                }
            }
            drop(connection);
            // Each now fails, and is logged.
            streams.count().await;
        };
        match tokio::join!(self.pump(far, limits.stall_timeout), serve).0 {
            Ok(()) => Ending::Close,
            Err(_) => Ending::Reset,
        }
    }

    /// Carries bytes both ways, until h2 has let go of the pipe.
    async fn pump(&mut self, pipe: DuplexStream, patience: Duration) -> io::Result<()> {
        let ((mut from_h2, mut to_h2), Self { socket, unread }) = (tokio::io::split(pipe), self);
        let upward = async {
            while (!unread.is_empty() || socket.read(unread, 16 << 10).await? > 0)
                && to_h2.write_all_buf(unread).await.is_ok()
            {}
            let _ = to_h2.shutdown().await;
            std::future::pending().await
        };
        let downward = async {
            let mut frames = BytesMut::with_capacity(BUFFER);
            while from_h2.read_buf(&mut frames).await? > 0 {
                socket.write([&frames], patience).await?;
                frames.clear();
            }
            Ok(())
        };
        tokio::select! {
            result = upward => result,
            result = downward => result,
        }
    }
}

fn convert(request: &http::Request<RecvStream>, limits: &Limits) -> Result<Request, Rejection> {
    let (uri, headers) = (request.uri(), request.headers());
    let mut head = format!(
        "{} {} HTTP/1.1\r\n",
        request.method(),
        uri.path_and_query().map_or("/", |target| target.as_str())
    )
    .into_bytes();
    let mut line =
        |name: &str, value: &[u8]| head.extend([name.as_bytes(), b":", value, b"\r\n"].concat());
    uri.authority().into_iter().for_each(|authority| line("host", authority.as_str().as_bytes()));
    let is_kept = |name: &header::HeaderName| {
        name != header::COOKIE && (name != header::HOST || uri.authority().is_none())
    };
    headers
        .iter()
        .filter(|(name, _)| is_kept(name))
        .for_each(|(name, value)| line(name.as_str(), value.as_bytes()));
    // RFC 9113, 8.2.3.
    if let crumbs @ [_, ..] = &headers
        .get_all(header::COOKIE)
        .iter()
        .map(|crumb| crumb.as_bytes())
        .collect::<Vec<_>>()[..]
    {
        line("cookie", &crumbs.join(&b"; "[..]));
    }
    if !request.body().is_end_stream() && !headers.contains_key(header::CONTENT_LENGTH) {
        line("transfer-encoding", b"chunked");
    }
    head.extend(b"\r\n");
    Ok(Request {
        version: Version::HTTP_2,
        ..Request::parse(head.into(), limits.header_count)?.over(true)
    })
}

fn open(
    request: http::Request<RecvStream>,
    responder: SendResponse<Bytes>,
    limits: &Limits,
) -> Stream {
    let (parsed, patience) = (convert(&request, limits), limits.stall_timeout);
    let pieces = stream::try_unfold(request.into_body(), move |mut frames| async move {
        let Some(data) =
            timeout(patience, frames.data()).await?.transpose().map_err(io::Error::other)?
        else {
            return Ok(None);
        };
        let _ = frames.flow_control().release_capacity(data.len());
        Ok(Some((Piece::Bytes(data), frames)))
    });
    let body = match parsed.as_ref().map(|request| request.framing) {
        Ok(Framing::Length(0)) | Err(_) => Body::EMPTY,
        Ok(Framing::Length(len)) => Body::Stream { len: Some(len), pieces: pieces.fuse().boxed() },
        Ok(Framing::Chunked) => Body::Stream { len: None, pieces: pieces.fuse().boxed() },
    };
    Stream { request: parsed, body, responder: Responder(responder) }
}

impl Responder {
    /// Runs `work`, and sends the interim responses that it gives. `None` if the client gives up first.
    pub async fn await_response<F: Future>(
        &mut self,
        work: impl FnOnce(Interim) -> F,
    ) -> Option<F::Output> {
        let (sender, mut interim) = mpsc::channel::<Response>(8);
        let mut work = pin!(work(sender));
        loop {
            tokio::select! {
                biased;
                Some(early) = interim.recv() => drop(self.0.send_informational(early.map(drop))),
                done = &mut work => return Some(done),
                _ = poll_fn(|cx| self.0.poll_reset(cx)) => return None,
            }
        }
    }

    /// A body that is cut resets the stream.
    pub async fn send(
        mut self,
        request: Option<&Request>,
        response: Response,
        patience: Duration,
    ) -> Sent {
        let (delimiter, (mut head, body)) =
            (Delimiter::of(&response, request), response.into_parts());
        let mut sent = Sent { ending: Ending::KeepAlive, status: head.status, bytes: 0 };
        match delimiter {
            Delimiter::Length(len) => drop(head.headers.insert(header::CONTENT_LENGTH, len.into())),
            Delimiter::NoBody if head.status != http::StatusCode::NO_CONTENT => {}
            _ => drop(head.headers.remove(header::CONTENT_LENGTH)),
        }
        if !head.headers.contains_key(header::DATE) {
            head.headers.extend(
                httpdate::fmt_http_date(SystemTime::now())
                    .try_into()
                    .map(|date| (header::DATE, date)),
            );
        }
        let is_empty = matches!(delimiter, Delimiter::NoBody | Delimiter::Length(0));
        if let Ok(mut stream) = self.0.send_response(http::Response::from_parts(head, ()), is_empty)
            && !is_empty
            && send_body(&mut stream, body.in_memory(), patience, &mut sent.bytes).await.is_none()
        {
            stream.send_reset(Reason::INTERNAL_ERROR);
        }
        sent
    }
}

async fn send_body(
    stream: &mut SendStream<Bytes>,
    mut body: Body,
    patience: Duration,
    sent: &mut u64,
) -> Option<()> {
    let len = body.len();
    loop {
        let next = tokio::select! {
            biased;
            next = body.next_bytes() => next,
            _ = poll_fn(|cx| stream.poll_reset(cx)) => return None,
        };
        let Some(mut bytes) = next.transpose().ok()? else {
            return len.is_none().then(|| stream.send_data(Bytes::new(), true).ok())?;
        };
        while !bytes.is_empty() {
            stream.reserve_capacity(bytes.len());
            while stream.capacity() == 0 {
                timeout(PAUSES * patience, poll_fn(|cx| stream.poll_capacity(cx)))
                    .await
                    .ok()??
                    .ok()?;
            }
            let frame = bytes.split_to(bytes.len().min(stream.capacity()));
            *sent += frame.len() as u64;
            stream.send_data(frame, len == Some(*sent)).ok()?;
        }
        if len == Some(*sent) {
            return Some(());
        }
    }
}
