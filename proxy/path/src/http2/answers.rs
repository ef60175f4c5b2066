//! The streams of one connection whose responses have not begun.

use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{AbortHandle, Abortable, BoxFuture, abortable};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::Method;
use offramp_http::http2::{MAX_STREAMS, StreamId};
use offramp_http::{Framing, Rejection, Request};
use offramp_transport::task::boxed;
use offramp_transport::{Interim, InterimQueue};
use tokio::time::timeout;

use super::uploads::Upload;
use crate::exchange::{Connection, Exchange, Reply};
use crate::plan::{Mobility, Offering, Plan};
use crate::work::Work;

/// How long a request that may have content is held back, to see whether it has.
const CONTENT_WAIT: Duration = Duration::from_millis(250);

pub struct Answer<'a> {
    pub stream: StreamId,
    pub exchange: Exchange<'a>,
    pub reply: Reply,
}

/// A stream that is to be offered to a target. `work` is done unless one sends its response.
pub struct Undecided<'a> {
    pub stream: StreamId,
    pub exchange: Exchange<'a>,
    pub offering: Box<Offering>,
    pub work: Work,
}

#[expect(clippy::large_enum_variant, reason = "a hit must not allocate")]
pub enum Outcome<'a> {
    Answer(Answer<'a>),
    Undecided(Box<Undecided<'a>>),
}

#[derive(Default)]
pub struct Answers<'a> {
    waiting: FuturesUnordered<Abortable<BoxFuture<'a, Outcome<'a>>>>,
    /// A write that the client gives up may still have changed something, so it is not among these.
    cancellable: Vec<(StreamId, AbortHandle)>,
    /// How many writes wait.
    writes: usize,
    pub interim: InterimQueue,
}

impl<'a> Answers<'a> {
    /// Writes outlast their streams, so the limit on streams does not bound them.
    pub fn has_room_for(&self, request: &Result<Request, Rejection>) -> bool {
        self.writes < MAX_STREAMS || is_safe(request)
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
        let is_safe = is_safe(&request);
        let interim = self.interim.sender(stream);
        let mut answer = boxed(|| answer(connection, stream, request, upload, mobility, interim));
        match answer.poll_unpin(cx) {
            Poll::Ready(answer) => return Some(answer),
            Poll::Pending => self.wait_for(stream, answer, is_safe),
        }
        None
    }

    /// For a stream that has been decided.
    pub fn resume(
        &mut self,
        stream: StreamId,
        exchange: Exchange<'a>,
        work: impl Future<Output = Work> + Send + 'a,
    ) {
        let interim = self.interim.sender(stream);
        let answer = async move {
            let reply = work.await.reply(&exchange, Some(interim)).await;
            Outcome::Answer(Answer { stream, exchange, reply })
        };
        self.wait_for(stream, answer.boxed(), true);
    }

    fn wait_for(&mut self, stream: StreamId, answer: BoxFuture<'a, Outcome<'a>>, is_safe: bool) {
        let (answer, handle) = abortable(answer);
        self.waiting.push(answer);
        if is_safe {
            self.cancellable.push((stream, handle));
        } else {
            self.writes += 1;
        }
    }

    fn take_handle(&mut self, stream: StreamId) -> Option<AbortHandle> {
        let position = self.cancellable.iter().position(|(other, _)| *other == stream)?;
        Some(self.cancellable.swap_remove(position).1)
    }

    pub fn cancel(&mut self, stream: StreamId) {
        if let Some(handle) = self.take_handle(stream) {
            handle.abort();
        }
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
        });
        if stream.is_some_and(|stream| self.take_handle(stream).is_none()) {
            self.writes -= 1;
        }
        Poll::Ready(answer)
    }

    /// For a connection that has ended: lets the writes run to their end, and logs them.
    pub async fn finish(mut self) {
        self.cancellable.iter().for_each(|(_, handle)| handle.abort());
        while let Some(answer) = self.waiting.next().await {
            if let Ok(Outcome::Answer(Answer { exchange, reply, .. })) = answer {
                exchange.begin_reply(&reply.account);
                exchange.log(&reply.account, reply.response.status(), 0);
            }
        }
    }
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
    interim: Interim,
) -> Outcome<'a> {
    let mut exchange = Exchange::new(connection);
    if let (Ok(request), Some(upload)) = (&mut request, &upload) {
        Box::pin(settle_framing(request, upload, exchange.config.limits.head_timeout)).await;
    }
    let Plan { offer, work } = exchange.plan(request, mobility).await;
    if let Some(offering) = offer {
        return Outcome::Undecided(Box::new(Undecided { stream, exchange, offering, work }));
    }
    let reply = match (work, upload) {
        (Work::Send(reply), _) => reply,
        (Work::Relay(relay), Some(upload)) if relay.request.has_body() => {
            let is_held_back = relay.request.expects_continue() && !upload.has_begun();
            let body = upload.into_body(relay.request.framing.length());
            Box::pin(relay.upload(&exchange, body, is_held_back, interim)).await
        }
        (work, _) => boxed(|| work.reply(&exchange, Some(interim))).await,
    };
    Outcome::Answer(Answer { stream, exchange, reply })
}

/// A stream with no length may be ended by an empty frame. Strict origins refuse that in chunks.
async fn settle_framing(request: &mut Request, upload: &Upload, head_timeout: Duration) {
    if request.framing != Framing::Chunked || request.expects_continue() {
        return;
    }
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    if timeout(if is_read { head_timeout } else { CONTENT_WAIT }, upload.is_empty()).await
        == Ok(true)
    {
        request.framing = Framing::Length(0);
    }
}
