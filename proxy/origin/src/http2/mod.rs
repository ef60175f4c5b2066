//! Requests to an origin by HTTP/2, many on each connection, with bodies that stream both ways.
//! `channels` finds a connection with room, `upload` sends a body, and `messages` converts heads
//! and reads responses. A request that the origin has not processed is sent again from here.

mod channels;
mod messages;
mod upload;

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use offramp_http::ResponseHead;
use offramp_transport::{Body, Interim, Response};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::exchange::{ENDLESS_INTERIM, Failure, MAX_INTERIM, Outgoing, no_answer};
use crate::pool::Server;
pub use channels::Channels;
use channels::Seat;
use upload::Upload;

/// How often one server may refuse a request unprocessed. Then the next server gets it.
const MAX_REFUSALS: u32 = 10;
/// Doubled for each refusal, it bounds the pause before the next attempt.
const PAUSE: Duration = Duration::from_millis(2);

/// Why an attempt has brought no response.
enum AttemptError {
    /// The server has not processed the request (RFC 9113, 8.7), and here is its body again.
    Refused(Body, h2::Error),
    /// The stream or its connection has failed, and the server may have processed the request.
    Broken(h2::Error),
    Final(Failure),
}

/// `name` is as [`Server::site_name`] gives it.
pub async fn exchange(
    server: &Server,
    name: Option<&str>,
    connect_timeout: Duration,
    request: Outgoing<'_>,
) -> Result<Response, Failure> {
    let Outgoing { head, mut body, is_head, interim, patience } = request;
    let scheme = if server.url.trust().is_some() { "https" } else { "http" };
    let head = messages::request(&head, scheme).ok_or(Failure::Abandoned)?;
    let mut may_repeat = body.length() == Some(0) && head.method().is_idempotent();
    let mut refusals = 0;
    loop {
        let mut seat = match server.channels.seat(server, name, connect_timeout).await {
            Ok(seat) => seat,
            Err(error) => {
                server.complain(&format!("could not connect: {error}"));
                return Err(Failure::Unsent(body));
            }
        };
        match attempt(&mut seat, head.clone(), std::mem::take(&mut body), interim, patience).await {
            Ok((answer, upload)) => {
                let upload = upload.map(|rest| AbortOnDropHandle::new(tokio::spawn(rest.finish())));
                let response = messages::response(answer, is_head, patience, (seat, upload));
                return response.await.map_err(Failure::Sent);
            }
            Err(AttemptError::Refused(unsent, error)) => {
                (body, refusals) = (unsent, refusals + 1);
                if refusals == MAX_REFUSALS {
                    server.complain(&format!("it refuses requests: {error}"));
                    return Err(Failure::Unsent(body));
                }
                // A server that drains may refuse each stream, and never send a GOAWAY.
                if refusals > 1 {
                    seat.retire_channel();
                    drop(seat);
                    sleep(random_part_of(PAUSE * 2_u32.pow(refusals))).await;
                }
            }
            // An idle connection may have been closed just now.
            Err(AttemptError::Broken(_)) if may_repeat && !seat.is_first => may_repeat = false,
            Err(AttemptError::Broken(error)) => {
                return Err(Failure::Sent(io::Error::other(format!("HTTP/2 failed: {error}"))));
            }
            Err(AttemptError::Final(failure)) => return Err(failure),
        }
    }
}

/// Requests that were refused together must not come back together, or they are refused again.
fn random_part_of(time: Duration) -> Duration {
    time * u32::from(RandomState::new().hash_one(()) as u8) / 256
}

/// Sends the request once. Returns the response's head, and the upload if that has not ended.
async fn attempt(
    seat: &mut Seat,
    head: http::Request<()>,
    body: Body,
    interim: Option<&Interim>,
    patience: Duration,
) -> Result<(http::Response<RecvStream>, Option<Upload>), AttemptError> {
    let is_empty = body.length() == Some(0);
    let (answer, stream) = match seat.sender.send_request(head, is_empty) {
        Ok(opened) => opened,
        Err(error) => return Err(AttemptError::Refused(body, error)),
    };
    let mut upload = (!is_empty).then(|| Upload::new(stream, body, patience));
    let mut is_uploading = !is_empty;
    // The wait for the answer starts when the body has gone.
    let overdue = async {
        if let Some(upload) = &mut upload
            && upload.send().await.is_err()
        {
            return Failure::Abandoned;
        }
        is_uploading = false;
        sleep(patience).await;
        // The connection may be dead.
        seat.retire_channel();
        Failure::Sent(no_answer(patience))
    };
    let answer = tokio::select! {
        biased;
        failure = overdue => return Err(AttemptError::Final(failure)),
        answer = final_head(answer, interim) => answer,
    };
    match answer {
        Ok(Some(answer)) => Ok((answer, upload.filter(|_| is_uploading))),
        Ok(None) => Err(AttemptError::Final(Failure::Sent(io::Error::other(ENDLESS_INTERIM)))),
        Err(error) if shows_unprocessed(&error) => {
            if let Some(body) = upload.map_or(Some(Body::EMPTY), Upload::rewind) {
                return Err(AttemptError::Refused(body, error));
            }
            let why = "it refused a request of which too much had been sent to repeat it";
            Err(AttemptError::Final(Failure::Sent(io::Error::other(format!("{why}: {error}")))))
        }
        Err(error) => Err(AttemptError::Broken(error)),
    }
}

/// The library reports a GOAWAY only to the streams beyond the last one that it names.
fn shows_unprocessed(error: &h2::Error) -> bool {
    error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM))
}

/// `None` if too many interim responses come before it.
async fn final_head(
    mut answer: ResponseFuture,
    interim: Option<&Interim>,
) -> Result<Option<http::Response<RecvStream>>, h2::Error> {
    for _ in 0..MAX_INTERIM {
        let Some(early) = poll_fn(|cx| answer.poll_informational(cx)).await.transpose()? else {
            return answer.await.map(Some);
        };
        if let (Some(interim), Ok(fields)) = (interim, messages::fields_of(early.headers())) {
            interim.send(ResponseHead::new(early.status(), fields));
        }
    }
    Ok(None)
}
