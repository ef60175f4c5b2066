//! Notices that a client has left while it waits. After its FIN it is sent, one at a time, bytes that
//! it would get anyway. They draw a reset if it has closed, and do no harm if it still reads.

use std::time::Duration;

use futures_util::FutureExt;
use offramp_transport::Socket;
use tokio::time::{sleep, timeout};

/// Most responses come sooner, and then go in one piece.
const FIRST_PROBE: Duration = Duration::from_millis(400);
const INTERVAL: Duration = Duration::from_secs(1);
const HEAD_START: &[u8] = b"HTTP/1.1 ";
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// What the client waits for.
#[derive(Clone, Copy)]
pub enum Awaited {
    Head,
    /// Its size may have zeros before it.
    Chunk,
    /// Bytes of a body, of which none is known.
    Content,
    /// Nothing may be sent meanwhile.
    Silence,
}

/// Completes once the client is gone.
pub async fn until_gone(socket: &Socket, awaited: Awaited) {
    // A FIN that was here before the last write has had its answer.
    let is_tried =
        matches!(awaited, Awaited::Content) && socket.until_fin().now_or_never().is_some();
    socket.until_fin().await;
    let probes = async {
        sleep(FIRST_PROBE).await;
        let next = match awaited {
            Awaited::Head => HEAD_START,
            Awaited::Chunk => b"000",
            Awaited::Content | Awaited::Silence => b"",
        };
        // A client that closes after its half-close says nothing more, so the bytes must last.
        let mut pause = INTERVAL;
        while socket.send_ahead(next) {
            sleep(pause).await;
            pause *= 2;
        }
        std::future::pending().await
    };
    if matches!(awaited, Awaited::Content) && !is_tried {
        // It cannot be told, and hardly any client half-closes in the middle of a response.
        let _ = Box::pin(timeout(INTERVAL, socket.until_reset())).await;
        return;
    }
    Box::pin(async {
        tokio::select! { () = socket.until_reset() => {}, () = probes => {} }
    })
    .await;
}

/// For a connection that is about to move: makes a whole interim response of a head that probes have
/// begun, so that the next sender starts afresh.
pub async fn square(socket: &Socket, patience: Duration) -> std::io::Result<()> {
    match socket.take_lead() {
        0 => Ok(()),
        lead => Box::pin(socket.write([&CONTINUE[lead..]], patience)).await,
    }
}
