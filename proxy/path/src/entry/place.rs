//! Where a client's connection is, as its entry sees it, and the moves between those places.
//! A move that returns `None` has lost the connection, and the client gets a reset.

use std::sync::Arc;

use bytes::Bytes;
use offramp_cache::Span;
use offramp_cluster::protocol::{Answer, Leg, Promise, Ready, Terms, ToEntry, ToTarget};
use offramp_cluster::{Peer, Session};
use offramp_http::Request;
use offramp_transport::repair::Snapshot;
use offramp_transport::{Client, Endpoints, Interim};
use tokio::time::sleep;

use super::steering::{MAX_UNREAD, Steering, datapath_to};
use crate::fetch::{Reach, Visit};
use crate::node::Node;
use crate::node::drops::Cause;
use crate::plan::Booking;
use crate::plan::Mobility;
use crate::request::Exchange;
use crate::serve::http1::{self, Waiter};

pub enum Place {
    Here(Client),
    /// At a target, which has reported a request and waits for our decision.
    Away(Box<Away>),
}

pub struct Away {
    visit: Visit,
    steering: Steering,
    peer: Arc<Peer>,
    reach: Reach,
}

/// What a target reports when it has sent its part.
pub enum Sequel {
    Request(Box<Request>),
    /// The response has paused, after this many bytes of this span.
    Rest(Box<Span>, u64),
}

pub enum Moved {
    /// The target has sent the response, and this comes next, if anything does.
    Served(Option<(Place, Sequel)>),
    /// The connection could not move. The response still waits at the target.
    Stayed(Place, Visit),
}

impl Place {
    pub fn mobility(&self) -> Mobility<'_> {
        match self {
            Self::Here(client) => Mobility::Here(&client.socket),
            Self::Away(away) => Mobility::Movable(away.reach),
        }
    }

    /// Brings the connection back to this node, if it is away.
    pub async fn home(self, node: &Node) -> Option<Client> {
        match self {
            Self::Here(client) => Some(client),
            Self::Away(away) => {
                let (snapshot, steering) = Box::pin(away.recall(node)).await?;
                steering.resume(node, snapshot)
            }
        }
    }

    /// Runs `work` for a request that the client waits for. `None` if the connection ends first.
    /// Interim responses are sent only if it is here.
    pub async fn attend<F: Future>(
        &mut self,
        exchange: &Exchange<'_>,
        work: impl FnOnce(Option<Interim>) -> F,
    ) -> Option<F::Output> {
        let outcome = match self {
            Self::Here(client) => {
                let waiter = Waiter::of(exchange, &client.socket);
                let outcome = waiter.attend(|interim| work(Some(interim))).await;
                if outcome.is_none() {
                    exchange.node().count_drop(Cause::ClientLeft);
                }
                outcome
            }
            Self::Away(away) => tokio::select! {
                biased;
                outcome = work(None) => Some(outcome),
                _ = away.receive() => None,
            },
        };
        if outcome.is_none() {
            exchange.note_departure();
        }
        outcome
    }

    /// The visit that holds the connection, if that is on `session`.
    pub fn away_on(&mut self, session: &Arc<Session>) -> Option<&mut Away> {
        match self {
            Self::Away(away) if away.visit.is_on(session) => Some(away),
            _ => None,
        }
    }

    /// Moves the connection to the target that has said *ready* on `visit`, and stays with it
    /// until that target is done with the response. `moving` is called once the state is sent.
    pub async fn hand_to(
        self,
        node: &Node,
        endpoints: Endpoints,
        peer: &Arc<Peer>,
        mut visit: Visit,
        Ready { ticket, alias, promise }: Ready,
        moving: impl FnOnce(Option<&Leg>) -> Option<Booking>,
    ) -> Option<Moved> {
        if datapath_to(node, alias).is_none() {
            return Some(Moved::Stayed(self, visit));
        }
        let (snapshot, mut steering) = match self {
            Self::Here(client) => {
                let patience = node.config.load().limits.stall_timeout;
                let settled = async {
                    http1::square(&client.socket, patience).await?;
                    client.socket.acknowledged(patience).await
                };
                if let Err(error) = settled.await {
                    node.count_drop(error.into());
                    client.socket.reset_on_drop();
                    return None;
                }
                match Steering::begin(node, client, endpoints, alias) {
                    Ok(frozen) => frozen,
                    Err(client) => return Some(Moved::Stayed(Self::Here(client?), visit)),
                }
            }
            Self::Away(away) => {
                let (snapshot, mut steering) = away.recall(node).await?;
                if snapshot.unread_len() > MAX_UNREAD {
                    return Some(Moved::Stayed(
                        Self::Here(steering.resume(node, snapshot)?),
                        visit,
                    ));
                }
                steering.redirect(alias, &snapshot)?;
                (snapshot, steering)
            }
        };
        steering.thin_more(None, promised(&visit, promise));
        visit.send(ToTarget::Move { ticket, snapshot: snapshot.clone() });
        node.count_move(peer);
        let booking = moving(visit.leg.as_ref());

        let reach = Reach { holder: Some(peer.id), ..Reach::of_moved(&snapshot) };
        let mut away = Box::new(Away { visit, steering, peer: peer.clone(), reach });
        Some(match away.wait(node, booking).await {
            Some(ToEntry::NotTaken) => {
                Moved::Stayed(Self::Here(away.steering.resume(node, snapshot)?), away.visit)
            }
            message => Moved::Served(away.reported(node, message)),
        })
    }

    /// Waits for the request after one that the target has said it is serving.
    pub async fn served(self, node: &Node, booking: Option<Booking>) -> Option<(Self, Sequel)> {
        let Self::Away(mut away) = self else { return None };
        let message = away.wait(node, booking).await;
        away.reported(node, message)
    }
}

impl Away {
    /// Offers the reported request to the target that holds the connection.
    pub async fn offer_again(&mut self, terms: Terms) -> Option<(&Visit, Answer)> {
        // Read before the target can start, so that it is not past the response's first byte.
        let start = self.steering.acknowledged()?;
        self.visit.send(ToTarget::Again(terms));
        let answer = loop {
            match self.receive().await? {
                ToEntry::Answer(answer, _) => break answer,
                ToEntry::Leg(_) => {}
                _ => return None,
            }
        };
        if let Answer::Serving(promise) = &answer {
            self.steering.thin_more(Some(start), promised(&self.visit, *promise));
        }
        Some((&self.visit, answer))
    }

    async fn recall(mut self, node: &Node) -> Option<(Snapshot, Steering)> {
        self.visit.send(ToTarget::Recall);
        match self.receive().await? {
            ToEntry::Returned(snapshot) => {
                node.count_move(&self.peer);
                Some((snapshot, self.steering))
            }
            _ => None,
        }
    }

    async fn receive(&mut self) -> Option<ToEntry> {
        let message = self.visit.receive().await;
        match message {
            Some(ToEntry::Closed) => self.steering.end(),
            Some(ToEntry::Aborted) => self.steering.blame = Cause::TargetAborted,
            _ => {}
        }
        message
    }

    /// Waits while the target sends. `None` if the link is lost, or the flow has gone idle.
    async fn wait(&mut self, node: &Node, mut booking: Option<Booking>) -> Option<ToEntry> {
        // The target speaks of it only if it sends less.
        booking.iter_mut().for_each(|booking| booking.sent = u64::MAX);
        let mut released = false;
        loop {
            tokio::select! {
                biased;
                message = self.receive() => {
                    if let (Some(ToEntry::Cut(sent) | ToEntry::Paused(sent)), Some(mut booking)) = (&message, booking.take()) {
                        booking.sent = *sent;
                    }
                    if !matches!(message, Some(ToEntry::Cut(_))) {
                        return message;
                    }
                }
                () = node.stopping().cancelled(), if !released => {
                    released = true;
                    self.visit.send(ToTarget::Release);
                }
                () = sleep(node.config.load().forwarding.flow_idle) => {
                    if !self.steering.has_been_used() {
                        return None;
                    }
                }
            }
        }
    }

    fn reported(self: Box<Self>, node: &Node, message: Option<ToEntry>) -> Option<(Place, Sequel)> {
        let sequel = match message? {
            ToEntry::Next(head) => Sequel::Request(Box::new(parse(node, head)?)),
            ToEntry::Paused(sent) => {
                Sequel::Rest(Box::new(self.visit.leg.as_ref()?.span.clone()), sent)
            }
            _ => return None,
        };
        Some((Place::Away(self), sequel))
    }
}

/// The bytes that a target will send before it next waits.
fn promised(visit: &Visit, promise: Promise) -> u64 {
    visit.leg.as_ref().map(Leg::size).or(promise.facts.size).unwrap_or(0)
}

fn parse(node: &Node, head: Bytes) -> Option<Request> {
    Request::parse(&head, node.config.load().limits.header_count).ok()
}
