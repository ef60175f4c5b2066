//! Drives an HTTP/2 connection at a target. That sends the responses that it has been offered, and those
//! that the entry carries to it. All else that the client sends goes to the entry.

use std::collections::HashMap;
use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use offramp_cluster::protocol::{FromClient, Head, ToClient};
use offramp_http::http2::{self, ErrorCode, StreamId};
use offramp_http::{Delimiter, Fields};
use offramp_session::target::Event;
use offramp_session::{Cause, End, Progress, Stage};
use offramp_transport::{Body, Ending, Piece};
use tokio::sync::mpsc;

use super::visit::{Step, Visit};
use crate::request::Connection;
use crate::serve::http2::{Http2Connection, Responses, Streams, Turn, Wire};

/// The entry hears of a carried body's progress in steps of this, which is half of its window.
const PROGRESS_STEP: u64 = 64 << 10;

struct Http2Target<'a> {
    streams: TargetStreams<'a>,
    /// `None` while the connection is elsewhere.
    here: Option<Http2Connection>,
}

struct TargetStreams<'a> {
    visit: Visit<'a>,
    responses: Responses<'a>,
    carried: HashMap<StreamId, Carried>,
    /// The entry waits to hear that these have a window again, or that these have bytes.
    blocked: Vec<StreamId>,
    starved: Vec<StreamId>,
}

struct Carried {
    /// `None` once the body has ended.
    pieces: Option<mpsc::UnboundedSender<Piece>>,
    reported: u64,
}

enum Next {
    Yield,
    Close(Ending),
    /// A connection that is here is reset.
    End,
}

pub async fn run(visit: Visit<'_>) {
    let (carried, blocked, starved) = Default::default();
    let streams =
        TargetStreams { visit, responses: Responses::reporting(), carried, blocked, starved };
    let mut target = Http2Target { streams, here: None };
    let ending = loop {
        match poll_fn(|cx| target.poll(cx)).await {
            Next::Yield => tokio::task::yield_now().await,
            Next::Close(ending) => break ending,
            Next::End => return,
        }
    };
    let Http2Target { mut streams, here: Some(here) } = target else { return };
    streams.responses.fail_all(streams.visit.connection.cause(), here.undelivered(ending));
    streams.report_progress();
    streams.visit.close(here.client, ending).await;
}

impl<'a> Http2Target<'a> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        while let Poll::Ready(step) = self.streams.visit.poll_step(cx) {
            if let Step::End = step {
                return Poll::Ready(Next::End);
            }
            self.take(step);
        }
        let Self { streams, here: Some(here) } = self else {
            self.streams.report_refilled(cx);
            return Poll::Pending;
        };
        let turn = here.poll(cx, streams);
        streams.report_progress();
        if here.is_draining() {
            streams.visit.handle(Event::Draining);
        }
        if streams.visit.has_steps() {
            cx.waker().wake_by_ref();
        }
        let ending = here.ending();
        turn.map(|turn| match turn {
            Ok(Turn::Yield) => Next::Yield,
            Ok(Turn::Drained) => {
                self.give_back(cx);
                Next::Yield
            }
            Ok(Turn::Done) => Next::Close(ending),
            Err(_) => Next::Close(Ending::Reset),
        })
    }

    fn take(&mut self, step: Step<'a>) {
        let streams = &mut self.streams;
        match (step, &mut self.here) {
            (Step::Arrived(client, Some(wire)), _) => {
                let is_foreign = |stream: &StreamId| !streams.visit.session.has_offer(*stream);
                streams.blocked = wire.machine.blocked().filter(is_foreign).collect();
                streams.starved.clear();
                self.here = Some(Http2Connection::new(client, *wire, false));
            }
            (Step::Begin(answer), Some(here)) => {
                // The router must hear of a poor exit while the connection still asks for more.
                if streams.responses.is_empty() {
                    streams.visit.report_delivery(&here.client);
                }
                streams.responses.hold(*answer);
            }
            (Step::Surrender(offer, stream), _) => {
                streams.visit.park(offer, streams.responses.surrender(stream))
            }
            (Step::Discard(stream), _) => streams.responses.cut(stream),
            (Step::Interim(stream, head), Some(here)) => {
                let Wire { machine, batch } = &mut here.wire;
                machine.send_head(&mut batch.frames, stream, &head, Delimiter::NoBody, None);
            }
            (Step::Carry(part), Some(here)) => streams.carry(part, &mut here.wire),
            (Step::Leave(deadline), Some(here)) => here.leave_by(deadline),
            (Step::Release, Some(here)) => here.begin_closing(),
            (Step::Orphaned, Some(here)) => {
                here.stay();
                streams.orphan(&mut here.wire);
            }
            _ => {}
        }
    }

    fn give_back(&mut self, cx: &mut Context<'_>) {
        let (Some(mut here), streams) = (self.here.take(), &mut self.streams) else { return };
        for (stream, progress) in streams.responses.progress(cx) {
            if progress.stage == Stage::Starved && !streams.carried.contains_key(&stream) {
                streams.starved.push(stream);
            }
            streams.visit.handle(Event::Progress(stream, progress));
        }
        streams.carried.drain().for_each(|(stream, _)| streams.responses.cut(stream));
        let is_busy = here.wire.machine.open_streams() > 0;
        let state = here.export();
        streams.visit.give_back(here.client, Some(state), is_busy);
    }
}

impl TargetStreams<'_> {
    fn tell(&mut self, news: FromClient) {
        self.visit.handle(Event::Client(news));
    }

    fn carry(&mut self, part: ToClient, Wire { machine, batch }: &mut Wire) {
        let (stream, piece) = match part {
            ToClient::Interim(stream, block) => {
                let write = |out: &mut Vec<u8>| out.extend_from_slice(&block);
                machine.send_block(&mut batch.frames, stream, write, false, false);
                return;
            }
            ToClient::Start { stream, head, left } => {
                let (sender, mut receiver) = mpsc::unbounded_channel();
                let pieces = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok).boxed();
                self.responses.relay(stream, head, Body::Stream { len: left, pieces });
                return drop(
                    self.carried.insert(stream, Carried { pieces: Some(sender), reported: 0 }),
                );
            }
            ToClient::Cut(stream, code) => {
                machine.reset(&mut batch.frames, stream, code);
                return self.on_reset(stream, Cause::SourceFailed);
            }
            ToClient::Piece(stream, bytes) => (stream, Some(Piece::Bytes(bytes))),
            ToClient::Trailers(stream, pairs) => {
                (stream, Fields::from_pairs(pairs).map(|fields| Piece::Trailers(Box::new(fields))))
            }
            ToClient::End(stream) => (stream, None),
            ToClient::Pause(stream) => {
                self.responses.let_pause(stream);
                (stream, None)
            }
        };
        if let Some(Carried { pieces, .. }) = self.carried.get_mut(&stream) {
            match (piece, &pieces) {
                // It fails only if the stream has ended.
                (Some(piece), Some(sender)) => drop(sender.send(piece)),
                _ => *pieces = None,
            }
        }
    }

    fn on_reset(&mut self, stream: StreamId, cause: Cause) {
        self.responses.end(stream, End::Failed(cause));
        self.report_progress();
        self.tell(FromClient::Reset(stream));
    }

    fn report_progress(&mut self) {
        for (stream, progress) in self.responses.take_ended() {
            self.carried.remove(&stream);
            self.visit.handle(Event::Progress(stream, progress));
        }
        for (stream, carried) in &mut self.carried {
            let sent = self.responses.sent(*stream).unwrap_or(0);
            if sent >= carried.reported + PROGRESS_STEP {
                carried.reported = sent;
                self.visit
                    .handle(Event::Progress(*stream, Progress { sent, stage: Stage::Sending }));
            }
        }
    }

    /// While the connection is elsewhere.
    fn report_refilled(&mut self, cx: &mut Context<'_>) {
        for stream in std::mem::take(&mut self.starved) {
            match self.responses.sent(stream) {
                Some(_) if self.responses.is_starved(cx, stream) => self.starved.push(stream),
                Some(sent) => self
                    .visit
                    .handle(Event::Progress(stream, Progress { sent, stage: Stage::Sending })),
                None => {}
            }
        }
    }

    /// With no entry to decide, the client must ask for all else again, on a new connection.
    fn orphan(&mut self, Wire { machine, batch }: &mut Wire) {
        machine.go_away(&mut batch.frames);
        for stream in
            Vec::from_iter(machine.open().filter(|stream| !self.visit.session.has_offer(*stream)))
        {
            machine.reset(&mut batch.frames, stream, ErrorCode::Internal);
            self.responses.cut(stream);
            self.carried.remove(&stream);
        }
    }
}

impl<'a> Streams<'a> for TargetStreams<'a> {
    fn connection(&self) -> &'a Connection {
        self.visit.connection
    }

    fn on_event(&mut self, wire: &Wire, event: http2::Event<'_>) {
        let news = match event {
            http2::Event::Request { stream, request } => {
                let head = request.map(|request| Head::of(&request, true));
                let head = head.map_err(|rejection| rejection.0.as_u16());
                FromClient::Request { stream, head, has_body: wire.machine.is_receiving(stream) }
            }
            http2::Event::Data { stream, data, is_last } => {
                FromClient::Data { stream, bytes: Bytes::copy_from_slice(data), is_last }
            }
            http2::Event::Trailers { stream, fields } => {
                FromClient::Trailers(stream, fields.to_pairs())
            }
            http2::Event::Reset { stream } => return self.on_reset(stream, Cause::ClientLeft),
        };
        self.tell(news);
    }

    fn poll(&mut self, _: &mut Context<'_>, wire: &mut Wire, may_send: bool) {
        if may_send {
            self.responses.send_heads(wire);
        }
        let machine = &wire.machine;
        let is_free =
            |stream: &mut StreamId| machine.has_window(*stream) || !machine.is_sending(*stream);
        for stream in self.blocked.extract_if(.., is_free) {
            self.visit.handle(Event::Client(FromClient::Unblocked(stream)));
        }
    }

    fn responses(&mut self) -> &mut Responses<'a> {
        &mut self.responses
    }

    fn has_work(&self) -> bool {
        !self.responses.is_empty() || self.visit.is_preparing()
    }
}
