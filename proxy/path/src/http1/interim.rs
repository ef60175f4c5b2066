//! Sends the 1xx responses that come before a response.

use std::future::poll_fn;
use std::pin::pin;

use http::Version;
use offramp_http::{Delimiter, ResponseHead};
use offramp_transport::{Interim, InterimQueue, Socket};

use crate::exchange::Exchange;

/// Runs `work`, and meanwhile sends the client the interim responses that it gives.
/// A client that does not take them does not hold `work` up: others may be waiting for it.
pub async fn with_interim<F: Future>(
    exchange: &Exchange<'_>,
    socket: &Socket,
    work: impl FnOnce(Interim) -> F,
) -> F::Output {
    let queue = InterimQueue::default();
    let mut work = pin!(work(queue.sender(0)));
    let outcome = loop {
        let mut writing = tokio::select! {
            biased;
            outcome = &mut work => break outcome,
            (_, head) = poll_fn(|cx| queue.poll_next(cx)) => Box::pin(write(exchange, socket, head)),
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
        Box::pin(write(exchange, socket, head)).await;
    }
    outcome
}

async fn write(exchange: &Exchange<'_>, socket: &Socket, head: ResponseHead) {
    // An HTTP/1.0 client knows none (RFC 9110, 15.2).
    if exchange.request().is_none_or(|request| request.version != Version::HTTP_11) {
        return;
    }
    let mut wire = Vec::new();
    head.write_http1(&mut wire, Delimiter::NoBody, None, None);
    if socket.write([&wire], exchange.config.limits.stall_timeout).await.is_err() {
        // Half a head may be out, so nothing more may follow it.
        let _ = socket.stop_sending();
    }
}
