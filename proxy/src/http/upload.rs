//! A request with a body: the body streams on while the response streams back.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::poll_fn;
use http::{StatusCode, header};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::chunked::{Decoded, Decoder, Malformed};
use super::client::LINGER;
use super::request::{Framing, Rejection};
use super::{
    Body, Client, Ending, Interim, Piece, Request, Response, Sent, Socket, fields, send,
    with_interim,
};
use offramp_config::Limits;

const READ_SIZE: usize = 64 << 10;
/// How long the origin has to answer `Expect: 100-continue` before we do. Many never will.
const CONTINUE_AFTER: Duration = Duration::from_millis(250);

impl Client {
    /// Gives the request's body to `answer`, and sends the response that it returns.
    /// Fails if the body goes wrong before the response has begun.
    pub async fn upload(
        &mut self,
        request: &Request,
        limits: &Limits,
        answer: impl AsyncFnOnce(Body, Interim) -> Response,
    ) -> Result<Sent, Rejection> {
        let Self { socket, unread } = self;
        let expects = unread.is_empty()
            && fields::has_token(&request.headers, header::EXPECT, "100-continue");
        let (sender, mut receiver) = mpsc::channel(1);
        let len = request.framing.len();
        // Only an empty piece ends the body. A channel that just closes has been cut.
        let pieces = poll_fn(move |cx| {
            receiver.poll_recv(cx).map(|piece: Option<Bytes>| match piece {
                Some(piece) => (!piece.is_empty()).then_some(Ok(Piece::Bytes(piece))),
                None => Some(Err(io::Error::from(ErrorKind::UnexpectedEof))),
            })
        });
        let mut pump = pin!(pump(socket, unread, request.framing, sender, limits));
        let mut answer = pin!(with_interim(socket, request, limits, async |interim: Interim| {
            let (own, mut from_origin) = mpsc::channel(8);
            let mut answer = pin!(answer(Body::Stream { len, pieces: pieces.boxed() }, own));
            let (mut owes_continue, mut due) = (expects, pin!(sleep(CONTINUE_AFTER)));
            loop {
                let response = tokio::select! {
                    biased;
                    Some(response) = from_origin.recv() => response,
                    response = &mut answer => {
                        // An origin that answers as it reads has accepted the body too.
                        if owes_continue && response.status().is_success() {
                            let _ = interim.try_send(go_on());
                        }
                        return response;
                    }
                    () = &mut due, if owes_continue => go_on(),
                };
                if response.status() != StatusCode::CONTINUE || std::mem::take(&mut owes_continue) {
                    let _ = interim.try_send(response);
                }
            }
        }));

        let response = tokio::select! {
            biased;
            pumped = &mut pump => {
                pumped?;
                return Ok(send(socket, Some(request), answer.await, false, limits).await);
            }
            response = &mut answer => response,
        };
        // A client that is refused while it holds its body back may or may not send it after all.
        let last = expects && !response.status().is_success();
        let mut sending = pin!(send(socket, Some(request), response, last, limits));
        let (sent, pumped) = tokio::select! {
            pumped = &mut pump => (sending.await, pumped.is_ok()),
            sent = &mut sending => (sent, sent.ending == Ending::KeepAlive && matches!(timeout(LINGER, pump).await, Ok(Ok(())))),
        };
        Ok(if sent.ending == Ending::KeepAlive && !pumped {
            Sent { ending: Ending::Close, ..sent }
        } else {
            sent
        })
    }
}

fn go_on() -> Response {
    let mut response = Response::new(Body::EMPTY);
    *response.status_mut() = StatusCode::CONTINUE;
    response
}

/// Reads the body to its end, also once nobody takes it: the next request lies behind it.
async fn pump(
    socket: &Socket,
    unread: &mut BytesMut,
    framing: Framing,
    sender: mpsc::Sender<Bytes>,
    limits: &Limits,
) -> Result<(), Rejection> {
    let pass_on = async |data: Bytes| {
        let taken = timeout(limits.stall_timeout, sender.send(data)).await;
        taken.map(drop).map_err(|_| {
            Rejection(StatusCode::GATEWAY_TIMEOUT, "The origin stopped taking the request's body.")
        })
    };
    let mut decoder = Decoder::new(framing);
    loop {
        match decoder.take(unread) {
            Ok(Decoded::Data(data)) => pass_on(data).await?,
            Ok(Decoded::End) => return pass_on(Bytes::new()).await,
            Ok(Decoded::Pending) => {
                match timeout(limits.stall_timeout, socket.read(unread, READ_SIZE)).await {
                    Ok(Ok(1..)) => {}
                    Ok(_) => {
                        return Err(Rejection(
                            StatusCode::BAD_REQUEST,
                            "The request's body was cut.",
                        ));
                    }
                    Err(_) => {
                        return Err(Rejection(
                            StatusCode::REQUEST_TIMEOUT,
                            "The request's body stalled.",
                        ));
                    }
                }
            }
            Err(Malformed) => {
                return Err(Rejection(StatusCode::BAD_REQUEST, "A chunk is malformed."));
            }
        }
    }
}
