//! A border's work on one client connection: it decides every request, wherever the connection is.

mod accept;
pub mod inheritance;
mod offer;
mod place;

use std::net::TcpStream;
use std::pin::pin;
use std::time::Duration;

use http::Method;
use offramp_http::{Rejection, Request};
use offramp_transport::task::boxed;
use offramp_transport::{Client, Ending, Socket};
use tokio::time::{sleep, timeout};
use tracing::debug;

pub use accept::serve;
pub(crate) use place::is_steerable;

use crate::exchange::{Connection, Exchange};
use crate::http2::Opening;
use crate::metrics::Counted;
use crate::plan::Plan;
use crate::work::Work;
use crate::{http1, http2};
use offer::Offered;
use place::Place;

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
    handshake.map_err(|_| Ended)?.map_err(|error| {
        debug!("no TLS with {}: {error}", connection.endpoints.client);
        Ended
    })
}

/// Answers HTTP/1 requests until the connection is idle, and here.
async fn answer_until_idle(connection: &Connection, mut client: Client) -> Result<Client, Ended> {
    let limits = connection.node.config.load().limits;
    let request = client.read_head(&limits).await.ok_or(Ended)?;
    let (exchange, mut client, work) = settle(connection, Place::Here(client), request).await?;
    let ending = http1::respond(&exchange, &mut client, work, false).await;
    if ending == Ending::KeepAlive {
        return Ok(client);
    }
    Box::pin(client.finish(ending, limits.stall_timeout)).await;
    Err(Ended)
}

/// Decides this request, and each next one for as long as targets answer them. Returns the first that
/// this node must answer, with the connection here.
async fn settle(
    connection: &Connection,
    mut place: Place,
    mut request: Result<Request, Rejection>,
) -> Result<(Exchange<'_>, Client, Work), Ended> {
    loop {
        let mut exchange = Exchange::new(connection);
        let Plan { offer, mut work } = exchange.plan(request, place.mobility()).await;
        if let Some(offer) = offer {
            match Box::pin(offer.make(&exchange, place)).await.ok_or(Ended)? {
                Offered::HandedOff(away, next) => {
                    (place, request) = (away, Ok(*next));
                    continue;
                }
                Offered::Declined(stayed, response, reason) => {
                    place = stayed;
                    if let Work::Fetch(fetch) = &mut work {
                        fetch.in_hand = response.map(|response| *response);
                        fetch.reason = Some(reason);
                    }
                }
            }
        }
        return Ok((exchange, place.home().await.ok_or(Ended)?, work));
    }
}

/// It can move once, whole, on its first request and before we have sent a frame. Wherever it then
/// is, that node serves all of its streams.
async fn run_http2(connection: &Connection, mut client: Client) -> Result<(), Ended> {
    let config = connection.node.config.load_full();
    let patience = config.limits.stall_timeout;
    let mut opening = Opening::new(&config.limits);
    // A target could not tell which of a trusted proxy's later claims to believe.
    let may_move = config.steers()
        && config.forwarding.move_http2
        && !config.trusted_proxies.contains(connection.peer());
    drop(config);
    if may_move {
        Box::pin(opening.await_first(&mut client)).await;
    }
    let mut first = None;
    if let Some(request) = opening.first().filter(|request| request.method == Method::GET) {
        let settled = Box::pin(settle(connection, Place::Here(client), Ok(request.clone())));
        let (exchange, stayed, work) = settled.await?;
        (client, first) = (stayed, Some(Box::new((exchange, work))));
    }
    let stop = connection.node.stopping().cancelled();
    let ending = http2::serve(connection, &mut client, opening, first, stop).await;
    Box::pin(client.finish(ending, patience)).await;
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
