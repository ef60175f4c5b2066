//! A border's work on one client connection: it decides every request, wherever the connection is.

mod accept;
pub mod inheritance;
mod offer;
mod place;
pub mod probe;
mod proxy_protocol;
mod steering;
mod streams;

use std::net::TcpStream;
use std::pin::pin;
use std::time::Duration;

use offramp_http::{Rejection, Request};
use offramp_policy::FetchReason;
use offramp_transport::task::boxed;
use offramp_transport::{Client, Ending, Socket};
use tokio::time::{sleep, timeout};
use tracing::debug;

pub use accept::serve;

use crate::fetch::Reach;
use crate::fetch::Work;
use crate::node::drops::Cause;
use crate::node::metrics::Counted;
use crate::plan::{Mobility, Plan, is_steerable};
use crate::request::{Connection, Exchange};
use crate::serve::http1::{self, Sent};
use crate::serve::http2::Opening;
use offer::Offered;
use place::{Place, Sequel};

/// Why a connection is no longer served. A client that may still wait has been reset.
struct Ended;

/// All that an idle connection holds is in this future, so each step that needs more has a box.
#[expect(clippy::manual_async_fn, reason = "an `async fn` would hold its arguments twice")]
fn run(
    connection: Connection,
    stream: TcpStream,
    counted: Counted,
) -> impl Future<Output = Result<(), Ended>> {
    async move {
        let _counted = &counted;
        let mut client = Client::new(Socket::new(stream).map_err(|_| Ended)?);
        if connection.endpoints.is_secure && Box::pin(shake_hands(&connection, &mut client)).await?
        {
            return Box::pin(run_http2(&connection, client)).await;
        }
        // With it inside, the task would pass 512 bytes, and the allocator would give it 768.
        let mut timer = Box::pin(sleep(Duration::MAX));
        let mut stop = pin!(connection.node.stopping().cancelled());
        loop {
            let request = {
                let keep_alive = connection.node.config.load().limits.keep_alive;
                client.await_request(timer.as_mut(), keep_alive, stop.as_mut())
            };
            if !request.await {
                let patience = connection.node.config.load().limits.stall_timeout;
                Box::pin(client.finish_idle(patience)).await;
                return Ok(());
            }
            client = boxed(|| answer_until_idle(&connection, client)).await?;
        }
    }
}

/// Returns whether the client has chosen HTTP/2.
async fn shake_hands(connection: &Connection, client: &mut Client) -> Result<bool, Ended> {
    let patience = connection.node.config.load().limits.head_timeout;
    let config = connection.node.certificates.current().ok_or(Ended)?;
    let handshake = timeout(patience, client.socket.accept_tls(config, patience)).await;
    let cause = match handshake {
        Ok(Ok(is_http2)) => return Ok(is_http2),
        Ok(Err(error)) => {
            debug!("no TLS with {}: {error}", connection.endpoints.client);
            Cause::from(error)
        }
        Err(_) => Cause::HeadTimeout,
    };
    // A health check connects and leaves.
    if cause != Cause::ClientLeft {
        connection.node.count_drop(cause);
    }
    Err(Ended)
}

/// Answers HTTP/1 requests until the connection is idle, and here.
async fn answer_until_idle(connection: &Connection, mut client: Client) -> Result<Client, Ended> {
    let limits = connection.node.config.load().limits;
    let request = client.read_head(&limits).await.ok_or(Ended)?;
    let mut next = Next::Request(request);
    let ending = loop {
        let (mut exchange, work);
        (exchange, client, work) = settle(connection, Place::Here(client), next).await?;
        match http1::respond(&exchange, &mut client, work, false).await {
            Sent { unfinished: Some(pause), has_paused: true, .. } => exchange.pause(*pause),
            Sent { ending, .. } => break ending,
        }
        next = Next::Rest(Box::new(exchange));
    };
    if ending == Ending::KeepAlive {
        return Ok(client);
    }
    Box::pin(client.finish(ending, limits.stall_timeout)).await;
    Err(Ended)
}

/// What is to be decided.
enum Next<'a> {
    Request(Result<Request, Rejection>),
    /// Of a response that has paused.
    Rest(Box<Exchange<'a>>),
}

/// Decides this, and each next one for as long as targets answer them. Returns the first that
/// this node must answer, with the connection here.
async fn settle<'a>(
    connection: &'a Connection,
    mut place: Place,
    mut next: Next<'a>,
) -> Result<(Exchange<'a>, Client, Work), Ended> {
    loop {
        let mut exchange;
        let Plan { offer, mut work } = match next {
            Next::Request(request) => {
                exchange = Exchange::new(connection);
                exchange.plan(request, place.mobility()).await
            }
            Next::Rest(paused) => {
                exchange = *paused;
                Box::pin(exchange.plan_rest(place.mobility())).await
            }
        };
        if let Some(offer) = offer {
            match Box::pin(offer.make(&exchange, place)).await.ok_or(Ended)? {
                Offered::HandedOff(away, Sequel::Request(request)) => {
                    (place, next) = (away, Next::Request(Ok(*request)));
                    continue;
                }
                Offered::HandedOff(away, Sequel::Rest(span, sent)) => {
                    exchange.resume_after(&span, sent);
                    (place, next) = (away, Next::Rest(Box::new(exchange)));
                    continue;
                }
                Offered::Declined(stayed, response, reason) => {
                    place = stayed;
                    work.declined(response.map(|response| *response), reason);
                }
            }
        }
        return Ok((exchange, place.home(&connection.node).await.ok_or(Ended)?, work));
    }
}

async fn run_http2(connection: &Connection, mut client: Client) -> Result<(), Ended> {
    let node = &connection.node;
    let mut opening = Opening::new(&node.config.load().limits);
    let moves = {
        let config = node.config.load();
        config.steers() && config.forwarding.move_http2
    };
    let mobility = match node.datapath.as_ref().filter(|_| moves) {
        None => Mobility::Pinned(FetchReason::Off),
        Some(datapath) if is_steerable(datapath, &client.socket, connection.endpoints) => {
            Mobility::Movable(Reach::of(&client.socket))
        }
        Some(_) => Mobility::Pinned(FetchReason::NotSteerable),
    };
    if let Mobility::Movable(_) = mobility {
        Box::pin(opening.await_first(&mut client)).await;
    }
    streams::serve(connection, client, opening, mobility).await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Beside the task stand its timer, and the 256 bytes of the socket's registration.
    #[test]
    fn idle_connection_takes_less_than_a_kibibyte() {
        fn size_of_future<F>(_: fn(Connection, TcpStream, Counted) -> F) -> usize {
            size_of::<F>()
        }
        const ADDED_BY_TOKIO: usize = 120;
        let task = size_of_future(run) + ADDED_BY_TOKIO;
        assert!(task.next_power_of_two() + size_of::<tokio::time::Sleep>() + 256 < 1024, "{task}");
    }
}
