//! A request with a body: the body streams on while the response streams back.

use std::io::{self, ErrorKind};
use std::pin::pin;

use bytes::BytesMut;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use offramp_config::Limits;
use offramp_http::http1::{Decoded, Decoder, Malformed};
use offramp_http::{Framing, Rejection};
use offramp_transport::{Body, Client, Ending, Interim, LINGER, Piece, Socket};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{send, with_interim};
use crate::fetch::Relay;
use crate::request::Exchange;

const READ_SIZE: usize = 64 << 10;
const STALLED: Rejection = Rejection(StatusCode::REQUEST_TIMEOUT, "The request's body stalled.");

pub async fn relay(exchange: &Exchange<'_>, client: &mut Client, relay: &Relay) -> Ending {
    match try_relay(exchange, client, relay).await {
        Ok(ending) => ending,
        Err(rejection) => {
            send(exchange, &client.socket, exchange.refusal(rejection), true).await.ending
        }
    }
}

/// Fails if the body goes wrong before the response has begun.
async fn try_relay(
    exchange: &Exchange<'_>,
    client: &mut Client,
    relay: &Relay,
) -> Result<Ending, Rejection> {
    let Client { socket, unread } = client;
    let framing = relay.request.framing;
    let is_held_back = unread.is_empty() && relay.request.expects_continue();
    let (sender, mut receiver) = mpsc::channel(1);
    // Only a `None` ends the body. A channel that just closes has been cut.
    let pieces = stream::poll_fn(move |cx| {
        receiver.poll_recv(cx).map(|piece: Option<Option<Piece>>| match piece {
            Some(piece) => piece.map(Ok),
            None => Some(Err(io::Error::from(ErrorKind::UnexpectedEof))),
        })
    });
    let body = Body::Stream { len: framing.length(), pieces: pieces.boxed() };
    let mut pump = pin!(pump(socket, unread, framing, sender, &exchange.config.limits));
    let ask = |interim: Interim| relay.upload(exchange, body, is_held_back, interim);
    let mut answer = pin!(with_interim(exchange, socket, ask));

    let reply = tokio::select! {
        biased;
        pumped = &mut pump => {
            pumped?;
            let Some(reply) = answer.await else { return Ok(Ending::Reset) };
            return Ok(send(exchange, socket, reply, false).await.ending);
        }
        reply = &mut answer => reply,
    };
    let Some(reply) = reply else { return Ok(Ending::Reset) };
    // A client that is refused while it holds its body back may or may not send it after all.
    let is_last = is_held_back && !reply.response.status().is_success();
    let mut sending = pin!(async { send(exchange, socket, reply, is_last).await.ending });
    let (ending, is_pumped) = tokio::select! {
        pumped = &mut pump => (sending.await, pumped.is_ok()),
        ending = &mut sending => {
            (ending, ending == Ending::KeepAlive && matches!(timeout(LINGER, pump).await, Ok(Ok(()))))
        }
    };
    Ok(if ending == Ending::KeepAlive && !is_pumped { Ending::Close } else { ending })
}

/// Reads the body to its end, also once nobody takes it: the next request lies behind it.
async fn pump(
    socket: &Socket,
    unread: &mut BytesMut,
    framing: Framing,
    sender: mpsc::Sender<Option<Piece>>,
    limits: &Limits,
) -> Result<(), Rejection> {
    let pass_on = async |piece: Option<Piece>| {
        let taken = timeout(limits.stall_timeout, sender.send(piece)).await;
        taken.map(drop).map_err(|_| {
            Rejection(StatusCode::GATEWAY_TIMEOUT, "The origin stopped taking the request's body.")
        })
    };
    let mut decoder = Decoder::new(framing);
    loop {
        match decoder.take(unread) {
            Ok(Decoded::Data(data)) => pass_on(Some(Piece::Bytes(data))).await?,
            Ok(Decoded::End) => {
                if let Some(trailers) = decoder.take_trailers() {
                    pass_on(Some(Piece::Trailers(trailers))).await?;
                }
                return pass_on(None).await;
            }
            Ok(Decoded::Pending) => {
                let read = timeout(limits.stall_timeout, socket.read(unread, READ_SIZE)).await;
                if !matches!(read.map_err(|_| STALLED)?, Ok(1..)) {
                    return Err(Rejection(StatusCode::BAD_REQUEST, "The request's body was cut."));
                }
            }
            Err(Malformed) => {
                return Err(Rejection(StatusCode::BAD_REQUEST, "A chunk is malformed."));
            }
        }
    }
}
