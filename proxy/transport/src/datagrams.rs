//! A UDP socket that chooses its source, also if it is bound to a wildcard.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::sockopt::{Ipv4PacketInfo, Ipv6RecvPacketInfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

pub struct Datagrams {
    socket: UdpSocket,
    is_wildcard: bool,
}

/// Who has sent a datagram, and to which address.
pub struct Sender {
    address: SockaddrStorage,
    reached: Option<IpAddr>,
}

impl Sender {
    pub fn address(&self) -> Option<SocketAddr> {
        let v4 = self.address.as_sockaddr_in().map(|address| SocketAddr::from(*address));
        let address = v4.or(self.address.as_sockaddr_in6().map(|address| (*address).into()))?;
        Some(SocketAddr::new(address.ip().to_canonical(), address.port()))
    }
}

impl Datagrams {
    pub(crate) fn new(socket: UdpSocket) -> io::Result<Self> {
        let own = socket.local_addr()?.ip();
        if own.is_ipv6() {
            setsockopt(&socket, Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&socket, Ipv4PacketInfo, &true)?;
        }
        Ok(Self { socket, is_wildcard: own.is_unspecified() })
    }

    /// A socket that is bound to one address ignores `from`, since it would miss a reply to another.
    pub async fn send(
        &self,
        datagram: &[u8],
        from: Option<IpAddr>,
        to: SocketAddr,
    ) -> io::Result<()> {
        let from = from.filter(|_| self.is_wildcard);
        self.socket.async_io(Interest::WRITABLE, || self.send_now(datagram, from, &to.into())).await
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Sender)> {
        let receive = || {
            let mut control = nix::cmsg_space!(libc::in6_pktinfo);
            let mut parts = [IoSliceMut::new(buffer)];
            let socket = self.socket.as_raw_fd();
            let received = recvmsg(socket, &mut parts, Some(&mut control), MsgFlags::empty())?;
            let address = received.address.ok_or(ErrorKind::InvalidData)?;
            let reached = received.cmsgs()?.find_map(local_address);
            Ok((received.bytes, Sender { address, reached }))
        };
        self.socket.async_io(Interest::READABLE, receive).await
    }

    /// Sends from the address that was asked. It does not wait for room.
    pub fn answer(&self, datagram: &[u8], to: Sender) -> io::Result<()> {
        self.send_now(datagram, to.reached, &to.address)
    }

    /// The interface is the routing table's to choose.
    fn send_now(
        &self,
        datagram: &[u8],
        from: Option<IpAddr>,
        to: &SockaddrStorage,
    ) -> io::Result<()> {
        let (v4, v6);
        let source = match from {
            Some(IpAddr::V4(address)) => {
                v4 = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: libc::in_addr { s_addr: address.to_bits().to_be() },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                Some(ControlMessage::Ipv4PacketInfo(&v4))
            }
            Some(IpAddr::V6(address)) => {
                let ipi6_addr = libc::in6_addr { s6_addr: address.octets() };
                v6 = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 };
                Some(ControlMessage::Ipv6PacketInfo(&v6))
            }
            None => None,
        };
        let parts = [IoSlice::new(datagram)];
        sendmsg(self.socket.as_raw_fd(), &parts, source.as_slice(), MsgFlags::empty(), Some(to))?;
        Ok(())
    }
}

fn local_address(message: ControlMessageOwned) -> Option<IpAddr> {
    match message {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    async fn bound(address: &str) -> (Datagrams, u16) {
        let socket = UdpSocket::bind(address).await.unwrap();
        let port = socket.local_addr().unwrap().port();
        (Datagrams::new(socket).unwrap(), port)
    }

    async fn next_sender(socket: &Datagrams) -> Sender {
        let mut buffer = [0; 8];
        let received = tokio::time::timeout(Duration::from_secs(30), socket.receive(&mut buffer));
        received.await.unwrap().unwrap().1
    }

    #[tokio::test]
    async fn both_ends_send_from_an_address_that_the_other_knows() {
        for (listen, from, to, source) in [
            ("0.0.0.0:0", "127.0.0.7", "127.0.0.9", "127.0.0.7"),
            ("[::]:0", "127.0.0.7", "127.0.0.9", "127.0.0.7"),
            ("[::]:0", "::1", "::1", "::1"),
            ("127.0.0.9:0", "127.0.0.7", "127.0.0.9", "127.0.0.9"),
        ] {
            let ((asker, _), (asked, port)) = (bound(listen).await, bound(listen).await);
            let to = SocketAddr::new(to.parse().unwrap(), port);
            asker.send(b"query", Some(from.parse().unwrap()), to).await.unwrap();
            let sender = next_sender(&asked).await;
            assert_eq!(sender.address().unwrap().ip().to_string(), source, "{listen}");
            asked.answer(b"reply", sender).unwrap();
            assert_eq!(next_sender(&asker).await.address(), Some(to), "{listen}");
        }
    }
}
