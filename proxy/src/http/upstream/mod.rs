//! HTTP/1.1 towards origins. It is our own because it reads in the client's task and can splice a
//! body from socket to socket. With hyper's task and channels a relay took twice nginx's CPU time.

mod download;
pub mod head;
mod link;
pub(super) mod personal;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::time::Duration;

use bytes::Buf;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture, Shared, poll_immediate};
use http::StatusCode;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

pub use download::Download;
pub use link::Link;

use super::{Body, Encoded, Interim, Prepared, Response};
use head::Head;
use link::Wire;
use personal::Personal;

/// Most responses fit in the first read.
const FIRST_READ: usize = 32 << 10;

/// More than any server sends in earnest.
const MAX_INTERIM: usize = 1000;

/// Dropping the last one stops it.
type Upload = Shared<BoxFuture<'static, Uploaded>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Uploaded {
    Whole,
    CutByClient,
    CutByServer,
}

pub struct Outgoing<'a> {
    pub head: &'a [u8],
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

impl Link {
    /// Sends a request that has no body, and waits for the first bytes of its answer. Whatever has
    /// gone wrong after the sending, [`Self::exchange`] finds.
    pub async fn ask(mut self, head: &[u8], patience: Duration) -> Option<Self> {
        self.send_head(head, patience).await.ok()?;
        let due = *self.due.insert(Instant::now() + patience);
        let _ = timeout_at(due, poll_fn(|cx| self.poll_fill(cx, FIRST_READ))).await;
        Some(self)
    }

    /// The answer to [`Self::ask`] with the fields `own` added, if it is [`Personal`].
    pub fn personal_answer(
        mut self,
        own: &Encoded,
        patience: Duration,
        keep: impl FnOnce(Self) + Send + 'static,
    ) -> Result<Prepared, Self> {
        let Some(Personal { len, framing, head }) = Personal::parse(&self.unread, own) else {
            return Err(self);
        };
        self.unread.advance(len);
        self.due = None;
        let body = Download::body(self, Some(framing), patience, |link| link.retire(keep));
        Ok(Prepared { head, status: StatusCode::OK, delimiter: framing.into(), body })
    }

    /// Gives the link to `keep`, unless the server has said more than it was asked.
    fn retire(mut self, keep: impl FnOnce(Self)) {
        if self.unread.is_empty() {
            self.rest();
            keep(self);
        }
    }

    /// Makes one request, or finishes the one that [`Self::ask`] has begun. `keep` gets the link back
    /// once it is fit for another. A 101 has the link among its extensions.
    pub async fn exchange(
        mut self,
        request: Outgoing<'_>,
        keep: impl FnOnce(Self) + Send + 'static,
    ) -> Result<Response, Failure> {
        let Outgoing { head, body, is_head, interim, patience } = request;
        let due = self.due.take();
        if due.is_none() && self.send_head(head, patience).await.is_err() {
            return Err(Failure::Unsent(body));
        }
        let upload =
            (body.len() != Some(0)).then(|| start_upload(self.wire.clone(), body, patience));
        // An upload takes as long as it takes. The wait for the answer starts when it has gone.
        let overdue = async {
            if OptionFuture::from(upload.clone()).await != Some(Uploaded::CutByClient) {
                sleep_until(due.unwrap_or_else(|| Instant::now() + patience)).await;
            }
        };
        let head = tokio::select! {
        biased;
        head = self.final_head(is_head, interim) => head,
        () = overdue => Err(io::Error::new(ErrorKind::TimedOut, format!("no answer within {patience:?}"))),
        };
        let Head { mut response, framing, keeps_alive } = match head {
            Ok(head) => head,
            Err(_) if upload.as_ref().and_then(outcome) == Some(Uploaded::CutByClient) => {
                return Err(Failure::Abandoned);
            }
            Err(error) => return Err(Failure::Sent(error)),
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            response.extensions_mut().insert(self);
            return Ok(response);
        }
        let keep = move |link: Self| {
            if keeps_alive {
                link.retire(keep);
            }
        };
        let release = move |link: Self| match upload
            .filter(|upload| outcome(upload) != Some(Uploaded::Whole))
        {
            None => keep(link),
            // A server that has answered early may still want the rest.
            Some(upload) => {
                drop(tokio::spawn(
                    async move { (upload.await == Uploaded::Whole).then(|| keep(link)) },
                ))
            }
        };
        *response.body_mut() = Download::body(self, framing, patience, release);
        Ok(response)
    }

    async fn send_head(&mut self, head: &[u8], patience: Duration) -> io::Result<()> {
        let mut write = pin!(self.wire.write_all(head));
        // It hardly ever has to wait, and a timer is dear.
        match poll_immediate(&mut write).await {
            Some(written) => written,
            None => Box::pin(timeout(patience, write)).await?,
        }
    }

    async fn final_head(&mut self, is_head: bool, interim: Option<&Interim>) -> io::Result<Head> {
        let mut early = 0;
        while early < MAX_INTERIM {
            match head::take(&mut self.unread, is_head).map_err(io::Error::other)? {
                Some(head) if matches!(head.response.status().as_u16(), 100 | 102..200) => {
                    early += 1;
                    let _ = interim.map(|interim| interim.try_send(head.response));
                }
                Some(head) => return Ok(head),
                None if poll_fn(|cx| self.poll_fill(cx, FIRST_READ)).await? > 0 => {}
                None => return Err(io::Error::other("it closed the connection without an answer")),
            }
        }
        Err(io::Error::other("it sends interim responses without end"))
    }
}

fn outcome(upload: &Upload) -> Option<Uploaded> {
    upload.clone().now_or_never()
}

/// It has a task of its own, so that it goes on whoever holds the response.
fn start_upload(mut wire: Wire, mut body: Body, patience: Duration) -> Upload {
    let send = async move {
        let is_chunked = body.len().is_none();
        while let Some(next) = body.next_bytes().await {
            let Ok(data) = next else {
                // The missing bytes show the server that it was cut.
                wire.stop_sending();
                return Some(Uploaded::CutByClient);
            };
            let (before, after) = if is_chunked && !data.is_empty() {
                (format!("{:x}\r\n", data.len()), "\r\n")
            } else {
                (String::new(), "")
            };
            let mut frame = before.as_bytes().chain(data).chain(after.as_bytes());
            timeout(patience, wire.write_all_buf(&mut frame)).await.ok()?.ok()?;
        }
        timeout(patience, wire.write_all(if is_chunked { b"0\r\n\r\n" } else { b"" }))
            .await
            .ok()?
            .ok()
            .map(|()| Uploaded::Whole)
    };
    AbortOnDropHandle::new(tokio::spawn(send))
        .map(|sent| sent.ok().flatten().unwrap_or(Uploaded::CutByServer))
        .boxed()
        .shared()
}
