//! Runs a [`TargetSession`]: its messages, its offers and the moves of its socket. What depends on the
//! connection's protocol is left to the driver, as [`Step`]s.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::future::{AbortHandle, Abortable, BoxFuture, abortable};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use offramp_cluster::census::Listed;
use offramp_cluster::protocol::{Http, Http2State, InterimHead, Moving, Offer, ToClient};
use offramp_cluster::{IncomingVisit, Parked, Reserved};
use offramp_http::{Request, ResponseHead};
use offramp_policy::Report;
use offramp_session::target::{Action, Event, TargetSession};
use offramp_session::{Cause, OfferId, Ready, StreamId};
use offramp_transport::{Client, Ending, InterimQueue, Response};

use super::answer::{Verdict, is_busy, prepare};
use super::socket;
use crate::request::{Connection, Exchange};
use crate::serve::Gauge;
use crate::serve::http2::{Answer, Http2Connection, Wire};

/// For one offer. The control connection is shared, and nothing holds them back.
const MAX_INTERIM: u32 = 64;

/// What the driver must do.
pub enum Step<'a> {
    Arrived(Client, Option<Box<Wire>>),
    Begin(Box<Answer<'a>>),
    Interim(StreamId, ResponseHead),
    /// [Park](Visit::park) what is left of a response that has begun.
    Surrender(OfferId, StreamId),
    /// Drop a response that has begun, unless it has ended.
    Discard(StreamId),
    /// This and the next three are as in [`Action`].
    Leave(Instant),
    Carry(ToClient),
    Release,
    Orphaned,
    /// The visit is over. A connection that is here is reset.
    End,
}

/// Where an offer's response is.
enum Offered<'a> {
    /// With the count of its interim responses.
    Preparing(AbortHandle, u32),
    Ready(Box<Answer<'a>>, Reserved),
    /// The driver has it.
    Begun(StreamId, Reserved),
    Parked(#[expect(dead_code, reason = "the response is dropped with it")] Parked),
}

type Prepared<'a> = (OfferId, StreamId, Exchange<'a>, Verdict, Report);

pub struct Visit<'a> {
    pub connection: &'a Connection,
    incoming: IncomingVisit,
    pub session: TargetSession<Http>,
    offers: HashMap<OfferId, Offered<'a>>,
    preparing: FuturesUnordered<Abortable<BoxFuture<'a, Prepared<'a>>>>,
    /// Each is numbered with its offer.
    interim: InterimQueue,
    /// What an offer with no head stands for.
    pub request: Option<Request>,
    /// Known once a response has been ready.
    alias: Option<SocketAddr>,
    /// Set while the connection is here.
    listed: Option<Listed<'a>>,
    gauge: Gauge,
    steps: VecDeque<Step<'a>>,
}

impl<'a> Visit<'a> {
    pub fn new(connection: &'a Connection, incoming: IncomingVisit) -> Self {
        Self {
            connection,
            incoming,
            session: TargetSession::default(),
            offers: HashMap::new(),
            preparing: FuturesUnordered::new(),
            interim: InterimQueue::default(),
            request: None,
            alias: None,
            listed: None,
            gauge: Gauge::default(),
            steps: VecDeque::new(),
        }
    }

    pub fn handle(&mut self, event: Event<Http>) {
        self.session.handle(event, Instant::now());
        while let Some(action) = self.session.poll_action() {
            let step = self.perform(action);
            self.steps.extend(step);
        }
    }

    pub fn has_steps(&self) -> bool {
        !self.steps.is_empty()
    }

    pub fn is_preparing(&self) -> bool {
        self.offers.values().any(|offered| matches!(offered, Offered::Preparing(..)))
    }

    /// Takes in messages and responses until one gives the driver something to do.
    pub fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Step<'a>> {
        loop {
            if let Some(step) = self.steps.pop_front() {
                return Poll::Ready(step);
            }
            if !self.session.is_orphaned()
                && let Poll::Ready(message) = self.incoming.poll_receive(cx)
            {
                if message.is_none() {
                    self.connection.note_entry_lost();
                }
                self.handle(message.map_or(Event::LinkLost, Event::Message));
            } else if self.poll_prepared(cx).is_pending() && self.steps.is_empty() {
                let has_ended = self.session.is_idle() && self.incoming.try_end();
                return if has_ended { Poll::Ready(Step::End) } else { Poll::Pending };
            }
        }
    }

    pub async fn next_step(&mut self) -> Step<'a> {
        poll_fn(|cx| self.poll_step(cx)).await
    }

    /// Runs `work`, unless the visit ends first. The other steps go to `note`.
    pub async fn unless_ended<T>(
        &mut self,
        work: impl Future<Output = T>,
        mut note: impl FnMut(Step<'a>),
    ) -> Option<T> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Some(done),
                step = self.next_step() => match step {
                    Step::End => return None,
                    step => note(step),
                },
            }
        }
    }

    fn poll_prepared(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let next = self.preparing.poll_next_unpin(cx);
        while let Poll::Ready((offer, head)) = self.interim.poll_next(cx) {
            if let Some(Offered::Preparing(_, count @ ..MAX_INTERIM)) = self.offers.get_mut(&offer)
                && let Some(head) = InterimHead::of(&head)
            {
                *count += 1;
                self.handle(Event::Interim(offer, head));
            }
        }
        let Poll::Ready(Some(prepared)) = next else { return Poll::Pending };
        let Ok((offer, stream, exchange, verdict, report)) = prepared else {
            return Poll::Ready(());
        };
        let event = match verdict {
            Verdict::Take { reply, mut promise, ticket } => {
                (promise.report, self.alias) = (report, Some(promise.alias));
                let leg = promise.leg.as_ref();
                let len = leg.map(|leg| leg.size()).or(reply.response.body.length());
                let will_pause = leg.is_some_and(|leg| !leg.is_last());
                let answer = Box::new(Answer { stream, exchange, reply: *reply });
                self.offers.insert(offer, Offered::Ready(answer, ticket));
                Event::Ready(offer, Ready { promise, len, will_pause })
            }
            Verdict::Decline(answer, parked) => {
                let is_parked = parked.is_some();
                self.offers.extend(parked.map(|parked| (offer, Offered::Parked(parked))));
                Event::Declined { offer, refusal: (answer, report), is_parked }
            }
        };
        self.handle(event);
        Poll::Ready(())
    }

    fn perform(&mut self, action: Action<Http>) -> Option<Step<'a>> {
        match action {
            Action::Send(message) => self.incoming.send(message),
            Action::Prepare(offer, stream, request) => self.prepare(offer, stream, *request),
            Action::Interim(stream, head) => return Some(Step::Interim(stream, head.unpack()?)),
            Action::Begin(offer) => {
                let Offered::Ready(answer, ticket) = self.offers.remove(&offer)? else {
                    return None;
                };
                self.offers.insert(offer, Offered::Begun(answer.stream, ticket));
                return Some(Step::Begin(answer));
            }
            Action::Park(offer) => match self.offers.remove(&offer)? {
                Offered::Ready(answer, ticket) => {
                    self.offers.insert(offer, Offered::Parked(ticket.fill(answer.reply.response)));
                }
                Offered::Begun(stream, ticket) => {
                    self.offers.insert(offer, Offered::Begun(stream, ticket));
                    return Some(Step::Surrender(offer, stream));
                }
                other => drop(self.offers.insert(offer, other)),
            },
            Action::Discard(offer) => match self.offers.remove(&offer)? {
                Offered::Preparing(abort, _) => abort.abort(),
                Offered::Begun(stream, _) => return Some(Step::Discard(stream)),
                Offered::Ready(..) | Offered::Parked(_) => {}
            },
            Action::Restore(connection) => {
                let step = self.take_over(*connection);
                let event = if step.is_some() { Event::Restored } else { Event::RestoreFailed };
                self.session.handle(event, Instant::now());
                return step;
            }
            Action::Leave(deadline) => return Some(Step::Leave(deadline)),
            Action::Carry(part) => return Some(Step::Carry(part)),
            Action::Release => return Some(Step::Release),
            Action::Orphaned => return Some(Step::Orphaned),
            Action::Abort => {
                if self.listed.is_some() {
                    self.connection.count_drop(Cause::EntryCancelled);
                }
                return Some(Step::End);
            }
        }
        None
    }

    fn prepare(&mut self, offer: OfferId, stream: StreamId, Offer { request, terms }: Offer) {
        let (connection, caller) = (self.connection, self.incoming.caller.clone());
        let request = match request {
            Some((_, head)) => head.unpack(connection.node.config.load().limits.header_count).ok(),
            None => self.request.clone(),
        };
        // An HTTP/1 connection that is here gets its response, whose head then tells of the close.
        let is_owed = self.listed.is_some() && !self.incoming.is_http2;
        let request = request.filter(|_| is_owed || !is_busy(&connection.node));
        let interim = self.interim.sender(offer);
        let prepared = async move {
            let mut exchange = Exchange::on_behalf(connection);
            let (verdict, report) = prepare(&mut exchange, &caller, request, terms, interim).await;
            (offer, stream, exchange, verdict, report)
        };
        let (prepared, abort) = abortable(prepared.boxed());
        self.preparing.push(prepared);
        self.offers.insert(offer, Offered::Preparing(abort, 0));
    }

    /// Puts what is left of a response where the entry can claim it.
    pub fn park(&mut self, offer: OfferId, rest: Option<Response>) {
        if let (Some(Offered::Begun(_, ticket)), Some(rest)) = (self.offers.remove(&offer), rest) {
            self.offers.insert(offer, Offered::Parked(ticket.fill(rest)));
        }
    }

    /// On failure nothing has been sent.
    fn take_over(&mut self, Moving { snapshot, http2 }: Moving) -> Option<Step<'a>> {
        let wire = match http2 {
            Some(state) => Some(Box::new(Http2Connection::import(state)?)),
            None => None,
        };
        let client = socket::take_over(self.connection, snapshot, self.alias?)?;
        self.listed = Some(self.connection.node.array.guests.list(self.connection.endpoints));
        self.gauge = Gauge::default();
        Some(Step::Arrived(client, wire))
    }

    /// For a connection whose client has acknowledged all. If that fails, the client is reset.
    /// Unless `is_busy`, a client that has reset the connection loses nothing, and is not counted.
    pub fn give_back(&mut self, client: Client, http2: Option<Http2State>, is_busy: bool) {
        self.report_delivery(&client);
        let alias = self.alias.ok_or(Cause::MoveFailed);
        let snapshot = alias.and_then(|alias| socket::give_back(self.connection, client, alias));
        self.listed = None;
        match snapshot {
            Ok(snapshot) => self.handle(Event::Frozen(Box::new(Moving { snapshot, http2 }))),
            Err(cause) => {
                let has_left = cause == Cause::ClientLeft;
                if is_busy || !has_left {
                    self.connection.count_drop(cause);
                }
                self.handle(Event::Closed { is_known_to_client: has_left });
            }
        }
    }

    /// The entry steers the client's packets until it hears that the close is over.
    pub async fn close(mut self, mut client: Client, ending: Ending) {
        let mut listed = self.listed.take();
        self.handle(Event::Closing);
        let patience = self.connection.node.config.load().limits.stall_timeout;
        let is_closed =
            self.unless_ended(client.finish(ending, patience), drop).await == Some(true);
        self.report_delivery(&client);
        if let Some(listed) = &mut listed {
            listed.has_closed_unheard = is_closed && self.session.is_orphaned();
        }
        let let_go = |alias: SocketAddr| socket::let_go(self.connection, client, alias, is_closed);
        let is_known_to_client = self.alias.is_some_and(let_go);
        self.handle(Event::Closed { is_known_to_client });
    }

    /// Tells the entry how the client has been reached since the last report.
    pub fn report_delivery(&mut self, client: &Client) {
        if let Some(delivery) = self.gauge.read(&client.socket, self.connection.peer()) {
            self.incoming.report(delivery);
        }
    }
}

/// If the connection is here, the entry is told to make sure of the reset.
impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.listed = None;
        self.handle(Event::Closed { is_known_to_client: false });
    }
}
