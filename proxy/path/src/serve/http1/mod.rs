//! Carries a request's work out on an HTTP/1 connection, at an entry or at a target.

mod interim;
mod probe;
mod send;
mod tunnel;
mod upload;

use offramp_policy::FetchReason;
use offramp_transport::task::{boxed, step_aside};
use offramp_transport::{Client, Ending, Interim};

use crate::fetch::Work;
use crate::request::{Exchange, Reply};
use crate::serve::Gauge;
pub use interim::Waiter;
use interim::with_interim;
pub use probe::square;
pub use send::Sent;
use send::send;

/// With `is_last`, the connection closes afterwards. So it does if a request's body is left unread.
pub async fn respond(
    exchange: &Exchange<'_>,
    client: &mut Client,
    work: Work,
    is_last: bool,
) -> Sent {
    match work {
        Work::Send(reply) if exchange.resumed.is_none() => {
            let is_last = is_last || exchange.request().is_some_and(|request| request.has_body());
            send(exchange, &client.socket, reply, is_last).await
        }
        Work::Relay(relay) if relay.request.has_body() => {
            Box::pin(upload::relay(exchange, client, &relay)).await.into()
        }
        work => boxed(|| pass_on(exchange, client, work, is_last)).await,
    }
}

/// For a request with no body, whose response must be asked for.
async fn pass_on(exchange: &Exchange<'_>, client: &mut Client, work: Work, is_last: bool) -> Sent {
    let ask = |interim: Interim| work.reply(exchange, Some(interim));
    let Some(mut reply) = with_interim(exchange, &client.socket, ask).await else {
        return Ending::Reset.into();
    };
    if let Some(switched) = reply.response.switched.take() {
        return Box::pin(tunnel::run(exchange, client, reply, *switched)).await.into();
    }
    if reply.account.reason == Some(FetchReason::PoorExit) {
        return Box::pin(send_gauged(exchange, client, reply, is_last)).await;
    }
    step_aside().await;
    send(exchange, &client.socket, reply, is_last).await
}

/// It was fetched to spare the client a poor exit, so the policy learns whether this node's own is
/// any better.
async fn send_gauged(
    exchange: &Exchange<'_>,
    client: &Client,
    reply: Reply,
    is_last: bool,
) -> Sent {
    let mut gauge = Gauge::start(&client.socket);
    let sent = send(exchange, &client.socket, reply, is_last).await;
    if sent.ending != Ending::Reset {
        let _ = client.socket.acknowledged(exchange.config.limits.stall_timeout).await;
        gauge.report_own_exit(&client.socket, exchange.connection);
    }
    sent
}
