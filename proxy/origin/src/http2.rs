//! Requests to an origin by HTTP/2, many on each connection, with bodies that stream both ways.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use offramp_http::{Fields, Name, Names, ResponseHead, fields};
use offramp_transport::{Body, Interim, Piece, Response};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::exchange::{ENDLESS_INTERIM, Failure, MAX_INTERIM, Outgoing};
use crate::pool::Server;

const STREAM_WINDOW: u32 = 1 << 20;
/// So large that no stream whose client has stalled holds the others up.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
const MAX_HEAD: u32 = 128 << 10;
/// On one connection, whatever the server allows.
const MAX_STREAMS: usize = 100;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The library takes none of these in a path.
const UNFIT: &AsciiSet = &CONTROLS.add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');

#[derive(Default)]
pub struct Channels(Mutex<Vec<Channel>>);

/// One connection. It closes when this and its last stream have gone.
struct Channel {
    sender: SendRequest<Bytes>,
    name: Option<Box<str>>,
    address: IpAddr,
    /// Each stream holds one, and sets it if it gets no answer: the connection may be dead.
    seats: Arc<AtomicBool>,
    used_at: Instant,
    driver: JoinHandle<()>,
}

struct Seat {
    sender: SendRequest<Bytes>,
    held: Arc<AtomicBool>,
    is_first: bool,
}

impl Channels {
    pub fn close_idle(&self) {
        if let Ok(mut channels) = self.0.try_lock() {
            channels.retain(|channel| {
                Arc::strong_count(&channel.seats) > 1 || channel.used_at.elapsed() < IDLE_TIMEOUT
            });
        }
    }

    /// Requests that come while a connection is being made wait for it.
    async fn seat(
        &self,
        server: &Server,
        name: Option<&str>,
        patience: Duration,
    ) -> io::Result<Seat> {
        let mut channels = self.0.lock().await;
        channels.retain_mut(|channel| {
            // One that has been told to go away takes no new stream.
            let is_open =
                !matches!(poll_fn(|cx| channel.sender.poll_ready(cx)).now_or_never(), Some(Err(_)));
            is_open
                && !channel.seats.load(Ordering::Relaxed)
                && !channel.driver.is_finished()
                && server.has_address(channel.address)
        });
        let has_room = |channel: &Channel| {
            Arc::strong_count(&channel.seats)
                <= channel.sender.current_max_send_streams().min(MAX_STREAMS)
        };
        let found = channels
            .iter()
            .position(|channel| channel.name.as_deref() == name && has_room(channel));
        if found.is_none() {
            let link = server.connect(name, patience, true).await?;
            let mut builder = Builder::new();
            builder
                .initial_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .max_header_list_size(MAX_HEAD);
            let (sender, connection) = builder
                .enable_push(false)
                .initial_max_send_streams(MAX_STREAMS)
                .handshake(link.wire)
                .await
                .map_err(io::Error::other)?;
            let driver = tokio::spawn(async { drop(connection.await) });
            channels.push(Channel {
                sender,
                name: link.name,
                address: link.address,
                seats: Arc::default(),
                used_at: Instant::now(),
                driver,
            });
        }
        let index = found.unwrap_or(channels.len() - 1);
        let channel = &mut channels[index];
        channel.used_at = Instant::now();
        Ok(Seat {
            sender: channel.sender.clone(),
            held: channel.seats.clone(),
            is_first: found.is_none(),
        })
    }
}

/// `name` is as [`Server::site_name`] gives it.
pub async fn exchange(
    server: &Server,
    name: Option<&str>,
    connect_timeout: Duration,
    request: Outgoing<'_>,
) -> Result<Response, Failure> {
    let Outgoing { head, mut body, is_head, interim, patience } = request;
    let scheme = if server.url.trust().is_some() { "https" } else { "http" };
    let head = from_http1(&head, scheme).ok_or(Failure::Abandoned)?;
    let mut may_repeat = body.length() == Some(0);
    loop {
        let seated =
            timeout(connect_timeout, server.channels.seat(server, name, connect_timeout)).await;
        let Seat { mut sender, held, is_first } = match seated.map_err(io::Error::from).flatten() {
            Ok(seat) => seat,
            Err(error) => {
                server.complain(&format!("could not connect: {error}"));
                return Err(Failure::Unsent(body));
            }
        };
        let is_empty = body.length() == Some(0);
        let Ok((answer, stream)) = sender.send_request(head.clone(), is_empty) else {
            return Err(Failure::Unsent(body));
        };
        let mut upload = (!is_empty).then(|| {
            AbortOnDropHandle::new(tokio::spawn(upload(
                stream,
                std::mem::take(&mut body),
                patience,
            )))
        });
        // The wait for the answer starts when the body has gone.
        let overdue = async {
            if let Some(upload) = &mut upload
                && upload.await.is_ok_and(|is_whole| !is_whole)
            {
                return Failure::Abandoned;
            }
            sleep(patience).await;
            held.store(true, Ordering::Relaxed);
            Failure::Sent(io::Error::new(
                ErrorKind::TimedOut,
                format!("no answer within {patience:?}"),
            ))
        };
        let answer = tokio::select! {
            biased;
            failure = overdue => return Err(failure),
            answer = final_head(answer, interim) => answer,
        };
        let error = match answer {
            Ok(Some(answer)) => return response(answer, is_head, patience, (held, upload)),
            Ok(None) => return Err(Failure::Sent(io::Error::other(ENDLESS_INTERIM))),
            Err(error) => error,
        };
        // RFC 9113, 8.7. An idle connection may also have been closed just now.
        let was_not_begun = error.is_remote()
            && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM));
        if !(std::mem::take(&mut may_repeat)
            && (was_not_begun || (!is_first && head.method().is_idempotent())))
        {
            return Err(Failure::Sent(io::Error::other(format!("HTTP/2 failed: {error}"))));
        }
    }
}

/// `None` if too many interim responses come before it.
async fn final_head(
    mut answer: ResponseFuture,
    interim: Option<&Interim>,
) -> Result<Option<http::Response<RecvStream>>, h2::Error> {
    for _ in 0..MAX_INTERIM {
        let Some(early) = poll_fn(|cx| answer.poll_informational(cx)).await.transpose()? else {
            return answer.await.map(Some);
        };
        if let (Some(interim), Ok(fields)) = (interim, fields_of(early.headers())) {
            interim.send(ResponseHead::new(early.status(), fields));
        }
    }
    Ok(None)
}

/// So that an origin gets the same fields by either protocol.
fn from_http1(head: &[u8], scheme: &str) -> Option<http::Request<()>> {
    let mut lines = head.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end);
    let mut words = lines.next()?.split(|byte| *byte == b' ');
    let (method, target) = (words.next()?, words.next()?);
    let (mut headers, mut authority) = (HeaderMap::new(), &b""[..]);
    for line in lines.filter(|line| !line.is_empty()) {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        match (Name::of(name), value[1..].trim_ascii_start()) {
            (Name::Host, value) => authority = value,
            (known, _) if known != Name::Te && Names::HOP_BY_HOP.contains(known) => {}
            (_, value) => drop(
                headers
                    .try_append(
                        HeaderName::from_bytes(name).ok()?,
                        HeaderValue::from_bytes(value).ok()?,
                    )
                    .ok()?,
            ),
        }
    }
    let uri = Uri::builder()
        .scheme(scheme)
        .authority(authority)
        .path_and_query(percent_encode(target, UNFIT).to_string());
    let mut request =
        http::Request::builder().method(method).uri(uri.build().ok()?).body(()).ok()?;
    *request.headers_mut() = headers;
    Some(request)
}

/// Returns false if the client has not finished it.
async fn upload(mut stream: SendStream<Bytes>, mut body: Body, patience: Duration) -> bool {
    loop {
        let next = tokio::select! {
            next = body.next() => next,
            _ = poll_fn(|cx| stream.poll_reset(cx)) => return true,
        };
        let mut data = match next {
            Some(Ok(Piece::Bytes(data))) => data,
            Some(Ok(Piece::Trailers(trailers))) => {
                let pairs = trailers.iter().filter_map(|field| {
                    Some((
                        HeaderName::from_bytes(field.spelling).ok()?,
                        HeaderValue::from_bytes(field.value).ok()?,
                    ))
                });
                // Here and below, a failure shows in the response.
                let _ = stream.send_trailers(pairs.collect());
                return true;
            }
            None => {
                let _ = stream.send_data(Bytes::new(), true);
                return true;
            }
            Some(_) => {
                stream.send_reset(Reason::CANCEL);
                return false;
            }
        };
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            let Ok(Some(Ok(room))) =
                timeout(patience, poll_fn(|cx| stream.poll_capacity(cx))).await
            else {
                return true;
            };
            let _ = stream.send_data(data.split_to(room.min(data.len())), false);
        }
    }
}

fn fields_of(headers: &HeaderMap) -> io::Result<Fields> {
    let pairs = headers
        .iter()
        .map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes().trim_ascii()));
    let mut fields =
        Fields::from_pairs(pairs).ok_or_else(|| io::Error::other("a field is malformed"))?;
    fields.remove_hop_by_hop();
    Ok(fields)
}

/// `kept` lasts as long as the body.
fn response(
    answer: http::Response<RecvStream>,
    is_head: bool,
    patience: Duration,
    kept: impl Send + 'static,
) -> Result<Response, Failure> {
    let (head, stream) = answer.into_parts();
    let fields = fields_of(&head.headers).map_err(Failure::Sent)?;
    if stream.is_end_stream() || is_head || matches!(head.status.as_u16(), 204 | 304) {
        return Ok(Response::new(head.status, fields, Body::EMPTY));
    }
    let pieces = stream::try_unfold((stream, kept), move |(mut stream, kept)| async move {
        let piece =
            match timeout(patience, stream.data()).await?.transpose().map_err(io::Error::other)? {
                Some(data) => {
                    stream.flow_control().release_capacity(data.len()).map_err(io::Error::other)?;
                    Some(Piece::Bytes(data))
                }
                None => {
                    let trailers = stream.trailers().await.map_err(io::Error::other)?;
                    trailers
                        .as_ref()
                        .map(fields_of)
                        .transpose()?
                        .and_then(Fields::into_trailers)
                        .map(Piece::Trailers)
                }
            };
        Ok(piece.map(|piece| (piece, (stream, kept))))
    });
    let len = fields.get(Name::ContentLength).and_then(fields::decimal);
    Ok(Response::new(head.status, fields, Body::Stream { len, pieces: pieces.fuse().boxed() }))
}
