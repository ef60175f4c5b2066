//! A response on its way through a node, what may come before it, and what may come in its place.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::BytesMut;
use http::StatusCode;
use offramp_http::{Delimiter, Fields, Rejection, Request, ResponseHead};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::Body;

/// How many interim responses may wait for one client connection. Further ones are dropped.
const MAX_INTERIM: usize = 64;

pub struct Response {
    pub head: ResponseHead,
    pub body: Body,
    pub supplier: Supplier,
    /// Set for a 101.
    pub switched: Option<Box<Switched>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Supplier {
    /// Or this node itself.
    Origin,
    /// The origin's agent, asked in its stead.
    Shield,
    Peer,
}

/// An origin's connection that no longer speaks HTTP.
pub struct Switched {
    pub unread: BytesMut,
    pub from_origin: Box<dyn AsyncRead + Send + Unpin>,
    pub to_origin: Box<dyn AsyncWrite + Send + Unpin>,
}

impl Response {
    pub fn new(status: StatusCode, fields: Fields, body: Body) -> Self {
        Self::of(ResponseHead::new(status, fields), body)
    }

    #[inline]
    pub fn of(head: ResponseHead, body: Body) -> Self {
        Self { head, body, supplier: Supplier::Origin, switched: None }
    }

    #[inline]
    pub fn status(&self) -> StatusCode {
        self.head.status
    }

    #[inline]
    pub fn delimiter(&self, request: Option<&Request>) -> Delimiter {
        Delimiter::of(self.head.status, self.body.length(), request)
    }
}

/// Why there is no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginError {
    /// No server has seen the request, so another node may send it.
    Unreachable,
    Failed,
    TimedOut,
}

impl From<OriginError> for Rejection {
    fn from(error: OriginError) -> Self {
        let (status, why) = match error {
            OriginError::Unreachable => (StatusCode::BAD_GATEWAY, "The origin cannot be reached."),
            OriginError::Failed => (StatusCode::BAD_GATEWAY, "The origin gave no valid answer."),
            OriginError::TimedOut => {
                (StatusCode::GATEWAY_TIMEOUT, "The origin did not answer in time.")
            }
        };
        Self(status, why)
    }
}

/// The 1xx responses that wait for one client connection, each with the number of its stream.
#[derive(Default)]
pub struct InterimQueue(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    heads: VecDeque<(u32, ResponseHead)>,
    reader: Option<Waker>,
}

/// Where one request's 1xx responses go.
#[derive(Clone)]
pub struct Interim(Sink);

#[derive(Clone)]
enum Sink {
    Queue(Arc<Mutex<Waiting>>, u32),
    Call(Arc<dyn Fn(ResponseHead) + Send + Sync>),
}

impl InterimQueue {
    pub fn sender(&self, stream: u32) -> Interim {
        Interim(Sink::Queue(self.0.clone(), stream))
    }

    pub fn try_next(&self) -> Option<(u32, ResponseHead)> {
        self.0.lock().heads.pop_front()
    }

    pub fn poll_next(&self, cx: &mut Context<'_>) -> Poll<(u32, ResponseHead)> {
        let mut waiting = self.0.lock();
        if let Some(next) = waiting.heads.pop_front() {
            return Poll::Ready(next);
        }
        waiting.reader.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        Poll::Pending
    }
}

impl Interim {
    pub fn to(take: impl Fn(ResponseHead) + Send + Sync + 'static) -> Self {
        Self(Sink::Call(Arc::new(take)))
    }

    pub fn send(&self, head: ResponseHead) {
        let (mut waiting, stream) = match &self.0 {
            Sink::Queue(queue, stream) => (queue.lock(), *stream),
            Sink::Call(take) => return take(head),
        };
        if waiting.heads.len() < MAX_INTERIM {
            waiting.heads.push_back((stream, head));
        }
        if let Some(reader) = waiting.reader.take() {
            reader.wake();
        }
    }
}
