//! Drives an HTTP/2 connection: frames from the socket go to the state machine, its requests take
//! the path, and all that is ready goes out in one write.

mod answers;
mod opening;
mod sending;
mod timers;
mod uploads;

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Buf;
use offramp_http::http2::{self, ErrorCode, Event, StreamId};
use offramp_http::{Delimiter, Rejection, Request};
use offramp_transport::{Batch, Client, Ending};
use tracing::debug;

pub use opening::Opening;

use crate::exchange::{Connection, Exchange};
use crate::work::Work;
use answers::Answers;
use sending::Responses;
use timers::Timers;
use uploads::Uploads;

const READ_SIZE: usize = 16 << 10;
/// How much goes into one write. Then the worker's other connections have their turn.
const BATCH: usize = 256 << 10;
/// A client that leaves more than this untaken is not read from, so it cannot pile up answers.
const MAX_BACKLOG: usize = 2 * BATCH;

/// What has been decided for the first stream before the connection was served.
pub type HeadStart<'a> = Box<(Exchange<'a>, Work)>;

/// The state machine, and what it has said that is not sent yet.
struct Wire {
    machine: http2::Connection,
    batch: Batch,
}

struct Driver<'a> {
    connection: &'a Connection,
    wire: Wire,
    /// Requests wait here until all that came with them has been read, since that may cancel them.
    arrived: Vec<(StreamId, Result<Request, Rejection>)>,
    answers: Answers<'a>,
    uploads: Uploads,
    responses: Responses<'a>,
    timers: Timers,
    is_stopping: bool,
}

enum Turn {
    /// More is ready to be sent.
    Yield,
    Done,
}

/// Serves the connection from its opening on. After `stop` it takes no new streams.
pub async fn serve<'a>(
    connection: &'a Connection,
    client: &mut Client,
    opening: Opening,
    first: Option<HeadStart<'a>>,
    stop: impl Future<Output = ()>,
) -> Ending {
    let mut driver = Driver::new(connection, client, opening, first);
    let mut stop = pin!(stop);
    let ending = loop {
        match poll_fn(|cx| driver.poll(cx, client, stop.as_mut())).await {
            Ok(Turn::Yield) => tokio::task::yield_now().await,
            Ok(Turn::Done) => break Ending::Close,
            Err(_) => break Ending::Reset,
        }
    };
    driver.uploads.cut_all();
    driver.responses.cut_all();
    driver.answers.finish().await;
    ending
}

impl<'a> Driver<'a> {
    fn new(
        connection: &'a Connection,
        client: &mut Client,
        opening: Opening,
        first: Option<HeadStart<'a>>,
    ) -> Self {
        client.unread.advance(opening.consumed);
        let mut driver = Self {
            connection,
            wire: opening.wire,
            arrived: Vec::new(),
            answers: Answers::default(),
            uploads: Uploads::default(),
            responses: Responses::default(),
            timers: Timers::new(),
            is_stopping: false,
        };
        match (opening.first, first) {
            (Some((stream, _)), Some(begun)) => driver.answers.resume(stream, begun),
            (Some((stream, request)), None) => driver.on_event(Event::Request { stream, request }),
            (None, _) => {}
        }
        driver.receive(client, Instant::now());
        driver
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut Client,
        stop: Pin<&mut impl Future<Output = ()>>,
    ) -> Poll<io::Result<Turn>> {
        let now = Instant::now();
        if !self.is_stopping && stop.poll(cx).is_ready() {
            self.is_stopping = true;
            self.timers.note_need(now);
            self.wire.machine.begin_closing(&mut self.wire.batch.frames);
        }
        loop {
            self.poll_timers(cx, client)?;
            let mut is_busy = false;
            let is_flushed = client.socket.poll_flush(cx)?.is_ready();
            if is_flushed || client.socket.backlog() < MAX_BACKLOG {
                match client.socket.poll_read(cx, &mut client.unread, READ_SIZE)? {
                    Poll::Ready(0) => return Poll::Ready(Ok(Turn::Done)),
                    Poll::Ready(_) => {
                        self.receive(client, now);
                        is_busy = true;
                    }
                    Poll::Pending => {}
                }
            }
            if !self.arrived.is_empty() {
                self.timers.note_head();
            }
            if self.wire.machine.open_streams() > 0 {
                self.timers.note_need(now);
            }
            self.poll_answers(cx);
            self.uploads.release(cx, &mut self.wire);
            if is_flushed {
                self.responses.fill(cx, &mut self.wire, now);
            }
            let is_full = self.wire.batch.len() >= BATCH;
            if !self.wire.batch.is_empty() {
                client.socket.send_batch(&mut self.wire.batch)?;
                is_busy = true;
            }
            if self.wire.machine.is_done() {
                return Poll::Ready(Ok(Turn::Done));
            }
            if !is_busy {
                return Poll::Pending;
            }
            self.note_activity(now);
            if is_full {
                return Poll::Ready(Ok(Turn::Yield));
            }
        }
    }

    /// Handles all whole frames that have been read.
    fn receive(&mut self, client: &mut Client, now: Instant) {
        let mut input = &client.unread[..];
        loop {
            match self.wire.machine.handle(&mut input, &mut self.wire.batch.frames, now) {
                Ok(Some(event)) => self.on_event(event),
                Ok(None) => break,
                Err(error) => {
                    debug!(
                        "closing the connection of {}: {}",
                        self.connection.endpoints.client, error.1
                    );
                    self.arrived.clear();
                }
            }
        }
        let left = input.len();
        client.unread.advance(client.unread.len() - left);
    }

    fn on_event(&mut self, event: Event<'_>) {
        match event {
            Event::Request { stream, request } => {
                if self.wire.machine.is_receiving(stream) {
                    self.uploads.open(stream);
                }
                self.arrived.push((stream, request));
            }
            Event::Data { stream, data, is_last } => self.uploads.push(stream, data, is_last),
            Event::Reset { stream } => {
                self.arrived.retain(|(other, _)| *other != stream);
                self.answers.cancel(stream);
                self.uploads.cut(stream);
                self.responses.cut(stream);
            }
        }
    }

    /// Starts on the new requests, and sends the heads of the responses that are ready.
    fn poll_answers(&mut self, cx: &mut Context<'_>) {
        let Self { connection, wire, arrived, answers, uploads, responses, .. } = self;
        let send_interim = |answers: &Answers<'_>, cx: &mut Context<'_>, wire: &mut Wire| {
            while let Poll::Ready((stream, head)) = answers.interim.poll_next(cx) {
                wire.machine.send_head(
                    &mut wire.batch.frames,
                    stream,
                    &head,
                    Delimiter::NoBody,
                    None,
                );
            }
        };
        for (stream, request) in arrived.drain(..) {
            if !answers.has_room_for(&request) {
                wire.machine.reset(&mut wire.batch.frames, stream, ErrorCode::RefusedStream);
            } else if let Some(answer) =
                answers.start(cx, connection, stream, request, uploads.take(stream))
            {
                responses.begin(wire, answer);
            }
        }
        while answers.has_waiting() {
            let next = answers.poll_next(cx);
            send_interim(answers, cx, wire);
            let Poll::Ready(answer) = next else { break };
            answer.into_iter().for_each(|answer| responses.begin(wire, answer));
        }
    }
}
