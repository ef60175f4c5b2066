//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use offramp_config::Problem;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::UdpSocket;
use tracing::{info, warn};

use crate::sys::tcp;
use crate::{Datagrams, sys};

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// An address as the config has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Port {
    pub key: String,
    pub address: SocketAddr,
    pub is_udp: bool,
}

impl Port {
    pub fn tcp(key: &str, address: SocketAddr) -> Self {
        Self { key: key.into(), address, is_udp: false }
    }

    pub fn udp(key: &str, address: SocketAddr) -> Self {
        Self { is_udp: true, ..Self::tcp(key, address) }
    }

    fn is_same_as(&self, other: &Self) -> bool {
        (self.address, self.is_udp) == (other.address, other.is_udp)
            && (self.address.port() != 0 || self.key == other.key)
    }

    /// It takes no connection yet. With `is_free`, the address need not be the host's.
    pub fn bind(&self, is_free: bool) -> io::Result<Socket> {
        let kind = if self.is_udp { Type::DGRAM } else { Type::STREAM };
        let socket = Socket::new(Domain::for_address(self.address), kind.nonblocking(), None)?;
        socket.set_reuse_address(!self.is_udp)?;
        if self.address.is_ipv6() {
            socket.set_only_v6(!self.is_udp)?;
            socket.set_freebind_v6(is_free)?;
        } else {
            socket.set_freebind_v4(is_free)?;
        }
        socket.bind(&self.address.into())?;
        Ok(socket)
    }

    pub fn problem(&self, error: &io::Error) -> Problem {
        let Self { key, address, .. } = self;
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
}

/// A node's listening sockets. They pass from one process to the next, with the connections that wait in them.
#[derive(Default)]
pub struct Ports {
    inherited: Vec<(Port, OwnedFd)>,
    open: Vec<(Port, Socket)>,
    waits_for_addresses: bool,
}

impl Ports {
    /// With `waits_for_addresses`, one that the host does not have yet is only warned of.
    pub fn new(inherited: Vec<(Port, OwnedFd)>, waits_for_addresses: bool) -> Self {
        Self { inherited, open: Vec::new(), waits_for_addresses }
    }

    pub fn acceptor(&mut self, port: Port) -> Result<Acceptor, Problem> {
        self.open(port, |socket| sys::watch(socket).map(Acceptor))
    }

    pub fn datagrams(&mut self, port: Port) -> Result<Datagrams, Problem> {
        self.open(port, |socket| Datagrams::new(UdpSocket::from_std(socket.into())?))
    }

    fn open<T>(
        &mut self,
        port: Port,
        wrap: impl FnOnce(Socket) -> io::Result<T>,
    ) -> Result<T, Problem> {
        let opened = self.socket(&port).and_then(|socket| Ok((wrap(socket.try_clone()?)?, socket)));
        let (wrapped, socket) = opened.map_err(|error| port.problem(&error))?;
        let address = socket.local_addr().ok().and_then(|address| address.as_socket());
        info!("listening on {} ({})", address.unwrap_or(port.address), port.key);
        self.open.push((port, socket));
        Ok(wrapped)
    }

    fn socket(&mut self, port: &Port) -> io::Result<Socket> {
        if let Some(index) = self.inherited.iter().position(|(theirs, _)| theirs.is_same_as(port)) {
            return Ok(self.inherited.remove(index).1.into());
        }
        let socket = match port.bind(false) {
            Err(error)
                if error.kind() == ErrorKind::AddrNotAvailable && self.waits_for_addresses =>
            {
                let (ip, key) = (port.address.ip(), &port.key);
                warn!("{ip} of {key} is not an address of this host, and serves once it is");
                port.bind(true)?
            }
            bound => bound?,
        };
        if !port.is_udp {
            socket.listen(BACKLOG)?;
        }
        Ok(socket)
    }

    /// Closes the inherited ones that the config no longer has.
    pub fn close_unused(&mut self) {
        self.inherited.clear();
    }

    pub fn copies(&self) -> io::Result<Vec<(Port, OwnedFd)>> {
        let open = self.open.iter();
        open.map(|(port, socket)| Ok((port.clone(), socket.try_clone()?.into()))).collect()
    }

    /// Has new clients of these services send no packet that is larger than `mtu`.
    pub fn limit_packets(&self, services: &[SocketAddr], mtu: Option<u32>) {
        let is_service = |port: &Port| !port.is_udp && services.contains(&port.address);
        for (port, socket) in self.open.iter().filter(|(port, _)| is_service(port)) {
            let headers = if port.address.is_ipv6() { 60 } else { 40 };
            let most = mtu.map_or(0, |mtu| mtu.saturating_sub(headers).min(tcp::MAX_MSS));
            if let Err(error) = tcp::set(socket.as_fd(), libc::SOL_TCP, libc::TCP_MAXSEG, &[most]) {
                warn!("could not fit the segments on {} to the backbone: {error}", port.address);
            }
        }
    }
}

/// Takes connections that any worker may serve.
pub struct Acceptor(AsyncFd<Socket>);

impl Acceptor {
    /// Errors pass, as when descriptors run out, so they are waited out.
    pub async fn accept(&self) -> (std::net::TcpStream, SocketAddr) {
        let accept = |listener: &Socket| {
            let (socket, from) = listener.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)?;
            Ok((socket.into(), from.as_socket().ok_or(ErrorKind::ConnectionAborted)?))
        };
        loop {
            match self.0.async_io(Interest::READABLE, accept).await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    warn!("could not accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }
}
