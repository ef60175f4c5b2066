//! The wait for a response: its 1xx responses are sent, and the client may leave.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::time::Duration;

use http::Version;
use offramp_http::{Delimiter, Request, ResponseHead};
use offramp_session::Cause;
use offramp_transport::{Interim, InterimQueue, Socket};

use super::probe::{Awaited, until_gone};
use crate::request::{Exchange, Reply};

/// A client that has sent a request.
#[derive(Clone, Copy)]
pub struct Waiter<'a> {
    socket: &'a Socket,
    /// An HTTP/1.0 client knows none (RFC 9110, 15.2).
    takes_interim: bool,
    /// Its response has begun.
    is_resumed: bool,
    patience: Duration,
}

impl<'a> Waiter<'a> {
    pub fn new(
        socket: &'a Socket,
        request: Option<&Request>,
        is_resumed: bool,
        patience: Duration,
    ) -> Self {
        let takes_interim =
            !is_resumed && request.is_some_and(|request| request.version == Version::HTTP_11);
        Self { socket, takes_interim, is_resumed, patience }
    }

    /// For work after which the connection may move. `None` if the client leaves first.
    pub async fn attend<F: Future>(self, work: impl FnOnce(Interim) -> F) -> Option<F::Output> {
        let queue = InterimQueue::default();
        let awaited = if self.takes_interim { Awaited::Head } else { Awaited::Silence };
        self.run(&queue, pin!(work(queue.sender(0))), awaited).await
    }

    /// A client that does not take its interim responses does not hold `work` up: others may be waiting for it.
    async fn run<F: Future>(
        self,
        queue: &InterimQueue,
        mut work: Pin<&mut F>,
        awaited: Awaited,
    ) -> Option<F::Output> {
        let awaited = if self.is_resumed { Awaited::Silence } else { awaited };
        let outcome = loop {
            let mut writing = tokio::select! {
                biased;
                outcome = &mut work => break outcome,
                (_, head) = poll_fn(|cx| queue.poll_next(cx)) => Box::pin(self.write(head)),
                () = until_gone(self.socket, awaited) => return None,
            };
            tokio::select! {
                () = &mut writing => {}
                outcome = &mut work => {
                    writing.await;
                    break outcome;
                }
            }
        };
        while let Some((_, head)) = queue.try_next() {
            Box::pin(self.write(head)).await;
        }
        Some(outcome)
    }

    async fn write(self, head: ResponseHead) {
        if !self.takes_interim {
            return;
        }
        let mut wire = Vec::new();
        head.write_http1(&mut wire, Delimiter::NoBody, None, None);
        if self.socket.write([&wire[self.socket.take_lead()..]], self.patience).await.is_err() {
            // Half a head may be out, so nothing more may follow it.
            let _ = self.socket.stop_sending();
        }
    }
}

/// Gets a reply that this node will send. `None` if the client leaves first.
pub async fn with_interim<F: Future<Output = Reply>>(
    exchange: &Exchange<'_>,
    socket: &Socket,
    work: impl FnOnce(Interim) -> F,
) -> Option<Reply> {
    let queue = InterimQueue::default();
    let mut work = pin!(work(queue.sender(0)));
    let (is_resumed, patience) = (exchange.resumed.is_some(), exchange.config.limits.stall_timeout);
    let waiter = Waiter::new(socket, exchange.request(), is_resumed, patience);
    let reply = waiter.run(&queue, work.as_mut(), Awaited::Head).await;
    if reply.is_none() {
        exchange.connection.count_drop(Cause::ClientLeft);
        Box::pin(exchange.give_up(work)).await;
    }
    reply
}
