//! One request and its response on a link, by HTTP/1.1. It is our own because it reads in the
//! client's task and can splice a body from socket to socket. With hyper's task and channels a
//! relay took twice nginx's CPU time.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::time::Duration;

use bytes::Buf;
use futures_util::future::{BoxFuture, Shared, poll_immediate};
use futures_util::{FutureExt, StreamExt};
use http::StatusCode;
use offramp_http::ResponseHead;
use offramp_http::http1::{ReceivedHead, last_chunk, take_response};
use offramp_transport::task::step_aside;
use offramp_transport::{Body, Interim, Piece, Response, Switched};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::download;
use crate::link::{Link, Wire};
use crate::pool::Keeper;

/// Most responses fit in the first read.
const FIRST_READ: usize = 32 << 10;
/// A body up to this long goes in one write with its head, if it is at hand. A server that has no use
/// for it then reads it all the same. One that closes with bytes unread sends a reset, which cuts its
/// own response (RFC 9112, 9.6).
const SMALL_BODY: u64 = 16 << 10;

/// More than any server sends in earnest.
pub const MAX_INTERIM: usize = 1000;
pub const ENDLESS_INTERIM: &str = "it sends interim responses without end";

/// Dropping the last one stops it.
type Upload = Shared<BoxFuture<'static, Uploaded>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Uploaded {
    Whole,
    CutByClient,
    CutByServer,
}

pub struct Outgoing<'a> {
    pub head: Vec<u8>,
    /// It goes in chunks if it has no length.
    pub body: Body,
    pub is_head: bool,
    pub interim: Option<&'a Interim>,
    /// For each step of the exchange.
    pub patience: Duration,
}

pub enum Failure {
    /// The server has not had a whole head, and here is the request's body again.
    Unsent(Body),
    Sent(io::Error),
    /// The client has not finished the body, which says nothing of the server.
    Abandoned,
}

/// What becomes of a link once its response has ended.
pub struct Release {
    /// `None` if it cannot carry another request.
    keeper: Option<Keeper>,
    upload: Option<Upload>,
}

impl Release {
    pub fn release(self, link: Box<Link>) {
        // A server that has said more than it was asked is not asked again.
        let keeper = self.keeper.filter(|_| link.unread.is_empty());
        let keep = move |link: Box<Link>| keeper.map(|keeper| keeper.keep(link));
        match self.upload.filter(|upload| outcome(upload) != Some(Uploaded::Whole)) {
            None => drop(keep(link)),
            // A server that has answered early may still want the rest.
            Some(upload) => {
                tokio::spawn(async move { (upload.await == Uploaded::Whole).then(|| keep(link)) });
            }
        }
    }
}

impl Link {
    /// Makes one request. `keeper` gets the link once it is fit for another.
    pub async fn exchange(
        mut self: Box<Self>,
        request: Outgoing<'_>,
        keeper: Option<Keeper>,
    ) -> Result<Response, Failure> {
        let Outgoing { head, body, is_head, interim, patience } = request;
        step_aside().await;
        let rest = self.begin(head, body, patience).await?;
        let upload = rest.map(|body| start_upload(self.wire.clone(), body, patience));
        let head = self.final_head(is_head, interim);
        let head = match &upload {
            None => timeout(patience, head).await.ok(),
            Some(upload) => Box::pin(beside_upload(head, upload.clone(), patience)).await,
        };
        let head = head.unwrap_or_else(|| Err(no_answer(patience))).map_err(|error| {
            let is_abandoned = upload.as_ref().and_then(outcome) == Some(Uploaded::CutByClient);
            if is_abandoned { Failure::Abandoned } else { Failure::Sent(error) }
        });
        let ReceivedHead { status, fields, framing, keeps_alive, idle_timeout } = head?;
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let switched = Some(Box::new(Switched {
                unread: self.unread,
                from_origin: Box::new(self.wire.clone()),
                to_origin: Box::new(self.wire),
            }));
            return Ok(Response { switched, ..Response::new(status, fields, Body::EMPTY) });
        }
        self.stated_timeout = idle_timeout;
        let release = Release { keeper: keeper.filter(|_| keeps_alive), upload };
        Ok(Response::new(status, fields, download::body(self, framing, patience, release)))
    }

    /// Sends the head. Returns the body, unless that has gone with it.
    async fn begin(
        &mut self,
        mut head: Vec<u8>,
        mut body: Body,
        patience: Duration,
    ) -> Result<Option<Body>, Failure> {
        if let Some(1..=SMALL_BODY) = body.length() {
            (body, _) = Box::pin(body.read_ahead(u64::MAX, Instant::now())).await;
        }
        let content: &[u8] = if let Body::Full(content) = &body { content } else { b"" };
        head.extend_from_slice(content);
        let (content_len, mut unsent) = (content.len(), head.as_slice());
        match self.send(&mut unsent, patience).await {
            Ok(()) => Ok((body.length() != Some(content_len as u64)).then_some(body)),
            Err(_) if unsent.len() > content_len => Err(Failure::Unsent(body)),
            Err(error) => Err(Failure::Sent(error)),
        }
    }

    async fn send(&mut self, unsent: &mut &[u8], patience: Duration) -> io::Result<()> {
        let mut write = pin!(self.wire.write_all_buf(unsent));
        // It hardly ever has to wait, and a timer is dear.
        match poll_immediate(&mut write).await {
            Some(written) => written,
            None => Box::pin(timeout(patience, write)).await?,
        }
    }

    async fn final_head(
        &mut self,
        is_head: bool,
        interim: Option<&Interim>,
    ) -> io::Result<ReceivedHead> {
        let mut early = 0;
        while early < MAX_INTERIM {
            match take_response(&mut self.unread, is_head).map_err(io::Error::other)? {
                Some(head) if matches!(head.status.as_u16(), 100 | 102..200) => {
                    early += 1;
                    if let Some(interim) = interim {
                        interim.send(ResponseHead::new(head.status, head.fields));
                    }
                }
                Some(head) => return Ok(head),
                None if poll_fn(|cx| self.poll_fill(cx, FIRST_READ)).await? > 0 => {}
                None => return Err(io::Error::other("it closed the connection without an answer")),
            }
        }
        Err(io::Error::other(ENDLESS_INTERIM))
    }
}

pub fn no_answer(patience: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer within {patience:?}"))
}

/// An upload takes as long as it takes. The wait for the answer starts when it has gone.
async fn beside_upload<T>(
    answer: impl Future<Output = T>,
    upload: Upload,
    patience: Duration,
) -> Option<T> {
    let overdue = async {
        if upload.await != Uploaded::CutByClient {
            sleep(patience).await;
        }
    };
    tokio::select! {
        biased;
        answer = answer => Some(answer),
        () = overdue => None,
    }
}

fn outcome(upload: &Upload) -> Option<Uploaded> {
    upload.clone().now_or_never()
}

/// It has a task of its own, so that it goes on whoever holds the response.
fn start_upload(mut wire: Wire, mut body: Body, patience: Duration) -> Upload {
    let send = async move {
        let is_chunked = body.length().is_none();
        let mut trailers = None;
        while let Some(next) = body.next().await {
            let data = match next {
                Ok(Piece::Bytes(data)) => data,
                Ok(Piece::Trailers(fields)) => {
                    trailers = Some(fields);
                    continue;
                }
                _ => {
                    // The missing bytes show the server that it was cut.
                    wire.stop_sending();
                    return Some(Uploaded::CutByClient);
                }
            };
            let (before, after) = if is_chunked && !data.is_empty() {
                (format!("{:x}\r\n", data.len()), "\r\n")
            } else {
                (String::new(), "")
            };
            let mut frame = before.as_bytes().chain(data).chain(after.as_bytes());
            timeout(patience, wire.write_all_buf(&mut frame)).await.ok()?.ok()?;
        }
        let end = if is_chunked { last_chunk(trailers.as_deref()) } else { Vec::new() };
        timeout(patience, wire.write_all(&end)).await.ok()?.ok().map(|()| Uploaded::Whole)
    };
    AbortOnDropHandle::new(tokio::spawn(send))
        .map(|sent| sent.ok().flatten().unwrap_or(Uploaded::CutByServer))
        .boxed()
        .shared()
}
