//! A connection that has switched protocols, as to WebSocket: bytes pass both ways unread.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Client;
use super::upstream::Link;
use offramp_config::Limits;

const READ_SIZE: usize = 16 << 10;

impl Client {
    /// Runs until both sides have closed, one fails, or nothing passes for `limits.tunnel_idle`.
    /// Returns the bytes that went to the client.
    pub async fn tunnel(mut self, origin: Link, limits: &Limits) -> u64 {
        let (mut from_origin, mut to_origin) =
            (origin.unread[..].chain(origin.wire.clone()), origin.wire);
        let (up, down) = (AtomicU64::new(0), AtomicU64::new(0));
        let upward = async {
            while !self.unread.is_empty()
                || self.socket.read(&mut self.unread, READ_SIZE).await? > 0
            {
                up.fetch_add(self.unread.len() as u64, Relaxed);
                to_origin.write_all_buf(&mut self.unread).await?;
                to_origin.flush().await?;
            }
            to_origin.shutdown().await
        };
        let downward = async {
            let mut buffer = vec![0; READ_SIZE];
            while let len @ 1.. = from_origin.read(&mut buffer).await? {
                self.socket.write([&buffer[..len]], limits.tunnel_idle).await?;
                down.fetch_add(len as u64, Relaxed);
            }
            self.socket.finish_sending(limits.stall_timeout).await
        };
        let idle = async {
            let mut passed = 0;
            loop {
                tokio::time::sleep(limits.tunnel_idle).await;
                if std::mem::replace(&mut passed, up.load(Relaxed) + down.load(Relaxed)) == passed {
                    return;
                }
            }
        };
        let both = async { tokio::try_join!(upward, downward) };
        let result: io::Result<_> = tokio::select! {
            result = both => result.map(drop),
            () = idle => Ok(()),
        };
        if result.is_err() {
            self.socket.reset_on_drop();
        }
        down.into_inner()
    }
}
