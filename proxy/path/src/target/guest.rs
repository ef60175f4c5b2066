//! The target's end of one visit, from the offer to the close or the return.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use offramp_cache::Span;
use offramp_cluster::Caller;
use offramp_cluster::protocol::{
    Answer, LegTerms, Offer, Ready, TargetState, Terms, ToEntry, ToTarget, VisitId,
};
use offramp_http::Request;
use offramp_policy::{Errand, FetchReason, Report};
use offramp_transport::{Client, Ending, Socket};
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::answer::{Verdict, is_busy, prepare};
use super::line::Line;
use super::socket;
use crate::fetch::Work;
use crate::node::Node;
use crate::node::drops::Cause;
use crate::request::{Connection, Exchange, Reply};
use crate::serve::Gauge;
use crate::serve::http1::{self, Sent, Waiter};

/// Starts the visit that `offer` opens, on the next worker.
pub fn host(
    node: &Arc<Node>,
    caller: Arc<Caller>,
    id: VisitId,
    inbox: mpsc::UnboundedReceiver<ToTarget>,
    offer: Offer,
) {
    let connection = Connection::new(node.clone(), offer.endpoints);
    let visit = async move {
        let _counted = connection.node.metrics.guests.enter();
        let line = Line::new(caller.clone(), id, inbox);
        let mut guest =
            Guest { connection: &connection, caller: &caller, line, gauge: Gauge::default() };
        if let Some((client, alias, turn)) = guest.arrive(offer).await {
            let mut listed = connection.node.array.guests.list(connection.endpoints);
            let has_closed = guest.stay(client, alias, turn).await;
            listed.has_closed_unheard = has_closed && guest.line.is_lost();
        }
    };
    node.tasks.spawn_on(visit, node.workers.next());
}

/// A request, and the response that this node will send to it.
type Turn<'a> = (Exchange<'a>, Work);

enum Departure {
    Close(Ending),
    Recall,
}

struct Guest<'a> {
    connection: &'a Connection,
    caller: &'a Caller,
    line: Line,
    gauge: Gauge,
}

impl<'a> Guest<'a> {
    /// Answers the offer, and restores the connection if it comes.
    async fn arrive(&mut self, offer: Offer) -> Option<(Client, SocketAddr, Turn<'a>)> {
        let node = &self.connection.node;
        let limits = node.config.load().limits;
        let request = match Request::parse(&offer.head, limits.header_count) {
            Ok(request) if !is_busy(node) => request,
            _ => {
                self.line.send(ToEntry::Answer(
                    Answer::Refused(FetchReason::TargetBusy),
                    Report::default(),
                ));
                return None;
            }
        };
        let mut exchange = Exchange::new(self.connection);
        let verdict =
            prepare(&mut exchange, self.caller, request, offer.terms, self.line.interim());
        let (verdict, report) = self.line.unless_cancelled(verdict).await?;
        let (parked, account, span, alias) = match verdict {
            Verdict::Take { reply, alias, promise, leg } => {
                let Reply { response, account, span } = *reply;
                leg.into_iter().for_each(|leg| self.line.send(ToEntry::Leg(leg)));
                let parked = node.array.parking.park(response);
                self.line.send(ToEntry::Answer(
                    Answer::Ready(Ready { ticket: parked.ticket, alias, promise }),
                    report,
                ));
                (parked, account, span, alias)
            }
            Verdict::Decline(answer, _parked) => {
                self.line.send(ToEntry::Answer(answer, report));
                self.line.until_claimed().await;
                return None;
            }
        };

        let ToTarget::Move { snapshot, .. } = self.line.receive().await? else { return None };
        let Some(client) = socket::take_over(self.connection, snapshot, alias) else {
            self.line.send(ToEntry::NotTaken);
            self.line.until_claimed().await;
            return None;
        };
        let reply = Reply { response: parked.take()?, account, span };
        Some((client, alias, (exchange, Work::Send(reply))))
    }

    /// Returns whether the connection has been closed in order.
    async fn stay(&mut self, mut client: Client, alias: SocketAddr, turn: Turn<'a>) -> bool {
        let node = &self.connection.node;
        let patience = node.config.load().limits.stall_timeout;
        match self.serve(&mut client, turn).await {
            Some(Departure::Recall) => {
                let settled = async {
                    http1::square(&client.socket, patience).await?;
                    client.socket.acknowledged(patience).await
                };
                match self.line.unless_cancelled(settled).await {
                    Some(Ok(())) => {
                        if let Some(snapshot) = socket::give_back(self.connection, client, alias) {
                            self.line.send(ToEntry::Returned(snapshot));
                        }
                    }
                    Some(Err(error)) => node.count_drop(error.into()),
                    None => node.count_drop(Cause::EntryCancelled),
                }
                false
            }
            Some(Departure::Close(ending)) => {
                let close = socket::close(&mut client, ending, patience);
                let is_closed = self.line.unless_cancelled(close).await == Some(true);
                self.report_delivery(&client);
                if socket::let_go(self.connection, client, alias, is_closed) {
                    self.line.send(ToEntry::Closed);
                }
                is_closed
            }
            None => {
                node.count_drop(Cause::EntryCancelled);
                false
            }
        }
    }

    /// Sends responses for as long as the entry picks this node. `None` if it cancels.
    async fn serve(&mut self, client: &mut Client, mut turn: Turn<'a>) -> Option<Departure> {
        let node = &self.connection.node;
        loop {
            let (exchange, work) = turn;
            let limits = exchange.config.limits;
            let sending =
                http1::respond(&exchange, client, work, self.line.released.is_cancelled());
            let Sent { ending, unfinished, has_paused } =
                self.line.unless_cancelled(sending).await?;
            match (unfinished, exchange.request.clone()) {
                (Some(pause), Some(request)) if has_paused => {
                    exchange.log(&pause.account, pause.status, pause.sent);
                    self.report_delivery(client);
                    self.line.send(ToEntry::Paused(pause.sent));
                    let rest = Some(Terms {
                        routing: exchange.routing(),
                        ..all_of(pause.span.after(pause.sent))
                    });
                    turn = match self
                        .await_decision(&client.socket, Arc::unwrap_or_clone(request), rest)
                        .await?
                    {
                        Ok(turn) => turn,
                        Err(departure) => return Some(departure),
                    };
                    continue;
                }
                (Some(cut), _) => self.line.send(ToEntry::Cut(cut.sent)),
                (None, _) => {}
            }
            if ending != Ending::KeepAlive {
                return Some(Departure::Close(ending));
            }

            let has_request = {
                let stop = pin!(async {
                    node.stopping().run_until_cancelled(self.line.until_released()).await;
                });
                client.await_request(pin!(sleep(limits.keep_alive)), limits.keep_alive, stop).await
            };
            let incoming = if has_request { client.read_head(&limits).await } else { None };
            turn = match incoming {
                _ if self.line.state == TargetState::Done => return None,
                None => return Some(Departure::Close(Ending::Close)),
                Some(Err(rejection)) => {
                    let exchange = Exchange::new(self.connection);
                    let refusal = exchange.reject_head(rejection);
                    (exchange, refusal)
                }
                Some(Ok(request)) => {
                    self.report_delivery(client);
                    self.line.send(ToEntry::Next(request.for_peer()));
                    match self.await_decision(&client.socket, request, None).await? {
                        Ok(turn) => turn,
                        Err(departure) => return Some(departure),
                    }
                }
            };
        }
    }

    /// `rest` is set if the response to `request` has paused, for the case that the entry is lost.
    async fn await_decision(
        &mut self,
        socket: &Socket,
        request: Request,
        rest: Option<Terms>,
    ) -> Option<Result<Turn<'a>, Departure>> {
        let node = &self.connection.node;
        let waiter = Waiter::new(
            socket,
            Some(&request),
            rest.is_some(),
            node.config.load().limits.stall_timeout,
        );
        let left = || {
            node.count_drop(Cause::ClientLeft);
            Some(Err(Departure::Close(Ending::Reset)))
        };
        let (mut _parked, mut last_resort) = (None, rest);
        loop {
            let Some(order) = waiter.attend(|_| self.line.receive()).await else { return left() };
            let terms = match order {
                Some(ToTarget::Again(terms)) => terms,
                Some(ToTarget::Recall) => return Some(Err(Departure::Recall)),
                Some(ToTarget::Cancel) => return None,
                Some(_) => continue,
                None => match last_resort.take() {
                    Some(terms) => terms,
                    // With no entry to decide, the client can ask again on a new connection.
                    None => return Some(Err(Departure::Close(Ending::Close))),
                },
            };
            let mut exchange = Exchange::new(self.connection);
            let verdict = waiter.attend(|interim| {
                prepare(&mut exchange, self.caller, request.clone(), terms, interim)
            });
            let Some((verdict, report)) = self.line.unless_cancelled(verdict).await? else {
                return left();
            };
            match verdict {
                Verdict::Take { reply, promise, leg, .. } => {
                    leg.into_iter().for_each(|leg| self.line.send(ToEntry::Leg(leg)));
                    self.line.send(ToEntry::Answer(Answer::Serving(promise), report));
                    return Some(Ok((exchange, Work::Send(*reply))));
                }
                Verdict::Decline(answer, parked) => {
                    _parked = parked;
                    self.line.send(ToEntry::Answer(answer, report));
                }
            }
        }
    }

    fn report_delivery(&mut self, client: &Client) {
        let address = self.connection.peer();
        if let Some(delivery) = self.gauge.read(&client.socket, address) {
            self.caller.report(address.into(), delivery);
        }
    }
}

/// The terms on which a target finishes a response by itself, if its entry has gone during a pause.
fn all_of(rest: Span) -> Terms {
    let leg =
        LegTerms { version: Some(rest.version), rest: Some(rest.range), ..LegTerms::default() };
    Terms { leg: Some(Box::new(leg)), ..Terms::new(Errand::Origin) }
}
