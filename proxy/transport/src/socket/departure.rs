//! Finds out whether a client has left. Its FIN does not tell, since one that has only stopped
//! sending may still read. One that has closed answers the next byte with a reset.

use std::io::IoSlice;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;

use super::Socket;

impl Socket {
    /// Completes once the client has stopped sending, or has reset. It reads nothing.
    pub async fn until_fin(&self) {
        // Nothing asks for urgent data, so only the close fulfils this.
        let _ = self.stream.ready(Interest::PRIORITY).await;
    }

    pub async fn until_reset(&self) {
        if !self.was_reset() {
            let _ = self.stream.ready(Interest::ERROR).await;
        }
    }

    /// A reset that is lost is never sent again. A keep-alive probe after `quiet` draws a new one.
    /// One that gets no answer is repeated after `interval`.
    pub fn probe_when_quiet(&self, quiet: Duration, interval: Duration) {
        let probes = TcpKeepalive::new().with_time(quiet).with_interval(interval);
        // Without them, the wait only lasts to its limit.
        let _ = SockRef::from(&self.stream).set_tcp_keepalive(&probes);
    }

    /// Sends one more byte of `next`, with which the next write is certain to start. False if none is left.
    pub fn send_ahead(&self, next: &[u8]) -> bool {
        let Some(&byte) = next.get(usize::from(self.lead.load(Relaxed))) else { return false };
        let is_taken = if self.is_plain() {
            self.stream.try_write(&[byte]).is_ok()
        } else {
            self.send_encrypted(&[IoSlice::new(&[byte])]).is_ok()
        };
        // It may lie behind a ticket that waits for the first response. The next write finds any error again.
        let _ = self.try_flush();
        self.lead.fetch_add(is_taken.into(), Relaxed);
        true
    }

    /// How many bytes have been sent ahead since the last call.
    #[inline]
    pub fn take_lead(&self) -> usize {
        let lead = self.lead.load(Relaxed);
        self.lead.store(0, Relaxed);
        lead.into()
    }
}
