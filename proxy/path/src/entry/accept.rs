//! Accepts clients, and gives each to a worker.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use http::StatusCode;
use offramp_config::problem::warn_rarely;
use offramp_http::Rejection;
use offramp_transport::listen::Acceptor;
use offramp_transport::{Client, Endpoints, Socket};

use crate::exchange::{Connection, Exchange};
use crate::http1;
use crate::node::Node;
use crate::work::Work;

/// How many clients are told at once that the node is full. Further ones just get a close.
const MAX_TURNED_AWAY: usize = 1024;

/// Accepts clients until the node stops.
pub async fn serve(node: Arc<Node>, listener: Acceptor, is_secure: bool) {
    while let Some((stream, from)) = node.stopping().run_until_cancelled(listener.accept()).await {
        let Some(connection) = connection_of(&node, &stream, from, is_secure) else { continue };
        let counted = node.metrics.connections.enter();
        if node.metrics.connections.get() <= node.config.load().limits.connections {
            node.tasks.spawn_on(super::run(connection, stream, counted), node.workers.next());
        } else {
            warn_rarely("refusing clients: limits.connections is reached".into());
            // A handshake is more work than a full node should do, so TLS clients get just a close.
            if !is_secure {
                node.workers.next().spawn(turn_away(connection, stream));
            }
        }
    }
}

fn connection_of(
    node: &Arc<Node>,
    stream: &TcpStream,
    client: SocketAddr,
    is_secure: bool,
) -> Option<Connection> {
    let service = stream.local_addr().ok()?;
    Some(Connection::new(node.clone(), Endpoints { client, service, is_secure }))
}

/// Answers 503 without waiting for the request.
async fn turn_away(connection: Connection, stream: TcpStream) {
    let turned_away = &connection.node.metrics.turned_away;
    let _counted = turned_away.enter();
    let Some(socket) = Socket::new(stream).ok().filter(|_| turned_away.get() <= MAX_TURNED_AWAY)
    else {
        return;
    };
    let mut client = Client::new(socket);
    let exchange = Exchange::new(&connection);
    let full = Rejection(StatusCode::SERVICE_UNAVAILABLE, "The server has too many connections.");
    let ending =
        http1::respond(&exchange, &mut client, Work::Send(exchange.refusal(full)), true).await;
    client.finish(ending, exchange.config.limits.stall_timeout).await;
}
