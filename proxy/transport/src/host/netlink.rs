//! Requests to the kernel. It answers within the `send`, so a blocking socket never waits.

use std::io;
use std::ops::ControlFlow;

use parking_lot::Mutex;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkHeader, NetlinkMessage,
    NetlinkPayload, NetlinkSerializable, NlasIterator,
};
use rtnetlink::sys::Socket;

const HEADER_LEN: usize = 16;
/// The kernel fills no more at once.
const MOST: usize = 32 << 10;

pub struct Netlink(Mutex<(Socket, Vec<u8>)>);

impl Netlink {
    pub fn open(protocol: isize) -> io::Result<Self> {
        Ok(Self(Mutex::new((Socket::new(protocol)?, Vec::with_capacity(MOST)))))
    }

    /// Makes a change.
    pub fn tell(&self, message: impl NetlinkSerializable, flags: u16) -> io::Result<()> {
        self.exchange(message, flags | NLM_F_ACK, |_| ControlFlow::Continue(()))
    }

    /// Gives the one answer to `read`.
    pub fn ask<T>(
        &self,
        message: impl NetlinkSerializable,
        mut read: impl FnMut(&[u8]) -> Option<T>,
    ) -> io::Result<T> {
        let mut answer = None;
        self.exchange(message, 0, |payload| {
            answer = read(payload);
            ControlFlow::Break(())
        })?;
        answer.ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Lists what matches `message`, on a socket of its own, so that `each` may stop at any point.
    pub fn dump(
        protocol: isize,
        message: impl NetlinkSerializable,
        each: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let netlink = Self::open(protocol)?;
        netlink.0.lock().0.set_netlink_get_strict_chk(true)?;
        netlink.exchange(message, NLM_F_DUMP, each)
    }

    /// All that matches `message`, as far as `read` makes anything of it.
    pub fn list<T>(
        protocol: isize,
        message: impl NetlinkSerializable,
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut all = Vec::new();
        Self::dump(protocol, message, |payload| {
            all.extend(read(payload));
            ControlFlow::Continue(())
        })?;
        Ok(all)
    }

    fn exchange(
        &self,
        message: impl NetlinkSerializable,
        flags: u16,
        mut each: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut sent = vec![0; request.buffer_len()];
        request.serialize(&mut sent);

        let (socket, received) = &mut *self.0.lock();
        socket.send(&sent, 0)?;
        loop {
            received.clear();
            socket.recv(received, libc::MSG_DONTWAIT)?;
            let mut rest = &received[..];
            while let Some(&[a, b, c, d, low, high]) = rest.first_chunk() {
                let len = u32::from_ne_bytes([a, b, c, d]) as usize;
                let payload = rest.get(HEADER_LEN..len).ok_or(io::ErrorKind::InvalidData)?;
                if matches!(u16::from_ne_bytes([low, high]), NLMSG_DONE | NLMSG_ERROR) {
                    return match payload.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code)) {
                        0 => Ok(()),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                if each(payload).is_break() {
                    return Ok(());
                }
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// The value of one attribute. Only those that are needed are read, since a kernel that is newer than
/// the library may have changed the others.
pub fn attribute(attributes: &[u8], kind: u16) -> Option<Vec<u8>> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    all.find(|attribute| attribute.kind() == kind).map(|attribute| attribute.value().to_vec())
}

pub fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    attribute(attributes, kind)?.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn text(attributes: &[u8], kind: u16) -> Option<String> {
    Some(String::from_utf8_lossy(&attribute(attributes, kind)?).trim_end_matches('\0').into())
}
