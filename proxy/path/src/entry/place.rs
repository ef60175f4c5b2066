//! Where a client's connection is, as its entry sees it, and the moves between those places.
//! A move that returns `None` has lost the connection, and the client gets a reset.

use std::os::fd::AsFd;
use std::sync::Arc;

use bytes::Bytes;
use offramp_cluster::protocol::{Answer, Ready, Terms, ToEntry, ToTarget};
use offramp_cluster::{Peer, Session};
use offramp_http::Request;
use offramp_transport::datapath::Datapath;
use offramp_transport::repair::Snapshot;
use offramp_transport::sys::tcp;
use offramp_transport::{Client, Endpoints, Socket};
use tokio::time::sleep;

use super::steering::{MAX_UNREAD, Steering, datapath_to};
use crate::node::Node;
use crate::plan::Mobility;
use crate::routing::{Reach, Visit};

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

pub enum Moved {
    /// The target has sent the response, and this is the client's next request, if there is one.
    Served(Option<(Place, Request)>),
    /// The connection could not move. The response still waits at the target.
    Stayed(Place, Visit),
}

/// Whether both directions of a new connection pass the programs on the public interface.
pub fn is_steerable(datapath: &Datapath, socket: &Socket, endpoints: Endpoints) -> bool {
    let arrived_by = tcp::arrival_interface(socket.as_fd(), endpoints.client.is_ipv6());
    arrived_by.is_ok_and(|index| index == datapath.public_index)
        && datapath.exits_publicly(endpoints.service.ip(), endpoints.client.ip())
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
        moving: impl FnOnce(),
    ) -> Option<Moved> {
        if datapath_to(node, alias).is_none() {
            return Some(Moved::Stayed(self, visit));
        }
        let (snapshot, mut steering) = match self {
            Self::Here(client) => {
                let patience = node.config.load().limits.stall_timeout;
                if client.socket.acknowledged(patience).await.is_err() {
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
        steering.thin_more(None, promise.facts.size.unwrap_or(0));
        visit.send(ToTarget::Move { ticket, snapshot: snapshot.clone() });
        node.count_move(peer);
        moving();

        let reach = Reach { holder: Some(peer.id), ..Reach::of_moved(&snapshot) };
        let mut away = Box::new(Away { visit, steering, peer: peer.clone(), reach });
        Some(match away.wait(node).await {
            Some(ToEntry::NotTaken) => {
                Moved::Stayed(Self::Here(away.steering.resume(node, snapshot)?), away.visit)
            }
            message => Moved::Served(away.reported(node, message)),
        })
    }

    /// Waits for the request after one that the target has said it is serving.
    pub async fn served(self, node: &Node) -> Option<(Self, Request)> {
        let Self::Away(mut away) = self else { return None };
        let message = away.wait(node).await;
        away.reported(node, message)
    }
}

impl Away {
    /// Offers the reported request to the target that holds the connection.
    pub async fn offer_again(&mut self, terms: Terms) -> Option<(&Visit, Answer)> {
        // Read before the target can start, so that it is not past the response's first byte.
        let start = self.steering.acknowledged()?;
        self.visit.send(ToTarget::Again(terms));
        let ToEntry::Answer(answer, _) = self.receive().await? else { return None };
        if let Answer::Serving(promise) = &answer {
            self.steering.thin_more(Some(start), promise.facts.size.unwrap_or(0));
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
        if let Some(ToEntry::Closed) = message {
            self.steering.end();
        }
        message
    }

    /// Waits while the target sends. `None` if the link is lost, or the flow has gone idle.
    async fn wait(&mut self, node: &Node) -> Option<ToEntry> {
        let mut released = false;
        loop {
            tokio::select! {
                biased;
                message = self.receive() => return message,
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

    fn reported(
        self: Box<Self>,
        node: &Node,
        message: Option<ToEntry>,
    ) -> Option<(Place, Request)> {
        let ToEntry::Next(head) = message? else { return None };
        Some((Place::Away(self), parse(node, head)?))
    }
}

fn parse(node: &Node, head: Bytes) -> Option<Request> {
    Request::parse(&head, node.config.load().limits.header_count).ok()
}
