//! A connection that has switched protocols, as to WebSocket: bytes pass both ways unread.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use offramp_http::Delimiter;
use offramp_transport::{Client, Ending, REST_AFTER, Switched};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::request::{Exchange, Reply};
use offramp_session::{Cause, End};

const READ_SIZE: usize = 16 << 10;

/// Sends the 101, and runs until both sides have closed, one fails, or nothing passes for
/// `limits.tunnel_idle`.
pub async fn run(
    exchange: &Exchange<'_>,
    client: &mut Client,
    reply: Reply,
    origin: Switched,
) -> Ending {
    let limits = &exchange.config.limits;
    let Client { socket, unread } = client;
    let mut head = Vec::new();
    exchange.note_head(reply.account, reply.response.status());
    let signature = exchange.begin_reply(&reply.account.status);
    reply.response.head.write_http1(&mut head, Delimiter::NoBody, Some("upgrade"), Some(signature));
    let mut from_origin = origin.unread[..].chain(origin.from_origin);
    let mut to_origin = origin.to_origin;
    let (up, down) = (exchange.upload_counter(), AtomicU64::new(0));
    let of_origin = |_: io::Error| Cause::SourceFailed;
    let upward = async {
        while !unread.is_empty() || socket.read(unread, READ_SIZE).await? > 0 {
            up.fetch_add(unread.len() as u64, Relaxed);
            to_origin.write_all_buf(unread).await.map_err(of_origin)?;
            to_origin.flush().await.map_err(of_origin)?;
        }
        to_origin.shutdown().await.map_err(of_origin)
    };
    let downward = async {
        socket.write([&head[socket.take_lead()..]], limits.stall_timeout).await?;
        let mut buffer = vec![0; READ_SIZE];
        loop {
            let len = match timeout(REST_AFTER, from_origin.read(&mut buffer)).await {
                Ok(read) => read.map_err(of_origin)?,
                Err(_) => {
                    socket.rest();
                    from_origin.read(&mut buffer).await.map_err(of_origin)?
                }
            };
            if len == 0 {
                return Ok(socket.finish_sending(limits.stall_timeout).await?);
            }
            socket.write([&buffer[..len]], limits.tunnel_idle).await?;
            down.fetch_add(len as u64, Relaxed);
        }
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
    let result: Result<(), Cause> = tokio::select! {
        result = both => result.map(drop),
        () = idle => Err(Cause::TunnelIdle),
    };
    exchange
        .note_part(down.into_inner(), Some(result.map_or_else(End::Failed, |()| End::Complete)));
    let Err(cause) = result else { return Ending::Close };
    exchange.connection.count_drop(cause);
    if cause == Cause::TunnelIdle { Ending::Close } else { Ending::Reset }
}
