//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tracing::{info, warn};

use crate::sys;

use offramp_config::Problem;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// `key` is the config key that names `address`.
pub fn bind(key: &str, address: SocketAddr) -> Result<TcpListener, Problem> {
    let listener = listener(address).map_err(|error| unbound(key, address, &error))?;
    info!("listening on {} ({key})", listener.local_addr().unwrap_or(address));
    Ok(listener)
}

pub fn bind_udp(key: &str, address: SocketAddr) -> Result<UdpSocket, Problem> {
    let socket = std::net::UdpSocket::bind(address).and_then(|socket| {
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket)
    });
    let socket = socket.map_err(|error| unbound(key, address, &error))?;
    info!("listening on {} ({key})", socket.local_addr().unwrap_or(address));
    Ok(socket)
}

fn unbound(key: &str, address: SocketAddr, error: &io::Error) -> Problem {
    let help = match error.kind() {
        ErrorKind::AddrInUse => {
            format!("stop what listens there (`ss -ltunp` shows it), or change {key}")
        }
        ErrorKind::PermissionDenied => {
            "run as root, grant CAP_NET_BIND_SERVICE, or use a port above 1023".into()
        }
        _ => format!("{key} must be an address of this host; `ip address` lists them"),
    };
    Problem::new(format!("could not listen on {address}: {error}")).help(help)
}

fn listener(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// The next connection, for the worker that calls this.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    retry(|| listener.accept()).await
}

/// Takes connections that any worker may serve.
pub struct Acceptor(AsyncFd<Socket>);

impl Acceptor {
    pub fn bind(key: &str, address: SocketAddr) -> Result<Self, Problem> {
        let listener = bind(key, address)?.into_std();
        let watched = listener.and_then(|listener| sys::watch(listener.into()));
        watched.map(Self).map_err(|error| unbound(key, address, &error))
    }

    pub async fn accept(&self) -> (std::net::TcpStream, SocketAddr) {
        let accept = |listener: &Socket| {
            let (socket, from) = listener.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)?;
            Ok((socket.into(), from.as_socket().ok_or(ErrorKind::ConnectionAborted)?))
        };
        retry(|| self.0.async_io(Interest::READABLE, accept)).await
    }
}

/// Errors pass, as when descriptors run out, so they are waited out.
async fn retry<T, F: Future<Output = io::Result<T>>>(accept: impl Fn() -> F) -> T {
    loop {
        match accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("could not accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
