//! The streams of a connection that this node decides: their requests take the path here, wherever
//! the socket is.

use std::task::{Context, Poll};

use bytes::Buf;
use offramp_config::Limits;
use offramp_http::http2::{ErrorCode, Event, StreamId};
use offramp_http::{Delimiter, Rejection, Request};
use offramp_session::{Cause, End};
use offramp_transport::Client;

use super::answers::{Answers, Outcome};
use super::uploads::Uploads;
use super::{Http2Connection, Opening, Responses, Streams, Wire};
use crate::plan::{Mobility, Undecided};
use crate::request::Connection;

pub struct EntryStreams<'a> {
    connection: &'a Connection,
    pub mobility: Mobility<'static>,
    /// Requests wait here until all that came with them has been read, since that may cancel them.
    arrived: Vec<(StreamId, Result<Request, Rejection>)>,
    pub answers: Answers<'a>,
    pub uploads: Uploads,
    pub responses: Responses<'a>,
    /// The streams that are to be offered to other nodes.
    pub undecided: Vec<Undecided<'a>>,
    /// The streams that the client has cancelled, since whoever offers them has last looked.
    pub cancelled: Option<Vec<StreamId>>,
}

impl<'a> EntryStreams<'a> {
    /// Takes a connection on from its opening.
    pub fn open(
        connection: &'a Connection,
        mut client: Client,
        opening: Opening,
        mobility: Mobility<'static>,
    ) -> (Self, Http2Connection) {
        client.unread.advance(opening.consumed);
        let mut streams = Self {
            connection,
            mobility,
            arrived: Vec::new(),
            answers: Answers::default(),
            uploads: Uploads::default(),
            responses: Responses::default(),
            undecided: Vec::new(),
            cancelled: None,
        };
        if let Some((stream, request)) = opening.first {
            streams.on_event(&opening.wire, Event::Request { stream, request });
        }
        let is_silent = !matches!(mobility, Mobility::Pinned(_));
        (streams, Http2Connection::new(client, opening.wire, is_silent))
    }

    pub fn on_request(
        &mut self,
        stream: StreamId,
        request: Result<Request, Rejection>,
        has_body: bool,
    ) {
        if has_body {
            self.uploads.open(stream);
        }
        self.arrived.push((stream, request));
    }

    pub fn on_reset(&mut self, stream: StreamId) {
        self.arrived.retain(|(other, _)| *other != stream);
        self.undecided.retain(|undecided| undecided.stream != stream);
        self.answers.cancel(stream);
        self.uploads.cut(stream);
        self.responses.end(stream, End::Failed(Cause::ClientLeft));
        if let Some(cancelled) = &mut self.cancelled {
            cancelled.push(stream);
        }
    }

    /// Starts on the new requests, and takes in the responses that are ready. With a wire, they begin.
    pub fn poll_answers(&mut self, cx: &mut Context<'_>, mut wire: Option<&mut Wire>) {
        let Self { connection, mobility, arrived, answers, uploads, responses, undecided, .. } =
            self;
        let mut take = |outcome: Outcome<'a>,
                        responses: &mut Responses<'a>,
                        wire: Option<&mut Wire>| match (outcome, wire) {
            (Outcome::Answer(answer), Some(wire)) => responses.begin(wire, answer),
            (Outcome::Answer(answer), None) => responses.hold(answer),
            (Outcome::Undecided(stream), _) => undecided.push(*stream),
            (Outcome::Abandoned(_), _) => {}
        };
        if wire.is_none() {
            responses.find_paused(cx);
        }
        for (stream, exchange) in std::mem::take(&mut responses.paused) {
            answers.go_on(stream, exchange, *mobility);
        }
        for (stream, request) in arrived.drain(..) {
            if !answers.has_room_for(&request) {
                responses.abort(stream, ErrorCode::RefusedStream);
            } else if let Some(outcome) =
                answers.start(cx, connection, stream, request, uploads.take(stream), *mobility)
            {
                take(outcome, responses, wire.as_deref_mut());
            }
        }
        // A target may have passed an interim response on.
        while answers.has_waiting() || self.cancelled.is_some() {
            let next = if answers.has_waiting() { answers.poll_next(cx) } else { Poll::Pending };
            while let Some(Wire { machine, batch }) = wire.as_deref_mut()
                && let Poll::Ready((stream, head)) = answers.interim.poll_next(cx)
            {
                machine.send_head(&mut batch.frames, stream, &head, Delimiter::NoBody, None);
            }
            let Poll::Ready(outcome) = next else { break };
            if let Some(outcome) = outcome {
                take(outcome, responses, wire.as_deref_mut());
            }
        }
    }

    /// For a connection that has ended.
    pub async fn finish(mut self) {
        self.uploads.cut_all();
        drop(self.responses);
        self.answers.finish().await;
    }
}

impl<'a> Streams<'a> for EntryStreams<'a> {
    fn connection(&self) -> &'a Connection {
        self.connection
    }

    #[inline]
    fn on_event(&mut self, wire: &Wire, event: Event<'_>) {
        match event {
            Event::Request { stream, request } => {
                self.on_request(stream, request, wire.machine.is_receiving(stream));
            }
            Event::Data { stream, data, is_last } => self.uploads.push(stream, data, is_last),
            Event::Trailers { stream, fields } => self.uploads.end_with(stream, Some(fields)),
            Event::Reset { stream } => self.on_reset(stream),
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>, wire: &mut Wire, may_send: bool) {
        // What came with a frame that has failed the connection is not served.
        if wire.machine.is_done() {
            self.arrived.clear();
        }
        if may_send {
            self.responses.send_heads(wire);
        }
        self.poll_answers(cx, may_send.then_some(&mut *wire));
        self.uploads.release(cx, wire);
    }

    fn responses(&mut self) -> &mut Responses<'a> {
        &mut self.responses
    }

    fn has_work(&self) -> bool {
        !self.responses.is_empty() || self.answers.has_waiting()
    }

    fn check(&mut self, wire: &mut Wire, limits: &Limits, is_quiet: bool) {
        self.uploads.check(wire, limits.stall_timeout);
        if is_quiet {
            self.arrived.shrink_to_fit();
            self.undecided.shrink_to_fit();
        }
    }
}
