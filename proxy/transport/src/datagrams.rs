//! A UDP socket that answers from the address at which it was asked, also if it is bound to a wildcard.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::sockopt::{Ipv4PacketInfo, Ipv6RecvPacketInfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

pub struct Datagrams(UdpSocket);

/// Who has sent a datagram, and to which address.
pub struct Sender {
    address: SockaddrStorage,
    reached: Option<ControlMessageOwned>,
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
        if socket.local_addr()?.is_ipv6() {
            setsockopt(&socket, Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&socket, Ipv4PacketInfo, &true)?;
        }
        Ok(Self(socket))
    }

    pub async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        self.0.send_to(datagram, to).await.map(drop)
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Sender)> {
        let receive = || {
            let mut control = nix::cmsg_space!(libc::in6_pktinfo);
            let mut parts = [IoSliceMut::new(buffer)];
            let received =
                recvmsg(self.0.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
            let address = received.address.ok_or(ErrorKind::InvalidData)?;
            Ok((received.bytes, Sender { address, reached: received.cmsgs()?.next() }))
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    /// It does not wait for room.
    pub fn answer(&self, datagram: &[u8], mut to: Sender) -> io::Result<()> {
        // The way back is the routing table's to choose.
        let source = match &mut to.reached {
            Some(ControlMessageOwned::Ipv4PacketInfo(info)) => {
                info.ipi_ifindex = 0;
                Some(ControlMessage::Ipv4PacketInfo(info))
            }
            Some(ControlMessageOwned::Ipv6PacketInfo(info)) => {
                info.ipi6_ifindex = 0;
                Some(ControlMessage::Ipv6PacketInfo(info))
            }
            _ => None,
        };
        let parts = [IoSlice::new(datagram)];
        sendmsg(
            self.0.as_raw_fd(),
            &parts,
            source.as_slice(),
            MsgFlags::empty(),
            Some(&to.address),
        )?;
        Ok(())
    }
}
