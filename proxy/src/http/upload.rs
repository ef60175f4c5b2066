//! A request with a body: the body streams on while the response streams back.

use std::io::{self, ErrorKind};
use std::pin::pin;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::poll_fn;
use http::{StatusCode, Version, header};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::chunked::{Decoder, Malformed, Piece};
use super::client::{LINGER, send};
use super::request::{Framing, Rejection};
use super::{Body, Client, Ending, Request, Response, Socket, fields};
use crate::config::Limits;

const READ_SIZE: usize = 64 << 10;

impl Client {
    /// Gives the request's body to `answer`, and sends the response that it returns.
    /// Fails if the body goes wrong before the response has begun.
    pub async fn upload(
        &mut self,
        request: &Request,
        limits: &Limits,
        answer: impl AsyncFnOnce(Body) -> Response,
    ) -> Result<Ending, Rejection> {
        let Self { socket, unread } = self;
        let waits = request.version == Version::HTTP_11
            && fields::has_token(&request.headers, header::EXPECT, "100-continue");
        if waits
            && socket.write([b"HTTP/1.1 100 Continue\r\n\r\n"], limits.stall_timeout).await.is_err()
        {
            return Ok(Ending::Reset);
        }

        let (sender, mut receiver) = mpsc::channel(1);
        let len = match request.framing {
            Framing::Length(len) => Some(len),
            Framing::Chunked => None,
        };
        // Only an empty piece ends the body. A channel that just closes has been cut.
        let chunks = poll_fn(move |cx| {
            receiver.poll_recv(cx).map(|piece: Option<Bytes>| match piece {
                Some(piece) => (!piece.is_empty()).then_some(Ok(piece)),
                None => Some(Err(io::Error::from(ErrorKind::UnexpectedEof))),
            })
        });
        let mut pump = pin!(pump(socket, unread, request.framing, sender, limits));
        let mut answer = pin!(answer(Body::Stream { len, chunks: chunks.boxed() }));

        let response = tokio::select! {
            biased;
            pumped = &mut pump => {
                pumped?;
                return Ok(send(socket, Some(request), answer.await, false, limits).await);
            }
            response = &mut answer => response,
        };
        let mut sending = pin!(send(socket, Some(request), response, false, limits));
        let (ending, pumped) = tokio::select! {
            pumped = &mut pump => (sending.await, pumped.is_ok()),
            ending = &mut sending => (ending, matches!(timeout(LINGER, pump).await, Ok(Ok(())))),
        };
        Ok(if ending == Ending::KeepAlive && !pumped { Ending::Close } else { ending })
    }
}

/// Reads the body to its end, also once nobody takes it: the next request lies behind it.
async fn pump(
    socket: &Socket,
    unread: &mut BytesMut,
    framing: Framing,
    sender: mpsc::Sender<Bytes>,
    limits: &Limits,
) -> Result<(), Rejection> {
    let mut decoder = Decoder::new(framing);
    loop {
        match decoder.take(unread) {
            Ok(Piece::Data(data)) => drop(sender.send(data).await),
            Ok(Piece::End) => {
                drop(sender.send(Bytes::new()).await);
                return Ok(());
            }
            Ok(Piece::Pending) => {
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
