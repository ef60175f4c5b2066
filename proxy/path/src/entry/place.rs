//! Where a client's connection is, as its entry sees it, and the moves between those places.
//! A move that returns `None` has lost the connection, and the client gets a reset.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use offramp_ebpf::Thinning;
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use crate::node::Node;
use crate::plan::Mobility;
use crate::routing::Visit;
use offramp_cluster::Session;
use offramp_cluster::protocol::{Answer, Ready, Terms, ToEntry, ToTarget};
use offramp_config::problem::warn_rarely;
use offramp_http::Request;
use offramp_transport::datapath::{Datapath, Flow};
use offramp_transport::repair::{Frozen, Snapshot, provoke_reset};
use offramp_transport::sys::tcp;
use offramp_transport::{Client, Endpoints, Socket};

/// Long enough for the kernel to repeat a lost SYN once.
const RESET_PATIENCE: Duration = Duration::from_millis(1500);

/// A connection with more unread bytes stays here. They would cross the control connection, and
/// each move would add a receive buffer to them.
const MAX_UNREAD: usize = 64 << 10;

pub enum Place {
    Here(Client),
    /// At a target, which has reported a request and waits for our decision.
    Away(Box<Away>),
}

pub struct Away {
    visit: Visit,
    steering: Steering,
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
            Self::Away(_) => Mobility::Away,
        }
    }

    /// Brings the connection back to this node, if it is away.
    pub async fn home(self) -> Option<Client> {
        match self {
            Self::Here(client) => Some(client),
            Self::Away(away) => {
                let (snapshot, steering) = Box::pin(away.recall()).await?;
                steering.resume(snapshot)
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
        mut visit: Visit,
        Ready { ticket, alias, promise }: Ready,
        moving: impl FnOnce(),
    ) -> Option<Moved> {
        let datapath =
            node.datapath.as_ref().filter(|datapath| datapath.reaches_by_backbone(alias.ip()));
        let Some(datapath) = datapath else {
            warn_rarely(format!("no route over the backbone to the alias {}", alias.ip()));
            return Some(Moved::Stayed(self, visit));
        };
        let (snapshot, mut steering) = match self {
            Self::Here(client) => {
                if client
                    .socket
                    .acknowledged(node.config.load().limits.stall_timeout)
                    .await
                    .is_err()
                {
                    client.socket.reset_on_drop();
                    return None;
                }
                if client.unread.len() + tcp::unread(client.socket.as_fd()).unwrap_or(0)
                    > MAX_UNREAD
                    || datapath.flows.in_use() >= node.config.load().forwarding.max_flows
                {
                    return Some(Moved::Stayed(Self::Here(client), visit));
                }
                match Steering::begin(datapath, client, endpoints, alias) {
                    Ok(frozen) => frozen,
                    Err(client) => return Some(Moved::Stayed(Self::Here(client?), visit)),
                }
            }
            Self::Away(away) => {
                let (snapshot, steering) = away.recall().await?;
                if snapshot.unread_len() > MAX_UNREAD {
                    return Some(Moved::Stayed(Self::Here(steering.resume(snapshot)?), visit));
                }
                steering.flow.as_ref()?.redirect(alias).ok()?;
                (snapshot, steering)
            }
        };
        steering.thinning = snapshot.thinning();
        steering.thin(node, steering.thinning.seen, promise.facts.size);
        visit.send(ToTarget::Move { ticket, snapshot: snapshot.clone() });
        moving();

        let mut away = Box::new(Away { visit, steering });
        Some(match away.wait(node).await {
            Some(ToEntry::NotTaken) => {
                Moved::Stayed(Self::Here(away.steering.resume(snapshot)?), away.visit)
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
    pub async fn offer_again(&mut self, node: &Node, terms: Terms) -> Option<(&Visit, Answer)> {
        // Read before the target can start, so that it is not past the response's first byte.
        let start = self.steering.flow.as_ref()?.acknowledged()?;
        self.visit.send(ToTarget::Again(terms));
        let ToEntry::Answer(answer, _) = self.receive().await? else { return None };
        if let Answer::Serving(promise) = &answer {
            self.steering.thin(node, start, promise.facts.size);
        }
        Some((&self.visit, answer))
    }

    async fn recall(mut self) -> Option<(Snapshot, Steering)> {
        self.visit.send(ToTarget::Recall);
        match self.receive().await? {
            ToEntry::Returned(snapshot) => Some((snapshot, self.steering)),
            _ => None,
        }
    }

    async fn receive(&mut self) -> Option<ToEntry> {
        let message = self.visit.receive().await;
        if let Some(ToEntry::Closed) = message {
            self.steering.flow = None;
        }
        message
    }

    /// Waits while the target sends. `None` if the link is lost, or the flow has gone idle.
    async fn wait(&mut self, node: &Node) -> Option<ToEntry> {
        let (mut packets, mut released) = (None, false);
        loop {
            tokio::select! {
                biased;
                message = self.receive() => return message,
                () = node.stopping().cancelled(), if !released => {
                    released = true;
                    self.visit.send(ToTarget::Release);
                }
                () = sleep(node.config.load().forwarding.flow_idle) => {
                    let now = Some(self.steering.flow.as_ref()?.packets()?);
                    if std::mem::replace(&mut packets, now) == now {
                        debug!("the flow of {} has expired", self.steering.endpoints.client);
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

/// The flow of a connection that has left this node. If it is dropped while the flow is still
/// set, the connection's fate is unknown, and the client is reset rather than left waiting.
struct Steering {
    flow: Option<Flow>,
    endpoints: Endpoints,
    thinning: Thinning,
}

impl Steering {
    /// Diverts the client's packets, then reads the socket out.
    fn begin(
        datapath: &Datapath,
        client: Client,
        endpoints: Endpoints,
        alias: SocketAddr,
    ) -> Result<(Snapshot, Self), Option<Client>> {
        let flow = match datapath.flows.steer(endpoints.client, endpoints.service, alias) {
            Ok(flow) => flow,
            Err(error) => {
                debug!("could not steer {}: {error}", endpoints.client);
                return Err(Some(client));
            }
        };
        match Frozen::freeze(client, endpoints.client.is_ipv6()) {
            Ok(frozen) => Ok((
                frozen.into_snapshot(),
                Self { flow: Some(flow), endpoints, thinning: Thinning::default() },
            )),
            Err((client, error)) => {
                debug!("could not freeze the connection of {}: {error}", endpoints.client);
                Err(client)
            }
        }
    }

    /// Lets XDP thin the acknowledgements of a body of `size` bytes that starts at or after `start`.
    /// With no size there is no telling which one is the last, so all pass.
    fn thin(&self, node: &Node, start: u32, size: Option<u64>) {
        /// Well within the half of the sequence space in which numbers can be compared.
        const MAX_SPAN: u64 = 1 << 30;
        let span =
            size.filter(|_| node.config.load().forwarding.thin_acks).unwrap_or(0).min(MAX_SPAN);
        let thinning = Thinning {
            seen: start,
            passed: start,
            until: start.wrapping_add(span as u32),
            ..self.thinning
        };
        // It fails only if the flow has been replaced.
        let _ = self.flow.as_ref().map(|flow| flow.thin(thinning));
    }

    /// Restores the connection here. The flow goes only once a socket stands ready for its packets.
    fn resume(mut self, snapshot: Snapshot) -> Option<Client> {
        let Endpoints { client, service, .. } = self.endpoints;
        self.flow.as_ref()?.packets()?;
        let restored = Frozen::restore(snapshot, service, client).and_then(|frozen| {
            self.flow = None;
            frozen.thaw().inspect_err(|_| reset(self.endpoints))
        });
        restored
            .inspect_err(|error| warn!("could not restore the connection of {client}: {error}"))
            .ok()
    }
}

impl Drop for Steering {
    fn drop(&mut self) {
        // A flow that has been replaced belongs to a new connection, which must be left alone.
        if self.flow.take().and_then(|flow| flow.packets()).is_some() {
            reset(self.endpoints);
        }
    }
}

pub(super) fn reset(Endpoints { client, service, .. }: Endpoints) {
    debug!("resetting the connection of {client}");
    if let (Ok(socket), Ok(runtime)) =
        (provoke_reset(service, client), tokio::runtime::Handle::try_current())
    {
        runtime.spawn(async move {
            let deadline = Instant::now() + RESET_PATIENCE;
            // A client that has closed answers with a reset, and may want its port again at once.
            while Instant::now() < deadline
                && tcp::info(socket.as_fd()).is_ok_and(|info| info.state != tcp::CLOSE)
            {
                sleep(RESET_PATIENCE / 30).await;
            }
        });
    }
}
