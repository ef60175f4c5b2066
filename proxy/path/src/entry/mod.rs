//! A border's work on one client connection: it decides every request, wherever the connection is.

mod accept;
mod handoff;
mod http1;
mod http2;
pub mod inheritance;
pub mod probe;
mod proxy_protocol;

use std::net::TcpStream;
use std::pin::pin;
use std::time::Duration;

use offramp_cluster::protocol::Head;
use offramp_http::http2::PackedRequest;
use offramp_http::{Rejection, Request};
use offramp_session::Cause;
use offramp_transport::task::boxed;
use offramp_transport::{Client, Socket};
use tokio::time::{sleep, timeout};
use tracing::debug;

pub use accept::serve;

use crate::node::metrics::Counted;
use crate::request::Connection;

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
            Box::pin(http2::serve(&connection, client)).await;
            return Ok(());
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
            client = boxed(|| http1::answer_until_idle(&connection, client)).await.ok_or(Ended)?;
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

/// The request that a holder has read. The error is the status with which that has found fault.
fn unpack(connection: &Connection, head: Result<Head, u16>) -> Result<Request, Rejection> {
    head.map_err(PackedRequest::rejection)?
        .unpack(connection.node.config.load().limits.header_count)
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
