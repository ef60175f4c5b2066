//! Accepts the admin port's connections, with TLS if it has a certificate.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use s2n_tls_tokio::{TlsAcceptor, TlsStream};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinSet, spawn_blocking};
use tokio_util::either::Either;

use offramp_config::problem::warn_rarely;
use offramp_path::Node;
use offramp_transport::{listen, tls};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 64;

type Stream = Either<TcpStream, TlsStream<TcpStream>>;

pub struct Port {
    node: Arc<Node>,
    listener: TcpListener,
    handshakes: JoinSet<Option<(Stream, SocketAddr)>>,
}

impl Port {
    pub fn new(node: Arc<Node>, listener: TcpListener) -> Self {
        Self { node, listener, handshakes: JoinSet::new() }
    }
}

/// Connections are few, so each reads the certificate, and a renewed one needs no reload.
async fn open(node: Arc<Node>, tcp: TcpStream, from: SocketAddr) -> Option<(Stream, SocketAddr)> {
    let config = spawn_blocking(move || tls::for_admin(&node.config.load())).await.ok()?;
    let Some(config) = config.inspect_err(|problem| warn_rarely(problem.to_string())).ok()? else {
        return Some((Either::Left(tcp), from));
    };
    let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::new(config).accept(tcp))
        .await
        .ok()?
        .ok()?;
    Some((Either::Right(stream), from))
}

impl axum::serve::Listener for Port {
    type Io = Stream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Stream, SocketAddr) {
        loop {
            tokio::select! {
                (tcp, from) = listen::accept(&self.listener), if self.handshakes.len() < MAX_HANDSHAKES => {
                    self.handshakes.spawn(open(self.node.clone(), tcp, from));
                }
                Some(opened) = self.handshakes.join_next() => {
                    if let Ok(Some(opened)) = opened {
                        return opened;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
