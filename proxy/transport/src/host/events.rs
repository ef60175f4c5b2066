//! Waits for the host's interfaces, addresses or routes to change. What has changed is not read:
//! whoever waits looks at all that it needs again, so a lost notice does no harm.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

pub struct Events(Socket);

impl Events {
    pub fn of_links() -> io::Result<Self> {
        Self::of(&[libc::RTNLGRP_LINK])
    }

    /// Of addresses too. With a full table these never cease.
    pub fn of_routes() -> io::Result<Self> {
        Self::of(&[libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV6_ROUTE])
    }

    fn of(groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        groups.iter().try_for_each(|group| socket.add_membership(*group))?;
        Ok(Self(socket))
    }

    /// Whether there has been any since the last call.
    pub fn take(&self) -> bool {
        let mut had_any = false;
        loop {
            match self.0.recv(&mut &mut [0; 16][..], libc::MSG_DONTWAIT) {
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return had_any,
                _ => had_any = true,
            }
        }
    }

    /// Blocks until one of these has any, or for that long.
    pub fn wait(all: &[&Self], most: Duration) {
        let mut watched = Vec::from_iter(
            all.iter().map(|events| PollFd::new(events.0.as_fd(), PollFlags::POLLIN)),
        );
        // A signal only ends the wait early.
        let _ = poll(&mut watched, PollTimeout::try_from(most).unwrap_or(PollTimeout::MAX));
    }
}
