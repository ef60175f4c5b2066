//! A client for probes, at one of the entry's own public addresses. A target answers it over the
//! Internet from the service address. The kernel would drop that as its own, so the packets are read
//! off the wire, and acknowledged by way of the loopback interface.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};

use etherparse::{LaxSlicedPacket, TcpHeader, TransportSlice};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::repair::{Frozen, Snapshot};
use crate::{Client, Endpoints, raw, sys};

/// It fits any path.
const MSS: u32 = 1200;
/// Above what GRO makes.
const MAX_PACKET: usize = 256 << 10;

pub struct Prober {
    pub endpoints: Endpoints,
    /// What the target has sent so far.
    pub received: Vec<u8>,
    wire: AsyncFd<Socket>,
    send_next: u32,
    receive_next: u32,
    /// One keeps the port. The other takes the packets in silence, so that they draw no reset.
    _sockets: (Socket, Frozen),
}

impl Prober {
    /// Also returns the service's end of its connection.
    pub fn connect(from: IpAddr, service: SocketAddr) -> io::Result<(Self, Client)> {
        let port = Socket::new(Domain::for_address(service), Type::STREAM, None)?;
        port.bind(&SocketAddr::new(from, 0).into())?;
        let client = port.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let (send_next, receive_next) = (getrandom::u32()?, getrandom::u32()?);
        let restore = |sent: u32, received: u32, local: SocketAddr, remote: SocketAddr| {
            Frozen::restore(Snapshot::made_up(sent, received, MSS), local, remote, None)
        };
        let near = restore(send_next, receive_next, client, service).map_err(io::Error::other)?;
        let far = restore(receive_next, send_next, service, client).and_then(Frozen::thaw);
        let prober = Self {
            endpoints: Endpoints { client, service, is_secure: false },
            received: Vec::new(),
            wire: sys::watch(capture(client)?)?,
            send_next,
            receive_next,
            _sockets: (port, near),
        };
        Ok((prober, far.map_err(io::Error::other)?))
    }

    /// Receives until the other end closes.
    pub async fn download(&mut self) -> io::Result<()> {
        let mut buffer = vec![0; MAX_PACKET];
        loop {
            let len =
                self.wire.async_io(Interest::READABLE, |mut wire| wire.read(&mut buffer)).await?;
            let packet = LaxSlicedPacket::from_ip(&buffer[..len]).ok();
            let Some(TransportSlice::Tcp(tcp)) = packet.and_then(|packet| packet.transport) else {
                continue;
            };
            if tcp.source_port() != self.endpoints.service.port()
                || tcp.acknowledgment_number() != self.send_next
            {
                continue;
            }
            if tcp.rst() {
                return Err(io::ErrorKind::ConnectionReset.into());
            }
            let known = self.receive_next.wrapping_sub(tcp.sequence_number()) as usize;
            let new = tcp.payload().get(known..);
            let is_last = new.is_some() && tcp.fin();
            let new = new.unwrap_or_default();
            self.received.extend(new);
            self.receive_next =
                self.receive_next.wrapping_add(new.len() as u32 + u32::from(is_last));
            self.acknowledge(is_last)?;
            if is_last {
                return Ok(());
            }
        }
    }

    fn acknowledge(&self, closes: bool) -> io::Result<()> {
        let Endpoints { client, service, .. } = self.endpoints;
        let mut header = TcpHeader::new(client.port(), service.port(), self.send_next, u16::MAX);
        (header.ack, header.acknowledgment_number, header.fin) = (true, self.receive_next, closes);
        raw::send_packet(&raw::packet(client.ip(), service.ip(), header, &[])?, service.ip())
    }
}

/// The IP packets that arrive for this port, by any interface. This needs `CAP_NET_RAW`.
fn capture(client: SocketAddr) -> io::Result<Socket> {
    use libc::{
        BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
    };
    let step = |code: u32, value: u32| SockFilter::new(code as u16, 0, 0, value);
    let (family, header_len) = match client {
        SocketAddr::V4(_) => (libc::ETH_P_IP, step(BPF_LDX | BPF_B | BPF_MSH, 0)),
        SocketAddr::V6(_) => (libc::ETH_P_IPV6, step(BPF_LDX | BPF_IMM, 40)),
    };
    let protocol = Protocol::from(i32::from((family as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol))?;
    socket.attach_filter(&[
        header_len,
        step(BPF_LD | BPF_H | BPF_IND, 2),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, client.port().into()),
        step(BPF_RET, u32::MAX),
        step(BPF_RET, 0),
    ])?;
    Ok(socket)
}
