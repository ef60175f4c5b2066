//! Bodies that cross the backbone between nodes. The target parks a response under a ticket, and
//! the entry claims it with `GET /TICKET` over HTTP/2, which gives each body its own flow control.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::StatusCode;
use hyper::body::Incoming;
use hyper::client::conn::http2::{self, SendRequest};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::secure::Stream;
use crate::carriage::{self, Carried};
use crate::protocol::Ticket;
use offramp_transport::{Body, Response};

/// What one slow client can make the entry buffer.
const STREAM_WINDOW: u32 = 1 << 20;
/// As large as HTTP/2 allows, so that slow clients do not use it up.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
const FRAME_SIZE: u32 = 64 << 10;
const MAX_HEAD: u32 = 1 << 20;

/// The responses that wait for a connection to arrive, or to be claimed.
pub struct Parking {
    responses: Mutex<HashMap<Ticket, oneshot::Receiver<Response>>>,
    next: AtomicU64,
}

/// One waiting response, dropped with this.
pub struct Parked {
    parking: Arc<Parking>,
    pub ticket: Ticket,
}

/// A ticket whose response is yet to be parked. A claim of it waits for that.
pub struct Reserved {
    pub parked: Parked,
    response: oneshot::Sender<Response>,
}

impl Parking {
    pub(crate) fn new() -> Self {
        // A random start, so that a ticket from before a restart names nothing.
        Self {
            responses: Mutex::default(),
            next: AtomicU64::new(getrandom::u32().unwrap_or(0).into()),
        }
    }

    pub fn park(self: &Arc<Self>, response: Response) -> Parked {
        self.reserve().fill(response)
    }

    pub fn reserve(self: &Arc<Self>) -> Reserved {
        let ticket = self.next.fetch_add(1, Ordering::Relaxed);
        let (response, receiver) = oneshot::channel();
        self.responses.lock().insert(ticket, receiver);
        Reserved { parked: Parked { parking: self.clone(), ticket }, response }
    }

    fn take(&self, ticket: Ticket) -> Option<oneshot::Receiver<Response>> {
        self.responses.lock().remove(&ticket)
    }
}

impl Reserved {
    pub fn fill(self, response: Response) -> Parked {
        // It fails only if a claim has come and has been given up.
        let _ = self.response.send(response);
        self.parked
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        self.parking.take(self.ticket);
    }
}

pub(super) async fn serve(stream: Stream, parking: &Parking) -> io::Result<()> {
    let claim = |request: http::Request<Incoming>| {
        let ticket = request.uri().path().strip_prefix('/').and_then(|ticket| ticket.parse().ok());
        let parked = ticket.and_then(|ticket| parking.take(ticket));
        let packed = async move { carriage::pack(parked?.await.ok()?) };
        async move {
            let response = packed.await.unwrap_or_else(|| {
                // No parked response has this status, since it is for one hop only.
                let mut missing = http::Response::new(Carried(Body::EMPTY));
                *missing.status_mut() = StatusCode::PROXY_AUTHENTICATION_REQUIRED;
                missing
            });
            Ok::<_, Infallible>(response)
        }
    };
    hyper::server::conn::http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(Duration::from_secs(60))
        .max_concurrent_streams(None)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(stream), service_fn(claim))
        .await
        .map_err(io::Error::other)
}

#[derive(Clone)]
pub(super) struct Claims(SendRequest<Carried>);

impl Claims {
    /// The future drives the connection, and ends with it.
    pub async fn open(
        stream: Stream,
    ) -> io::Result<(Self, impl Future<Output = hyper::Result<()>>)> {
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_SIZE)
            .max_header_list_size(MAX_HEAD)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        Ok((Self(sender), connection))
    }

    pub async fn claim(mut self, ticket: Ticket, patience: Duration) -> Option<Response> {
        let request = http::Request::get(format!("https://peer/{ticket}"));
        let request = request.body(Carried(Body::EMPTY)).ok()?;
        let response = self.0.send_request(request).await.ok()?;
        (response.status() != StatusCode::PROXY_AUTHENTICATION_REQUIRED)
            .then(|| carriage::unpack(response, patience))?
    }
}
