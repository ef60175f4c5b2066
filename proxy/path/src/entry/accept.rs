//! Accepts clients, and gives each to a worker.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use offramp_config::problem::warn_rarely;
use offramp_http::Rejection;
use offramp_transport::listen::Acceptor;
use offramp_transport::{Client, Endpoints, Socket};
use tokio::time::timeout;

use super::proxy_protocol;
use crate::fetch::Work;
use crate::node::Node;
use crate::node::metrics::Counted;
use crate::request::{Connection, Exchange, Reply};
use crate::serve::http1;
use offramp_session::Cause;

/// How many clients are told at once that the node is full. Further ones just get a close.
const MAX_TURNED_AWAY: usize = 1024;

/// Accepts clients until the node stops, or the process is replaced.
pub async fn serve(node: Arc<Node>, listener: Acceptor, is_secure: bool) {
    while let Some((stream, from)) = node.ending().run_until_cancelled(listener.accept()).await {
        let Some(connection) = connection_of(&node, &stream, from, is_secure) else { continue };
        let counted = node.metrics.connections.enter();
        let config = node.config.load();
        if node.metrics.connections.get() > config.limits.connections {
            node.count_drop(Cause::NodeFull);
            warn_rarely("refusing clients: limits.connections is reached".into());
            let full =
                Rejection(StatusCode::SERVICE_UNAVAILABLE, "The server has too many connections.");
            node.workers
                .next()
                .spawn(turn_away(connection, stream, move |exchange| exchange.refusal(full)));
        } else if config.per_client.connections.is_some()
            || config.proxy_protocol_senders.contains(from.ip())
        {
            node.tasks.spawn_on(screen(connection, stream, counted), node.workers.next());
        } else {
            node.tasks.spawn_on(super::run(connection, stream, counted), node.workers.next());
        }
    }
}

/// For a connection whose client must first be found out, or counted.
async fn screen(mut connection: Connection, mut stream: TcpStream, counted: Counted) {
    let (node, config) = (connection.node.clone(), connection.node.config.load_full());
    if config.proxy_protocol_senders.contains(connection.peer()) {
        let source;
        (stream, source) =
            match Box::pin(timeout(config.limits.head_timeout, proxy_protocol::read(stream))).await
            {
                Ok(Ok(read)) => read,
                Ok(Err(error)) if error.kind() == ErrorKind::InvalidData => {
                    warn_rarely(format!(
                        "{} is in proxy_protocol.from, and has sent no valid PROXY header",
                        connection.peer()
                    ));
                    return node.count_drop(Cause::ProtocolError);
                }
                // A health check connects and leaves.
                Ok(Err(_)) => return,
                Err(_) => return node.count_drop(Cause::HeadTimeout),
            };
        connection.behind = source.map(Box::new);
    }
    let seat = node.limits.admit_connection(&config, connection.source());
    drop(config);
    if seat.is_ok() {
        let _ = Box::pin(super::run(connection, stream, counted)).await;
    } else {
        drop(counted);
        Box::pin(turn_away(connection, stream, |exchange| exchange.too_many(Duration::ZERO))).await;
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

/// Answers without waiting for the request. A handshake is too much work for that, so TLS clients get just a close.
async fn turn_away(
    connection: Connection,
    stream: TcpStream,
    refuse: impl FnOnce(&Exchange<'_>) -> Reply,
) {
    let turned_away = &connection.node.metrics.turned_away;
    let _counted = turned_away.enter();
    let Some(socket) = Socket::new(stream)
        .ok()
        .filter(|_| !connection.endpoints.is_secure && turned_away.get() <= MAX_TURNED_AWAY)
    else {
        return;
    };
    let mut client = Client::new(socket);
    let exchange = Exchange::new(&connection);
    let sent = http1::respond(&exchange, &mut client, Work::Send(refuse(&exchange)), true).await;
    client.finish(sent.ending, exchange.config.limits.stall_timeout).await;
}
