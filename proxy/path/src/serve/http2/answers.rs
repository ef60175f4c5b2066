//! The streams of one connection whose responses have not begun.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{AbortHandle, AbortRegistration, Abortable, BoxFuture, abortable};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::Method;
use offramp_http::http2::{MAX_STREAMS, StreamId};
use offramp_http::{Framing, Name, Rejection, Request};
use offramp_transport::task::boxed;
use offramp_transport::{Interim, InterimQueue};
use tokio::time::timeout;

use super::uploads::Upload;
use crate::fetch::Work;
use crate::plan::{Mobility, Plan, Undecided};
use crate::request::{Connection, Exchange, Reply};

/// How long a request that may have content is held back, to see whether it has.
const CONTENT_WAIT: Duration = Duration::from_millis(250);

pub struct Answer<'a> {
    pub stream: StreamId,
    pub exchange: Exchange<'a>,
    pub reply: Reply,
}

#[expect(clippy::large_enum_variant, reason = "a hit must not allocate")]
pub enum Outcome<'a> {
    Answer(Answer<'a>),
    Undecided(Box<Undecided<'a>>),
    /// A write whose client has left.
    Abandoned(StreamId),
}

#[derive(Default)]
pub struct Answers<'a> {
    waiting: FuturesUnordered<Abortable<BoxFuture<'a, Outcome<'a>>>>,
    reads: Vec<(StreamId, AbortHandle)>,
    /// A write is only told that its client has left, and [ends by itself](Exchange::give_up).
    writes: Vec<(StreamId, AbortHandle)>,
    pub interim: InterimQueue,
    /// It lives while the first request is being planned. `None` before that request.
    first_plan: Option<Weak<()>>,
}

impl<'a> Answers<'a> {
    /// Writes outlast their streams, so the limit on streams does not bound them.
    pub fn has_room_for(&self, request: &Result<Request, Rejection>) -> bool {
        self.writes.len() < MAX_STREAMS || is_safe(request)
    }

    /// Returns an answer that takes no waiting, as a hit's.
    pub fn start(
        &mut self,
        cx: &mut Context<'_>,
        connection: &'a Connection,
        stream: StreamId,
        request: Result<Request, Rejection>,
        upload: Option<Upload>,
        mobility: Mobility<'static>,
    ) -> Option<Outcome<'a>> {
        let (handle, departure) = (!is_safe(&request)).then(AbortHandle::new_pair).unzip();
        let mut planning = None;
        if self.first_plan.is_none() {
            let may_move = upload.is_none() && !matches!(mobility, Mobility::Pinned(_));
            planning = may_move.then(Arc::default);
            self.first_plan = Some(planning.as_ref().map_or_else(Weak::new, Arc::downgrade));
        }
        let watch = Watch { interim: self.interim.sender(stream), departure, planning };
        let mut answer = boxed(|| answer(connection, stream, request, upload, mobility, watch));
        match answer.poll_unpin(cx) {
            Poll::Ready(answer) => return Some(answer),
            Poll::Pending => self.wait_for(stream, answer, handle),
        }
        None
    }

    /// For a stream that has been decided.
    pub fn resume(&mut self, stream: StreamId, exchange: Exchange<'a>, work: BoxFuture<'a, Work>) {
        let interim = self.interim.sender(stream);
        let answer = async move {
            let reply = work.await.reply(&exchange, Some(interim)).await;
            Outcome::Answer(Answer { stream, exchange, reply })
        };
        self.wait_for(stream, answer.boxed(), None);
    }

    /// Decides the rest of a response that has paused.
    pub fn go_on(&mut self, stream: StreamId, exchange: Exchange<'a>, mobility: Mobility<'static>) {
        let answer = async move {
            let Plan { offer, work } = exchange.plan_rest(mobility).await;
            if let Some(offering) = offer {
                return Outcome::Undecided(Undecided::new(stream, exchange, offering, work));
            }
            let reply = work.reply(&exchange, None).await;
            Outcome::Answer(Answer { stream, exchange, reply })
        };
        self.wait_for(stream, answer.boxed(), None);
    }

    fn wait_for(
        &mut self,
        stream: StreamId,
        answer: BoxFuture<'a, Outcome<'a>>,
        write: Option<AbortHandle>,
    ) {
        let (answer, handle) = abortable(answer);
        self.waiting.push(answer);
        let handles = if write.is_some() { &mut self.writes } else { &mut self.reads };
        handles.push((stream, write.unwrap_or(handle)));
    }

    pub fn cancel(&mut self, stream: StreamId) {
        take_handle(&mut self.reads, stream).inspect(|handle| handle.abort());
        let write = self.writes.iter().find(|(other, _)| *other == stream);
        write.inspect(|(_, handle)| handle.abort());
    }

    /// Whether the first request may yet be offered. Its plan can wait for the disk, ICP or the directory.
    pub fn is_planning_first(&self) -> bool {
        self.first_plan.as_ref().is_some_and(|planning| planning.strong_count() > 0)
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// `None` for one that has been cancelled.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Outcome<'a>>> {
        let answer = std::task::ready!(self.waiting.poll_next_unpin(cx)).and_then(Result::ok);
        let stream = answer.as_ref().map(|outcome| match outcome {
            Outcome::Answer(answer) => answer.stream,
            Outcome::Undecided(undecided) => undecided.stream,
            Outcome::Abandoned(stream) => *stream,
        });
        if let Some(stream) = stream {
            take_handle(&mut self.reads, stream).or_else(|| take_handle(&mut self.writes, stream));
        }
        Poll::Ready(answer)
    }

    /// For a connection that has ended: lets the writes end.
    pub async fn finish(mut self) {
        self.reads.iter().chain(&self.writes).for_each(|(_, handle)| handle.abort());
        while let Some(answer) = self.waiting.next().await {
            if let Ok(Outcome::Answer(Answer { exchange, reply, .. })) = answer {
                exchange.note_head(reply.account, reply.response.status());
            }
        }
    }
}

fn take_handle(
    handles: &mut Vec<(StreamId, AbortHandle)>,
    stream: StreamId,
) -> Option<AbortHandle> {
    let position = handles.iter().position(|(other, _)| *other == stream)?;
    Some(handles.swap_remove(position).1)
}

/// What passes between a stream and its request while that waits.
struct Watch {
    interim: Interim,
    /// Set for a write.
    departure: Option<AbortRegistration>,
    /// Set for a connection's first request, and dropped once that has a plan.
    planning: Option<Arc<()>>,
}

fn is_safe(request: &Result<Request, Rejection>) -> bool {
    request.as_ref().is_ok_and(|request| request.method.is_safe())
}

async fn answer<'a>(
    connection: &'a Connection,
    stream: StreamId,
    mut request: Result<Request, Rejection>,
    upload: Option<Upload>,
    mobility: Mobility<'static>,
    Watch { interim, departure, planning }: Watch,
) -> Outcome<'a> {
    let mut exchange = Exchange::new(connection);
    if let (Ok(request), Some(upload)) = (&mut request, &upload) {
        Box::pin(settle_framing(request, upload, exchange.config.limits.head_timeout)).await;
    }
    let Plan { offer, work } = exchange.plan(request, mobility).await;
    drop(planning);
    if let Some(offering) = offer {
        return Outcome::Undecided(Undecided::new(stream, exchange, offering, work));
    }
    let reply = match (work, departure) {
        (Work::Send(reply), _) => reply,
        (work, None) => boxed(|| ask(&exchange, work, upload, interim)).await,
        (work, Some(departure)) => {
            let mut asking = boxed(|| ask(&exchange, work, upload, interim));
            match Abortable::new(&mut asking, departure).await {
                Ok(reply) => reply,
                Err(_) => {
                    Box::pin(exchange.give_up(asking)).await;
                    return Outcome::Abandoned(stream);
                }
            }
        }
    };
    Outcome::Answer(Answer { stream, exchange, reply })
}

async fn ask(
    exchange: &Exchange<'_>,
    work: Work,
    upload: Option<Upload>,
    interim: Interim,
) -> Reply {
    match (work, upload) {
        (Work::Relay(relay), Some(upload)) if relay.request.has_body() => {
            let Request { framing, fields, .. } = &*relay.request;
            let is_held_back = relay.request.expects_continue() && !upload.has_begun();
            // HTTP/1.1 has trailers only after chunks.
            let body = upload.into_body(framing.length().filter(|_| !fields.has(Name::Trailer)));
            Box::pin(relay.upload(exchange, body, is_held_back, interim)).await
        }
        (work, _) => work.reply(exchange, Some(interim)).await,
    }
}

/// A stream with no length may be ended by an empty frame. Strict origins refuse that in chunks.
/// And one of length 0 may be ended by trailers, which need a body to follow.
async fn settle_framing(request: &mut Request, upload: &Upload, head_timeout: Duration) {
    match request.framing {
        Framing::Length(0) => {
            let _ = timeout(CONTENT_WAIT, upload.is_empty()).await;
            if upload.has_trailers() {
                request.framing = Framing::Chunked;
            }
        }
        Framing::Chunked if !request.expects_continue() => {
            let is_read = matches!(request.method, Method::GET | Method::HEAD);
            let patience = if is_read { head_timeout } else { CONTENT_WAIT };
            if timeout(patience, upload.is_empty()).await == Ok(true) {
                request.framing = Framing::Length(0);
            }
        }
        _ => {}
    }
}
