//! A target's share of an HTTP/2 connection's streams: the responses that it has been asked for, and
//! those that its entry carries to it. All else that the client sends goes to the entry.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::{AbortHandle, Abortable, BoxFuture, abortable};
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use offramp_cluster::protocol::streams::{News, Order, Progress, Stage};
use offramp_cluster::protocol::{
    Answer, InterimHead, Leg, Ready, TargetCustody, Terms, ToEntry, VisitId,
};
use offramp_cluster::{Caller, Parked, Reserved};
use offramp_http::http2::{ErrorCode, Event, PackedRequest, StreamId};
use offramp_http::{Delimiter, Fields};
use offramp_policy::{FetchReason, Report};
use offramp_transport::{Body, InterimQueue, Piece};
use tokio::sync::mpsc;

use super::answer::{Verdict, is_busy, prepare};
use crate::request::{Connection, Exchange};
use crate::serve::http2::{self, Responses, Streams, Wire};

/// The entry hears of a carried body's progress in steps of this, which is half of its window.
const PROGRESS_STEP: u64 = 64 << 10;

type Prepared<'a> = (StreamId, Exchange<'a>, Verdict, Report);

pub struct Hosted<'a> {
    connection: &'a Connection,
    caller: &'a Caller,
    id: VisitId,
    pub custody: TargetCustody,
    /// Known once a response has been ready.
    pub alias: Option<SocketAddr>,
    /// The link is lost. What is under way here is finished, and the connection closed.
    pub is_orphaned: bool,
    preparing: FuturesUnordered<Abortable<BoxFuture<'a, Prepared<'a>>>>,
    aborts: HashMap<StreamId, AbortHandle>,
    interim: InterimQueue,
    responses: Responses<'a>,
    /// By these, the entry can claim what is left of this node's own responses.
    tickets: HashMap<StreamId, Reserved>,
    parked: HashMap<StreamId, Parked>,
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

impl<'a> Hosted<'a> {
    pub fn new(connection: &'a Connection, caller: &'a Caller, id: VisitId) -> Self {
        Self {
            connection,
            caller,
            id,
            custody: TargetCustody::Awaiting(connection.node.array.parking.first_pass()),
            alias: None,
            is_orphaned: false,
            preparing: FuturesUnordered::new(),
            aborts: HashMap::new(),
            interim: InterimQueue::default(),
            responses: Responses::reporting(),
            tickets: HashMap::new(),
            parked: HashMap::new(),
            carried: HashMap::new(),
            blocked: Vec::new(),
            starved: Vec::new(),
        }
    }

    pub fn send(&mut self, message: ToEntry) {
        if self.custody.emit(&message) {
            self.caller.send(self.id, message);
        }
    }

    pub fn tell(&mut self, news: News) {
        self.send(ToEntry::Streams(news));
    }

    /// `wire` is there if the connection is. An order for the holder may cross its return.
    pub fn obey(&mut self, order: Order, wire: Option<&mut Wire>) {
        match (order, wire) {
            (Order::Offer { stream, request, terms }, _) => self.prepare(stream, request, terms),
            (Order::Surrender(stream), _) => {
                if let Some((response, ticket)) =
                    self.responses.surrender(stream).zip(self.tickets.remove(&stream))
                {
                    self.park(stream, ticket.fill(response));
                }
            }
            (Order::Forget(stream), _) => self.forget(stream),
            (Order::Interim(stream, block), Some(Wire { machine, batch })) => {
                let write = |out: &mut Vec<u8>| out.extend_from_slice(&block);
                machine.send_block(&mut batch.frames, stream, write, false, false);
            }
            (Order::Carry { stream, head, left }, Some(_)) => {
                let (sender, mut receiver) = mpsc::unbounded_channel();
                let pieces = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok);
                self.responses.adopt(
                    stream,
                    head,
                    Body::Stream { len: left, pieces: pieces.boxed() },
                );
                self.carried.insert(stream, Carried { pieces: Some(sender), reported: 0 });
            }
            (Order::Piece(stream, bytes), Some(_)) => self.carry(stream, Piece::Bytes(bytes)),
            (Order::Trailers(stream, pairs), Some(_)) => {
                if let Some(fields) = Fields::from_pairs(pairs) {
                    self.carry(stream, Piece::Trailers(Box::new(fields)));
                }
            }
            (Order::End(stream), Some(_)) => {
                self.carried.entry(stream).and_modify(|carried| carried.pieces = None);
            }
            (Order::Pause(stream), Some(_)) => {
                self.responses.let_pause(stream);
                self.carried.entry(stream).and_modify(|carried| carried.pieces = None);
            }
            (Order::Cut(stream, code), Some(wire)) => {
                wire.machine.reset(&mut wire.batch.frames, stream, code);
                self.on_reset(stream);
            }
            _ => {}
        }
    }

    fn carry(&self, stream: StreamId, piece: Piece) {
        if let Some(Carried { pieces: Some(pieces), .. }) = self.carried.get(&stream) {
            // It fails only if the stream has ended.
            let _ = pieces.send(piece);
        }
    }

    fn prepare(&mut self, stream: StreamId, request: PackedRequest, terms: Terms) {
        let (connection, caller) = (self.connection, self.caller);
        let Some(request) = request.unpack().ok().filter(|_| !is_busy(&connection.node)) else {
            let answer = Answer::Refused(FetchReason::TargetBusy);
            return self.tell(News::Declined { stream, answer, report: Report::default() });
        };
        let interim = self.interim.sender(stream);
        let prepared = async move {
            let mut exchange = Exchange::new(connection);
            let (verdict, report) = prepare(&mut exchange, caller, request, terms, interim).await;
            (stream, exchange, verdict, report)
        };
        let (prepared, abort) = abortable(prepared.boxed());
        self.preparing.push(prepared);
        self.aborts.insert(stream, abort);
    }

    fn park(&mut self, stream: StreamId, parked: Parked) {
        self.parked.retain(|_, parked| !parked.is_claimed());
        self.parked.insert(stream, parked);
    }

    fn forget(&mut self, stream: StreamId) {
        self.aborts.remove(&stream).inspect(|abort| abort.abort());
        self.responses.cut(stream);
        self.tickets.remove(&stream);
        self.parked.remove(&stream);
        self.carried.remove(&stream);
    }

    fn on_reset(&mut self, stream: StreamId) {
        if let Some(sent) = self.responses.sent(stream) {
            self.tell(News::Sent(Progress { stream, sent, stage: Stage::Ended }));
        }
        self.forget(stream);
        self.tell(News::Reset(stream));
    }

    /// Answers the offers whose responses are ready. With a wire, those begin.
    fn poll_prepared(&mut self, cx: &mut Context<'_>, mut wire: Option<&mut Wire>) {
        loop {
            let next = self.preparing.poll_next_unpin(cx);
            self.pass_interim_on(cx, wire.as_deref_mut());
            let Poll::Ready(Some(prepared)) = next else { return };
            let Ok((stream, exchange, verdict, report)) = prepared else { continue };
            self.aborts.remove(&stream);
            match (verdict, wire.as_deref_mut()) {
                (Verdict::Take { reply, alias, promise, leg }, wire) => {
                    let ticket = self.connection.node.array.parking.reserve();
                    let ready = Ready {
                        ticket: ticket.parked.ticket,
                        alias: *self.alias.get_or_insert(alias),
                        promise,
                    };
                    let len = leg.as_ref().map(Leg::size).or(reply.response.body.length());
                    let pass = self.custody.pass();
                    self.tell(News::Ready {
                        stream,
                        ready,
                        report,
                        len,
                        has_begun: wire.is_some(),
                        pass,
                        leg,
                    });
                    self.tickets.insert(stream, ticket);
                    let answer = http2::Answer { stream, exchange, reply: *reply };
                    match wire {
                        Some(wire) => self.responses.begin(wire, answer),
                        None => self.responses.hold(answer),
                    }
                }
                (Verdict::Decline(..), Some(wire)) if self.is_orphaned => {
                    wire.machine.reset(&mut wire.batch.frames, stream, ErrorCode::Internal);
                }
                (Verdict::Decline(answer, parked), _) => {
                    parked.into_iter().for_each(|parked| self.park(stream, parked));
                    self.tell(News::Declined { stream, answer, report });
                }
            }
        }
    }

    fn pass_interim_on(&mut self, cx: &mut Context<'_>, mut wire: Option<&mut Wire>) {
        while let Poll::Ready((stream, head)) = self.interim.poll_next(cx) {
            if let Some(Wire { machine, batch }) = wire.as_deref_mut() {
                machine.send_head(&mut batch.frames, stream, &head, Delimiter::NoBody, None);
            } else if let Some(head) = InterimHead::of(&head) {
                self.tell(News::Interim(stream, head));
            }
        }
    }

    /// While the connection is elsewhere.
    pub fn poll_away(&mut self, cx: &mut Context<'_>) {
        self.poll_prepared(cx, None);
        let refilled =
            self.starved.extract_if(.., |stream| !self.responses.is_starved(cx, *stream));
        Vec::from_iter(refilled).into_iter().for_each(|stream| self.tell(News::Refilled(stream)));
    }

    /// The connection has come, and every response that is ready begins.
    pub fn welcome(&mut self, wire: &mut Wire) {
        self.blocked =
            wire.machine.blocked().filter(|stream| !self.tickets.contains_key(stream)).collect();
        self.starved.clear();
        self.responses.send_heads(wire);
    }

    /// The connection leaves. Returns how far each response has come.
    pub fn see_off(&mut self, cx: &mut Context<'_>) -> Vec<Progress> {
        let progress = self.responses.progress(cx);
        self.carried.drain().for_each(|(stream, _)| self.responses.cut(stream));
        let starved = progress.iter().filter(|progress| progress.stage == Stage::Starved);
        self.starved = starved
            .map(|progress| progress.stream)
            .filter(|stream| self.tickets.contains_key(stream))
            .collect();
        progress
    }

    /// Returns whether a response has paused.
    pub fn report_progress(&mut self) -> bool {
        let mut progress = self.responses.take_ended();
        let has_paused = progress.iter().any(|progress| progress.stage == Stage::Paused);
        for ended in &progress {
            self.tickets.remove(&ended.stream);
            self.carried.remove(&ended.stream);
        }
        for (stream, carried) in &mut self.carried {
            if let Some(sent) = self
                .responses
                .sent(*stream)
                .filter(|sent| *sent >= carried.reported + PROGRESS_STEP)
            {
                carried.reported = sent;
                progress.push(Progress { stream: *stream, sent, stage: Stage::Sending });
            }
        }
        progress.into_iter().for_each(|progress| self.tell(News::Sent(progress)));
        has_paused
    }

    /// With no entry to decide, the client must ask for all else again, on a new connection.
    pub fn orphan(&mut self, Wire { machine, batch }: &mut Wire) {
        self.is_orphaned = true;
        machine.go_away(&mut batch.frames);
        let is_foreign = |stream: &StreamId| {
            !self.tickets.contains_key(stream) && !self.aborts.contains_key(stream)
        };
        for stream in Vec::from_iter(machine.open().filter(is_foreign)) {
            machine.reset(&mut batch.frames, stream, ErrorCode::Internal);
            self.forget(stream);
        }
    }

    /// The connection has ended, so the responses let go of their sources.
    pub fn clear(&mut self) {
        self.responses
            .last_progress()
            .into_iter()
            .for_each(|progress| self.tell(News::Sent(progress)));
        self.preparing.clear();
        self.responses = Responses::reporting();
        self.tickets.clear();
    }
}

impl<'a> Streams<'a> for Hosted<'a> {
    fn connection(&self) -> &'a Connection {
        self.connection
    }

    fn on_event(&mut self, wire: &Wire, event: Event<'_>) {
        match event {
            Event::Request { stream, request } => {
                let request = request
                    .as_ref()
                    .map(PackedRequest::of)
                    .map_err(|rejection| rejection.0.as_u16());
                self.tell(News::Request {
                    stream,
                    request,
                    has_body: wire.machine.is_receiving(stream),
                });
            }
            Event::Data { stream, data, is_last } => {
                self.tell(News::Data { stream, bytes: Bytes::copy_from_slice(data), is_last });
            }
            Event::Trailers { stream, fields } => {
                self.tell(News::Trailers(stream, fields.to_pairs()))
            }
            Event::Reset { stream } => self.on_reset(stream),
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>, wire: &mut Wire, may_send: bool) {
        if may_send {
            self.responses.send_heads(wire);
        }
        self.poll_prepared(cx, may_send.then_some(&mut *wire));
        let machine = &wire.machine;
        let unblocked = self
            .blocked
            .extract_if(.., |stream| machine.has_window(*stream) || !machine.is_sending(*stream));
        Vec::from_iter(unblocked).into_iter().for_each(|stream| self.tell(News::Unblocked(stream)));
    }

    fn responses(&mut self) -> &mut Responses<'a> {
        &mut self.responses
    }

    fn has_work(&self) -> bool {
        !self.responses.is_empty() || !self.aborts.is_empty()
    }
}

/// If the connection is here, the entry is told to make sure of the reset.
impl Drop for Hosted<'_> {
    fn drop(&mut self) {
        self.send(ToEntry::Aborted);
        self.caller.end_visit(self.id);
    }
}
