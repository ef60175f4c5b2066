//! A response that changes senders. It pauses between two slices, and its rest takes the path again,
//! as a request for that range whose head is dropped. It is counted and logged once.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use futures_util::StreamExt;
use http::StatusCode;
use offramp_cache::Span;
use offramp_http::{CacheStatus, Fields, Request};
use offramp_transport::{Body, Response};

use crate::node::Node;
use crate::node::access_log::Entry;
use crate::node::metrics::Served;
use crate::request::{Account, Exchange, Reply};

pub struct Resumed {
    /// What is left to send.
    pub rest: Span,
    /// The offset of its first byte. Only its entry keeps that.
    pub begun_at: Option<u64>,
    /// A target counts and logs each of its legs.
    is_at_entry: bool,
    /// `None` if the request has been logged.
    line: Option<Arc<PendingLine>>,
    pub empty_legs: u32,
}

/// A leg of this node's that has ended before its response.
pub struct Pause {
    pub account: Account,
    pub status: StatusCode,
    pub span: Span,
    pub sent: u64,
}

/// The line of a response that this node has begun. It is written when the last leg has ended.
pub struct PendingLine {
    node: Arc<Node>,
    client: IpAddr,
    request: Option<Arc<Request>>,
    started: Instant,
    account: Account,
    status: StatusCode,
    sent: AtomicU64,
}

impl PendingLine {
    pub fn add(&self, sent: u64) {
        self.sent.fetch_add(sent, Relaxed);
    }
}

impl Drop for PendingLine {
    fn drop(&mut self) {
        let Self { node, client, request, started, account, status, sent } = self;
        let bytes = Some(*sent.get_mut());
        let entry = Entry {
            client: *client,
            request: request.as_deref(),
            status: *status,
            bytes,
            account,
            served_by: &node.name,
            started: *started,
        };
        node.access_log.record(&node.config.load().log, &entry);
    }
}

impl Resumed {
    pub fn at_target(rest: Span) -> Box<Self> {
        Box::new(Self { rest, begun_at: None, is_at_entry: false, line: None, empty_legs: 0 })
    }
}

impl Exchange<'_> {
    /// Whether it has been counted, and its line is seen to.
    #[inline]
    pub(crate) fn is_accounted_for(&self) -> bool {
        self.resumed.as_ref().is_some_and(|resumed| resumed.is_at_entry)
    }

    pub(crate) fn pending_line(&self) -> Option<&Arc<PendingLine>> {
        self.resumed.as_ref()?.line.as_ref()
    }

    pub(crate) fn add_sent(&self, sent: u64) {
        self.pending_line().inspect(|line| line.add(sent));
    }

    /// For an entry's own leg.
    pub(crate) fn pause(&mut self, Pause { account, status, span, sent }: Pause) {
        let is_first = self.resumed.is_none();
        self.resume_after(&span, sent);
        let Self { connection, client, request, started, resumed, .. } = self;
        if let Some(resumed) = resumed.as_mut().filter(|_| is_first) {
            let (node, request) = (connection.node.clone(), request.clone());
            let line = PendingLine {
                node,
                client: *client,
                request,
                started: *started,
                account,
                status,
                sent: 0.into(),
            };
            resumed.line = Some(Arc::new(line));
        }
        self.add_sent(sent);
    }

    /// At an entry, for a leg of `span` that has paused after `sent` bytes.
    pub(crate) fn resume_after(&mut self, span: &Span, sent: u64) {
        let begun_at = self.resumed.as_ref().map_or(Some(span.range.start), |it| it.begun_at);
        let (line, earlier) =
            self.resumed.take().map_or((None, 0), |resumed| (resumed.line, resumed.empty_legs));
        let empty_legs = if sent == 0 { earlier + 1 } else { 0 };
        self.resumed = Some(Box::new(Resumed {
            rest: span.after(sent),
            begun_at,
            is_at_entry: true,
            line,
            empty_legs,
        }));
    }

    /// Whether `response` is what a response that has begun goes on with, if one has.
    pub(crate) fn goes_on_with(&self, response: &Response) -> bool {
        self.resumed.as_ref().is_none_or(|resumed| {
            let rest = &resumed.rest;
            let span = Span::of(response.status(), &response.head.fields());
            span.is_some_and(|span| (&span.range, span.version) == (&rest.range, rest.version))
                && response.body.length() == Some(rest.range.end - rest.range.start)
        })
    }

    /// What ends a response that cannot go on.
    pub(crate) fn cut(&self) -> Reply {
        // With a length, it is not taken for one in chunks.
        let body = Body::Stream {
            len: Some(1),
            pieces: Body::failed(ErrorKind::UnexpectedEof.into()).boxed(),
        };
        Reply::new(
            Response::new(StatusCode::OK, Fields::default(), body),
            CacheStatus::default(),
            Served::Fetch,
        )
    }
}
