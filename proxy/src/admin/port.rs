//! Accepts the admin port's connections, with TLS if it has a certificate.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use s2n_tls_tokio::{TlsAcceptor, TlsStream};
use tokio::net::TcpStream;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;

use offramp_config::problem::warn_rarely;
use offramp_path::Node;
use offramp_transport::listen::Acceptor;
use offramp_transport::tls;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a connection that came just before a successor gets to send its request.
const LAST_CALL: Duration = Duration::from_secs(1);
const MAX_HANDSHAKES: usize = 64;

type Stream = Either<TcpStream, TlsStream<TcpStream>>;

pub struct Port {
    node: Arc<Node>,
    /// Let go of once a successor has it, so that the port is free when that one stops.
    listener: Option<Acceptor>,
    handshakes: JoinSet<Option<(Stream, SocketAddr)>>,
}

impl Port {
    pub fn new(node: Arc<Node>, listener: Acceptor) -> Self {
        Self { node, listener: Some(listener), handshakes: JoinSet::new() }
    }
}

/// Resolves when connections with no request may be closed.
pub async fn closing(node: Arc<Node>) {
    node.array.replaced.cancelled().await;
    sleep(LAST_CALL).await;
}

/// Connections are few, so each reads the certificate, and a renewed one needs no reload.
async fn open(
    node: Arc<Node>,
    tcp: std::net::TcpStream,
    from: SocketAddr,
) -> Option<(Stream, SocketAddr)> {
    let tcp = TcpStream::from_std(tcp).ok()?;
    let config = spawn_blocking(move || tls::for_admin(&node.config.load())).await.ok()?;
    let Some(config) = config.inspect_err(|problem| warn_rarely(problem.to_string())).ok()? else {
        return Some((Either::Left(tcp), from));
    };
    let stream = timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::new(config).accept(tcp)).await.ok()?;
    Some((Either::Right(stream.ok()?), from))
}

impl axum::serve::Listener for Port {
    type Io = Stream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Stream, SocketAddr) {
        loop {
            let has_room = self.handshakes.len() < MAX_HANDSHAKES;
            let caller = async { Some(self.listener.as_ref()?.accept().await) };
            tokio::select! {
                biased;
                () = self.node.array.replaced.cancelled(), if self.listener.is_some() => self.listener = None,
                Some((tcp, from)) = caller, if has_room => {
                    self.handshakes.spawn(open(self.node.clone(), tcp, from));
                }
                Some(opened) = self.handshakes.join_next() => {
                    if let Ok(Some(opened)) = opened {
                        return opened;
                    }
                }
                else => std::future::pending().await,
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.node.config.load().admin.as_ref().ok_or(io::ErrorKind::NotConnected)?.listen)
    }
}
