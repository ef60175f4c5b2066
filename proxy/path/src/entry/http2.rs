//! Drives an HTTP/2 connection at its entry, which decides and records every stream wherever the
//! socket is.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Instant;

use offramp_cluster::protocol::{FromClient, ToClient};
use offramp_http::http2::StreamId;
use offramp_http::{Delimiter, Fields};
use offramp_policy::FetchReason;
use offramp_session::Cause;
use offramp_session::entry::{Event, Local};
use offramp_transport::{Client, Ending};

use super::handoff::{Handoffs, Step};
use super::{Ended, unpack};
use crate::fetch::Reach;
use crate::node::metrics::Counted;
use crate::plan::{Mobility, is_steerable};
use crate::request::Connection;
use crate::serve::http2::{EntryStreams, Http2Connection, Opening, Streams, Turn};

struct Driver<'a> {
    streams: EntryStreams<'a>,
    /// `None` while the connection is at a target.
    here: Option<Http2Connection>,
    /// `None` while no other node has a part in it.
    handoffs: Option<Box<Handoffs<'a>>>,
    /// While it is away: the streams that had no window when it left, and have got none since.
    blocked: Vec<StreamId>,
    /// Set while it is away, and a response needs this process.
    dependent: Option<Counted>,
    is_stopping: bool,
}

/// Serves the connection until it ends, here or elsewhere.
pub async fn serve(connection: &Connection, mut client: Client) {
    let node = &connection.node;
    let limits = node.config.load().limits;
    let moves = node.config.load().steers() && node.config.load().forwarding.move_http2;
    let mobility = match node.datapath.as_ref().filter(|_| moves) {
        None => Mobility::Pinned(FetchReason::Off),
        Some(datapath) if is_steerable(datapath, &client.socket, connection.endpoints) => {
            Mobility::Movable(Reach::of(&client.socket))
        }
        Some(_) => Mobility::Pinned(FetchReason::NotSteerable),
    };
    let mut opening = Opening::new(&limits);
    if let Mobility::Movable(_) = mobility {
        Box::pin(opening.await_first(&mut client)).await;
    }
    let (streams, here) = EntryStreams::open(connection, client, opening, mobility);
    let (handoffs, blocked, dependent, is_stopping) = Default::default();
    let mut driver =
        Driver { streams, here: Some(here), handoffs, blocked, dependent, is_stopping };
    let mut stop = pin!(node.ending().cancelled());
    let ending = loop {
        match poll_fn(|cx| driver.poll(cx, stop.as_mut())).await {
            Ok(Turn::Done) => break driver.here.as_ref().map_or(Ending::Close, |it| it.ending()),
            Ok(_) => tokio::task::yield_now().await,
            Err(Ended) => break Ending::Reset,
        }
    };
    Box::pin(driver.finish(ending)).await;
}

impl<'a> Driver<'a> {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        stop: Pin<&mut impl Future<Output = ()>>,
    ) -> Poll<Result<Turn, Ended>> {
        self.is_stopping = self.is_stopping || stop.poll(cx).is_ready();
        loop {
            while let Some(Poll::Ready(step)) = self.handoffs.as_mut().map(|it| it.poll_step(cx)) {
                self.take(step)?;
            }
            let turn = match &mut self.here {
                Some(here) => {
                    if self.is_stopping {
                        here.begin_closing();
                    }
                    here.poll(cx, &mut self.streams).map_err(|_| Ended)?
                }
                None => {
                    self.streams.poll_answers(cx, None);
                    self.streams.uploads.forget_ended();
                    Poll::Pending
                }
            };
            if turn == Poll::Ready(Turn::Done) {
                return turn.map(Ok);
            }
            let mut has_changed = false;
            if self.handoffs.is_some() || !self.streams.undecided.is_empty() {
                has_changed = self.arrange(cx, turn == Poll::Ready(Turn::Drained))?;
            }
            let may_move = self.handoffs.is_some() || self.streams.answers.is_planning_first();
            if let Some(here) = self.here.as_mut().filter(|_| !may_move) {
                has_changed |= here.speak();
            }
            match turn {
                Poll::Ready(_) => return Poll::Ready(Ok(Turn::Yield)),
                Poll::Pending if has_changed => {}
                Poll::Pending => return Poll::Pending,
            }
        }
    }

    /// Tells the session what the streams have come to, and has it decide. Returns whether the streams
    /// or the socket have something new to do.
    fn arrange(&mut self, cx: &mut Context<'_>, is_drained: bool) -> Result<bool, Ended> {
        let Self { streams, here, handoffs, blocked, .. } = self;
        if let (None, Some(here)) = (&handoffs, &here) {
            *handoffs = Some(Handoffs::new(streams.connection(), &here.client.socket, true).into());
        }
        let handoffs = handoffs.as_mut().ok_or(Ended)?;
        for stream in streams.cancelled.replace(Vec::new()).into_iter().flatten() {
            handoffs.handle(Event::Cancelled(stream));
        }
        let count = streams.undecided.len();
        streams
            .undecided
            .drain(..)
            .for_each(|undecided| handoffs.offer(undecided.into(), count > 1));
        if self.is_stopping {
            handoffs.handle(Event::Stopping);
        }
        let is_uploading = streams.uploads.is_under_way();
        if let Some(here) = here {
            // Else a client that withholds the connection's window would have it passed to and fro.
            let is_choked = here.wire.machine.is_choked() && here.quiet_for().is_none();
            let local = Local {
                is_blocked: Some(&|stream| is_choked || !here.wire.machine.has_window(stream)),
                is_uploading,
                left: streams.responses.left(&here.wire),
                quiet_for: here.quiet_for(),
                is_draining: here.is_draining(),
                has_heads: streams.responses.has_heads(),
                ..Local::default()
            };
            handoffs.review(cx, local);
        } else {
            let local = Local {
                is_blocked: Some(&|stream| blocked.contains(&stream)),
                is_uploading,
                waiting: &streams.responses.waiting(cx, blocked, Instant::now()),
                is_carrying: streams.responses.is_carrying(),
                is_carriage_full: streams.responses.is_carriage_full(),
                ..Local::default()
            };
            handoffs.review(cx, local);
        }
        let mut has_changed = count > 0;
        while let Some(step) = self.handoffs.as_mut().and_then(|handoffs| handoffs.take_step()) {
            // A response of unknown length is named in every review for as long as it is carried.
            has_changed |= !matches!(step, Step::Carry(_));
            self.take(step)?;
        }
        has_changed |= match self.here.take_if(|here| is_drained && here.is_draining()) {
            Some(here) => self.depart(here).map(|()| true)?,
            None => self.carry(cx),
        };
        let Self { streams, here, handoffs, dependent, .. } = self;
        let is_needed = here.is_none()
            && (streams.has_work() || handoffs.as_ref().is_some_and(|it| it.session().is_needed()));
        if is_needed != dependent.is_some() {
            *dependent = is_needed.then(|| streams.connection().node.metrics.dependents.enter());
        }
        if handoffs.take_if(|handoffs| handoffs.is_over()).is_some() {
            streams.cancelled = None;
        }
        Ok(has_changed)
    }

    /// Sends a drained connection off, unless it cannot move.
    fn depart(&mut self, mut here: Http2Connection) -> Result<(), Ended> {
        let handoffs = self.handoffs.as_mut().ok_or(Ended)?;
        here.report_own_exit(self.streams.connection());
        let state = here.export();
        let Http2Connection { client, wire, .. } = here;
        self.blocked = wire.machine.blocked().collect();
        if let Err(stayed) = handoffs.depart(client, Some(state)) {
            self.here = Some(Http2Connection::new(stayed.ok_or(Ended)?, wire, false));
        }
        self.streams.mobility = handoffs.mobility();
        Ok(())
    }

    /// Passes on what the holder has room for. Returns whether that has just filled all of its room.
    fn carry(&mut self, cx: &mut Context<'_>) -> bool {
        let EntryStreams { answers, uploads, responses, .. } = &mut self.streams;
        let may_carry = |it: &&mut Box<Handoffs<'_>>| it.session().may_carry(Instant::now());
        let Some(handoffs) = self.handoffs.as_mut().filter(may_carry) else { return false };
        // A 100 must not be lost, so it waits for the return that its upload brings about.
        while !uploads.is_under_way()
            && let Poll::Ready((stream, head)) = answers.interim.poll_next(cx)
        {
            let mut block = Vec::new();
            head.write_block(&mut block, Delimiter::NoBody, None);
            handoffs.carry(ToClient::Interim(stream, block.into()), false);
        }
        responses.pump(cx, |part, is_hit| handoffs.carry(part, is_hit))
    }

    fn take(&mut self, step: Step<'a>) -> Result<(), Ended> {
        let Self { streams, here, handoffs: Some(handoffs), .. } = self else { return Ok(()) };
        let EntryStreams { answers, responses, .. } = streams;
        match step {
            Step::Fetch(stream, exchange, work) => answers.resume(stream, *exchange, work),
            Step::Decide(stream, exchange, mobility) => answers.go_on(stream, *exchange, mobility),
            Step::Adopt(stream, exchange, body) => responses.adopt(stream, *exchange, body),
            Step::Cut(stream, code) => responses.abort(stream, code),
            Step::Interim(stream, head) => answers.interim.sender(stream).send(head),
            Step::Client(news) => self.hear(news),
            Step::Speak => here.iter_mut().for_each(|here| _ = here.speak()),
            Step::Leave(deadline) => here.iter_mut().for_each(|here| here.leave_by(deadline)),
            Step::Stay => here.iter_mut().for_each(Http2Connection::stay),
            Step::Carry(stream) => {
                responses.carry(stream).into_iter().for_each(|start| handoffs.carry(start, false))
            }
            Step::Carried(stream, progress) => responses.confirm(stream, progress),
            Step::Returned(client, state) => {
                let Some(wire) = state.and_then(Http2Connection::import) else {
                    handoffs.connection.count_drop(Cause::MoveFailed);
                    client.socket.reset_on_drop();
                    return Err(Ended);
                };
                *here = Some(Http2Connection::new(client, wire, false));
                responses.rewind();
                streams.mobility = handoffs.mobility();
            }
            Step::End => return Err(Ended),
        }
        Ok(())
    }

    fn hear(&mut self, news: FromClient) {
        let Self { streams, blocked, .. } = self;
        match news {
            FromClient::Request { stream, head, has_body } => {
                streams.on_request(stream, unpack(streams.connection(), head), has_body);
            }
            FromClient::Data { stream, bytes, is_last } => {
                streams.uploads.push(stream, &bytes, is_last)
            }
            FromClient::Trailers(stream, pairs) => {
                streams.uploads.end_with(stream, Fields::from_pairs(pairs).map(Box::new));
            }
            FromClient::Reset(stream) => streams.on_reset(stream),
            FromClient::Unblocked(stream) => blocked.retain(|other| *other != stream),
        }
    }

    async fn finish(self, ending: Ending) {
        let Self { mut streams, mut here, handoffs, dependent, .. } = self;
        let connection = streams.connection();
        drop((handoffs, dependent));
        if let Some(here) = &mut here {
            here.report_own_exit(connection);
            streams.responses.fail_all(connection.cause(), here.undelivered(ending));
        }
        streams.finish().await;
        if let Some(mut here) = here {
            let patience = connection.node.config.load().limits.stall_timeout;
            here.client.finish(ending, patience).await;
        }
    }
}
