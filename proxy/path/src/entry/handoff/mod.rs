//! Runs an [`EntrySession`]: its messages, its timer and its flow. What depends on the connection's
//! protocol is left to the driver, as [`Step`]s.

mod offers;
pub mod steering;
mod visits;

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use offramp_cluster::protocol::{FromClient, Http, Http2State, Moving, ToClient};
use offramp_http::ResponseHead;
use offramp_http::http2::ErrorCode;
use offramp_policy::MoveRules;
use offramp_session::entry::{Action, EntrySession, Event, Link, Local, View, VisitKey};
use offramp_session::{Cause, OfferId, Progress, StreamId};
use offramp_transport::{Body, Client, PAUSES, Socket};
use tokio::time::{Sleep, sleep};
use tracing::debug;

use crate::fetch::{Reach, Work};
use crate::plan::Mobility;
use crate::request::{Connection, Exchange};
use offers::Offered;
use steering::Steering;
use visits::Visited;

/// What the driver must do.
pub enum Step<'a> {
    /// No target sends this response, so the entry does.
    Fetch(StreamId, Box<Exchange<'a>>, BoxFuture<'static, Work>),
    /// The response has paused, and its rest is to be decided.
    Decide(StreamId, Box<Exchange<'a>>, Mobility<'static>),
    /// The rest of a response that a target has begun comes here over the backbone.
    Adopt(StreamId, Box<Exchange<'a>>, Body),
    /// The response cannot go on.
    Cut(StreamId, ErrorCode),
    Interim(StreamId, ResponseHead),
    Client(FromClient),
    /// This and the next four are as in [`Action`].
    Speak,
    Leave(Instant),
    Stay,
    Carry(StreamId),
    Carried(StreamId, Progress),
    /// The connection is back.
    Returned(Client, Option<Http2State>),
    /// The connection is over. A client that may still wait has been reset.
    End,
}

/// The other nodes' part in one connection.
pub struct Handoffs<'a> {
    pub connection: &'a Connection,
    is_http2: bool,
    session: EntrySession<Http>,
    visits: BTreeMap<VisitKey, Visited>,
    offers: BTreeMap<OfferId, Offered<'a>>,
    /// The last number that a visit or an offer has got.
    last_id: u32,
    /// Set while the connection is away.
    steering: Option<Steering<'a>>,
    reach: Reach,
    /// The last offer was made under `auto`.
    weighs_wait: bool,
    steps: VecDeque<Step<'a>>,
    timer: Pin<Box<Sleep>>,
}

impl<'a> Handoffs<'a> {
    pub fn new(connection: &'a Connection, socket: &Socket, is_http2: bool) -> Self {
        Self {
            connection,
            is_http2,
            session: EntrySession::new(Instant::now()),
            visits: BTreeMap::new(),
            offers: BTreeMap::new(),
            last_id: 0,
            steering: None,
            reach: Reach::of(socket),
            weighs_wait: true,
            steps: VecDeque::new(),
            timer: Box::pin(sleep(Duration::MAX)),
        }
    }

    pub fn session(&self) -> &EntrySession<Http> {
        &self.session
    }

    /// Whether no target has the connection or an offer, and the driver has taken every step.
    pub fn is_over(&self) -> bool {
        self.visits.is_empty() && self.steps.is_empty()
    }

    pub fn mobility(&self) -> Mobility<'static> {
        Mobility::Movable(self.reach)
    }

    pub fn handle(&mut self, event: Event<Http>) {
        self.session.handle(event, Instant::now());
        self.perform_all();
    }

    /// Takes in messages until one gives the driver something to do.
    pub fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Step<'a>> {
        while self.steps.is_empty() {
            let heard = self.visits.iter_mut().find_map(|(key, visited)| {
                let Poll::Ready(heard) = visited.poll_receive(cx, self.is_http2) else {
                    return None;
                };
                Some((*key, heard))
            });
            match heard {
                Some((key, Some(message))) => self.handle(Event::Message(key, message)),
                Some((key, None)) => {
                    self.read_acknowledged();
                    self.handle(Event::LinkLost(key));
                }
                None => break,
            }
        }
        self.take_step().map_or(Poll::Pending, Poll::Ready)
    }

    /// It reads no message, since a review must follow each.
    pub fn take_step(&mut self) -> Option<Step<'a>> {
        self.steps.pop_front()
    }

    /// Has the session decide what moves. Returns whether the driver has steps to take.
    pub fn review(&mut self, cx: &mut Context<'_>, local: Local<'_>) -> bool {
        let node = &self.connection.node;
        let config = node.config.load();
        let link = |key: VisitKey| {
            self.visits.get(&key).map_or_else(Link::default, |visited| Link {
                trips: Reach { holder: None, ..self.reach }.trips(node, &visited.peer),
                is_responsive: visited.visit.link.is_responsive(),
            })
        };
        let view = View {
            rules: self.is_http2.then(|| MoveRules {
                min_size: config.forwarding.min_size,
                price: config.wait.price(),
                weighs_wait: self.weighs_wait,
            }),
            flow_idle: config.forwarding.flow_idle,
            longest_pause: PAUSES * config.limits.stall_timeout,
            link: &link,
            local,
        };
        self.session.review(&view, Instant::now());
        self.perform_all();
        if let Some(due) = self.session.poll_timeout() {
            if self.timer.deadline() != due.into() {
                self.timer.as_mut().reset(due.into());
            }
            if self.timer.as_mut().poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        !self.steps.is_empty()
    }

    /// Sends a connection, whose client has acknowledged all, to the session's destination.
    /// The error is the client, if the connection stays and is still of use.
    pub fn depart(
        &mut self,
        client: Client,
        http2: Option<Http2State>,
    ) -> Result<(), Option<Client>> {
        let destination = self.session.destination().and_then(|key| {
            let visited = self.visits.get(&key)?;
            Some((key, visited.peer.clone(), visited.alias?))
        });
        let Some((key, peer, alias)) = destination else { return Err(Some(client)) };
        let (snapshot, mut steering) = Steering::begin(self.connection, client, alias)
            .inspect_err(|_| self.handle(Event::FreezeFailed))?;
        let (client, len) = (self.connection.endpoints.client, self.session.left_at(key));
        let (name, warmth) = (&peer.config.name, snapshot.warmth());
        debug!("{client} goes to {name} for {len} bytes, with {warmth:?}");
        steering.thin_more(None, len);
        self.connection.node.count_move(&peer);
        self.reach = Reach { holder: Some(peer.id), ..Reach::of_moved(&snapshot) };
        self.steering = Some(steering);
        self.handle(Event::Frozen(Box::new(Moving { snapshot, http2 })));
        Ok(())
    }

    /// Passes a part of one of the entry's responses on to the holder.
    pub fn carry(&mut self, part: ToClient, is_hit: bool) {
        let len = if let ToClient::Piece(_, piece) = &part { piece.len() as u64 } else { 0 };
        if let Some(holder) = self.session.holder().and_then(|key| self.visits.get(&key)) {
            let node = &self.connection.node;
            node.count_carried(&holder.peer, len);
            node.metrics.carried_of_hits.fetch_add(if is_hit { len } else { 0 }, Relaxed);
            // The target will report them among what it has kept off the backbone.
            let wasted = 2 * len as i64 * i64::from(holder.peer.config.hops);
            node.array.saved_byte_hops.fetch_sub(wasted, Relaxed);
        }
        self.handle(Event::Carry(part, len));
    }

    /// Returns the client's last acknowledgement, if the connection is away.
    fn read_acknowledged(&mut self) -> Option<u32> {
        let (last, bytes) = self.steering.as_mut()?.read_acknowledged()?;
        self.session.handle(Event::Acknowledged(bytes), Instant::now());
        Some(last)
    }

    fn perform_all(&mut self) {
        while let Some(action) = self.session.poll_action() {
            let step = self.perform(action);
            self.steps.extend(step);
        }
        self.visits.retain(|key, _| self.session.uses(*key));
    }

    fn perform(&mut self, action: Action<Http>) -> Option<Step<'a>> {
        match action {
            Action::Send(key, message) => self.visits.get_mut(&key)?.send(message),
            Action::Interim(offer, head) => {
                return Some(Step::Interim(
                    self.offers.get(&offer)?.undecided.stream,
                    head.unpack()?,
                ));
            }
            Action::Ready(offer, promise, len) => self.on_ready(offer, promise, len)?,
            Action::Begin(offer) => self.on_begin(offer)?,
            Action::Settle(settled) => return self.on_settled(settled),
            Action::Speak => return Some(Step::Speak),
            Action::Leave(deadline) => return Some(Step::Leave(deadline)),
            Action::Stay => return Some(Step::Stay),
            Action::Carry(stream) => return Some(Step::Carry(stream)),
            Action::Carried(stream, progress) => return Some(Step::Carried(stream, progress)),
            Action::Client(news) => return Some(Step::Client(news)),
            // An HTTP/1 client waits for its response, and a target is slow to say that it has taken it.
            Action::Taken => self.steering.as_ref().filter(|_| self.is_http2)?.repeat(),
            Action::ReadAcknowledged => drop(self.read_acknowledged()),
            Action::CheckFlow => {
                if !self.steering.as_mut()?.has_been_used() {
                    self.close(Cause::FlowIdle);
                }
            }
            Action::Restore(connection) => {
                let Moving { snapshot, http2 } = *connection;
                let client = self.connection.endpoints.client;
                debug!("{client} comes home, with {:?}", snapshot.warmth());
                self.reach = Reach::of_moved(&snapshot);
                let restored = self.steering.take()?.resume(snapshot);
                return Some(restored.map_or(Step::End, |client| Step::Returned(client, http2)));
            }
            Action::End(cause) => {
                self.steering.take().into_iter().for_each(|steering| steering.end(cause));
                return Some(Step::End);
            }
        }
        None
    }

    fn close(&mut self, cause: Cause) {
        self.read_acknowledged();
        self.session.handle(Event::Close(cause), Instant::now());
    }
}

/// The targets forget what they have of the connection, and each offered request gets its record.
impl Drop for Handoffs<'_> {
    fn drop(&mut self) {
        self.close(self.connection.cause());
        self.perform_all();
    }
}
