//! The target's end of one visit, from the offer to the close or the return.

use std::net::SocketAddr;

use std::sync::Arc;

use offramp_ebpf::MAX_GUESTS;
use offramp_policy::{FetchReason, Report};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tracing::debug;

use super::answer::{Verdict, prepare};
use super::line::Line;
use super::protocol::{Answer, Offer, Ready, TargetState, ToEntry, ToTarget, VisitId};
use super::repair::{self, Frozen};
use crate::border::streams::{self, HeadStart, Work};
use crate::cluster::Caller;
use crate::exchange::{Exchange, Reply};
use crate::http::{Client, Ending, Endpoints, Incoming, Request};
use crate::metrics::Served;
use crate::node::Node;
use crate::origin::Login;
use crate::routing::Gauge;
use offramp_config::problem::warn_rarely;

/// Hosts the visit that `offer` starts.
pub async fn host(
    node: Arc<Node>,
    caller: Arc<Caller>,
    id: VisitId,
    inbox: mpsc::UnboundedReceiver<ToTarget>,
    offer: Offer,
) {
    let _counted = node.metrics.guests.enter();
    let line = Line::new(caller.clone(), id, inbox);
    let login = Login::default();
    let mut guest = Guest {
        login: &login,
        node: &node,
        caller: &caller,
        endpoints: offer.endpoints,
        line,
        gauge: Gauge::default(),
    };
    let is_http2 = offer.terms.http2.is_some();
    if let Some((client, alias, turn)) = guest.arrive(offer).await {
        let mut listed = node.guests.list(guest.endpoints);
        let has_closed = guest.stay(client, alias, turn, is_http2).await;
        listed.has_closed_unheard = has_closed && guest.line.is_lost();
    }
}

/// A request, and the response that this node will send to it.
struct Turn<'a> {
    exchange: Exchange<'a>,
    request: Request,
    reply: Reply,
}

enum Departure {
    Close(Ending),
    Recall,
}

struct Guest<'a> {
    node: &'a Arc<Node>,
    caller: &'a Caller,
    login: &'a Login,
    endpoints: Endpoints,
    line: Line,
    gauge: Gauge,
}

impl<'a> Guest<'a> {
    /// Answers the offer, and restores the connection if it comes.
    async fn arrive(&mut self, offer: Offer) -> Option<(Client, SocketAddr, Turn<'a>)> {
        let Self { node, caller, endpoints, .. } = *self;
        let limits = node.config.load().limits;
        let is_busy =
            node.is_leaving() || node.metrics.guests.get() > MAX_GUESTS.min(limits.connections);
        let request = match Request::parse(offer.head, limits.header_count) {
            Ok(request) if !is_busy => request,
            _ => {
                self.line.send(ToEntry::Answer(
                    Answer::Refused(FetchReason::TargetBusy),
                    Report::default(),
                ));
                return None;
            }
        };
        let mut exchange = Exchange::new(node, endpoints.client.ip(), self.login);
        let (verdict, report) = self
            .line
            .unless_cancelled(prepare(&mut exchange, caller, &request, endpoints, offer.terms))
            .await?;
        let (parked, status, alias) = match verdict {
            Verdict::Take { reply: Reply { response, status, .. }, alias, promise } => {
                let parked = node.parking.park(response);
                self.line.send(ToEntry::Answer(
                    Answer::Ready(Ready { ticket: parked.ticket, alias, promise }),
                    report,
                ));
                (parked, status, alias)
            }
            Verdict::Decline(answer, _parked) => {
                self.line.send(ToEntry::Answer(answer, report));
                self.line.until_claimed().await;
                return None;
            }
        };

        let ToTarget::Move { snapshot, .. } = self.line.receive().await? else { return None };
        match Frozen::restore(snapshot, alias, endpoints.client).and_then(Frozen::thaw) {
            Ok(client) => {
                // However the visit ends from here, the socket must not outlive it.
                client.socket.reset_on_drop();
                Some((
                    client,
                    alias,
                    Turn {
                        exchange,
                        request,
                        reply: Reply::new(parked.take()?, status, Served::ForEntry),
                    },
                ))
            }
            Err(error) => {
                warn_rarely(format!("could not take a connection over: {error}"));
                self.line.send(ToEntry::NotTaken);
                self.line.until_claimed().await;
                None
            }
        }
    }

    /// Returns whether the connection has been closed in order.
    async fn stay(
        &mut self,
        mut client: Client,
        alias: SocketAddr,
        turn: Turn<'a>,
        is_http2: bool,
    ) -> bool {
        let patience = self.node.config.load().limits.stall_timeout;
        let departure = if is_http2 {
            Box::pin(self.serve_streams(&mut client, turn)).await
        } else {
            self.serve(&mut client, turn).await
        };
        match departure {
            Some(Departure::Recall) => {
                if let Some(Ok(())) =
                    self.line.unless_cancelled(client.socket.acknowledged(patience)).await
                {
                    self.give_back(client, alias);
                }
                false
            }
            // The entry must go on steering until the client has acknowledged our FIN.
            Some(Departure::Close(ending)) => {
                let close = async {
                    if !client.finish(ending, patience).await
                        || client.socket.acknowledged(patience).await.is_err()
                    {
                        return false;
                    }
                    // A client that was slow to get the last bytes has had no time to close yet.
                    client.discard_input().await;
                    true
                };
                let is_closed = self.line.unless_cancelled(close).await == Some(true);
                self.report_delivery(&client);
                if is_closed {
                    repair::discard(client);
                    self.line.send(ToEntry::Closed);
                } else if client.socket.was_reset() {
                    self.line.send(ToEntry::Closed);
                }
                is_closed
            }
            None => false,
        }
    }

    /// The entry decides nothing more for an HTTP/2 connection.
    async fn serve_streams(
        &mut self,
        client: &mut Client,
        Turn { exchange, request, reply }: Turn<'a>,
    ) -> Option<Departure> {
        let (node, released) = (self.node, self.line.released.clone());
        let stop = async {
            node.draining.run_until_cancelled(released.cancelled()).await;
        };
        let first = HeadStart { exchange, request, work: Work::Done(reply) };
        self.line
            .unless_cancelled(streams::serve(
                node,
                self.login,
                client,
                self.endpoints,
                Some(first),
                stop,
            ))
            .await
            .map(Departure::Close)
    }

    /// Sends responses for as long as the entry picks this node. `None` if it cancels.
    async fn serve(&mut self, client: &mut Client, mut turn: Turn<'a>) -> Option<Departure> {
        let node = self.node;
        loop {
            let limits = node.config.load().limits;
            let Turn { exchange, request, reply } = turn;
            let sending =
                exchange.reply(client, Some(&request), reply, self.line.released.is_cancelled());
            let ending = self.line.unless_cancelled(sending).await?;
            if ending != Ending::KeepAlive {
                return Some(Departure::Close(ending));
            }

            let stop = async {
                let _ = timeout(
                    limits.keep_alive,
                    node.draining.run_until_cancelled(self.line.until_released()),
                )
                .await;
            };
            let incoming = if client.await_request(stop).await {
                client.read_head(&limits).await
            } else {
                Incoming::End
            };
            let request = match incoming {
                _ if self.line.state == TargetState::Done => return None,
                Incoming::Request(request) => request,
                Incoming::Rejected(rejection) => {
                    let exchange = Exchange::new(node, self.endpoints.client.ip(), self.login);
                    return Some(Departure::Close(
                        exchange.reply(client, None, exchange.refusal(rejection, None), true).await,
                    ));
                }
                Incoming::End => return Some(Departure::Close(Ending::Close)),
            };
            self.report_delivery(client);
            self.line.send(ToEntry::Next(request.raw.clone()));
            turn = match self.await_decision(request).await? {
                Ok(turn) => turn,
                Err(departure) => return Some(departure),
            };
        }
    }

    async fn await_decision(&mut self, request: Request) -> Option<Result<Turn<'a>, Departure>> {
        let mut _parked = None;
        loop {
            let terms = match self.line.receive().await {
                Some(ToTarget::Again(terms)) => terms,
                Some(ToTarget::Recall) => return Some(Err(Departure::Recall)),
                Some(ToTarget::Cancel) => return None,
                Some(_) => continue,
                // With no entry to decide, the client can ask again on a new connection.
                None => return Some(Err(Departure::Close(Ending::Close))),
            };
            let mut exchange = Exchange::new(self.node, self.endpoints.client.ip(), self.login);
            let verdict = prepare(&mut exchange, self.caller, &request, self.endpoints, terms);
            let (verdict, report) = self.line.unless_cancelled(verdict).await?;
            match verdict {
                Verdict::Take { reply, promise, .. } => {
                    self.line.send(ToEntry::Answer(Answer::Serving(promise), report));
                    return Some(Ok(Turn { exchange, request, reply }));
                }
                Verdict::Decline(answer, parked) => {
                    _parked = parked;
                    self.line.send(ToEntry::Answer(answer, report));
                }
            }
        }
    }

    fn report_delivery(&mut self, client: &Client) {
        let address = self.endpoints.client.ip();
        if let Some(delivery) = self.gauge.read(&client.socket, address) {
            self.caller.report(address.into(), delivery);
        }
    }

    fn give_back(&mut self, client: Client, alias: SocketAddr) {
        let address = self.endpoints.client;
        let Some(Ok(_muted)) =
            self.node.datapath.as_ref().map(|datapath| datapath.flows.mute(address, alias))
        else {
            return;
        };
        match Frozen::freeze(client, address.is_ipv6()) {
            Ok(frozen) => self.line.send(ToEntry::Returned(frozen.into_snapshot())),
            Err((client, error)) => {
                debug!("could not give the connection of {address} back: {error}");
                // Its reset must not be muted.
                drop((_muted, client));
            }
        }
    }
}
