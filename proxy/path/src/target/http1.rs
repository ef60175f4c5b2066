//! Drives an HTTP/1 connection at a target, which sends responses for as long as the entry picks it.

use std::pin::pin;
use std::sync::Arc;

use offramp_cache::Span;
use offramp_cluster::protocol::{FromClient, Head, LegTerms, Offer, Terms, ToTarget};
use offramp_policy::LookupMode;
use offramp_session::Cause;
use offramp_session::target::Event;
use offramp_transport::{Client, Ending, Interim};
use tokio::time::sleep;

use super::visit::{Step, Visit};
use crate::fetch::Work;
use crate::request::Exchange;
use crate::serve::http1::{self, Waiter};
use crate::serve::http2::Answer;

/// Why the connection does not stay.
enum Departure {
    Close(Ending),
    Recall,
}

struct Http1Target<'a> {
    visit: Visit<'a>,
    /// The entry is leaving or gone: finish the response, and close.
    is_released: bool,
    /// While a response has paused: the terms on which to finish it if the entry is lost.
    rest: Option<Terms>,
}

/// `None` if the visit ends with no close.
pub async fn run(visit: Visit<'_>) -> Option<()> {
    let mut target = Http1Target { visit, is_released: false, rest: None };
    loop {
        let mut client = match target.visit.next_step().await {
            Step::Arrived(client, _) => client,
            Step::End => return None,
            _ => continue,
        };
        let ending = match target.serve(&mut client).await? {
            Departure::Close(ending) => ending,
            Departure::Recall => match target.drain(&client).await? {
                Some(ending) => ending,
                None => {
                    target.visit.give_back(client, None)?;
                    continue;
                }
            },
        };
        target.visit.close(client, ending).await;
        return Some(());
    }
}

impl<'a> Http1Target<'a> {
    /// `None`, here and below, if the entry cancels.
    async fn serve(&mut self, client: &mut Client) -> Option<Departure> {
        loop {
            let Answer { exchange, reply, .. } = match self.await_decision(client).await? {
                Ok(answer) => *answer,
                Err(departure) => return Some(departure),
            };
            let sending = http1::respond(&exchange, client, Work::Send(reply), self.is_released);
            let sent = self.unless_cancelled(sending).await?;
            self.visit.handle(Event::Progress(0, exchange.progress()));
            self.rest = sent.pause.map(|pause| all_of(&exchange, pause.span.after(pause.sent)));
            if self.rest.is_some() {
                self.visit.request = exchange.request.clone().map(Arc::unwrap_or_clone);
                self.visit.report_delivery(client);
                continue;
            }
            drop(exchange);
            if sent.ending != Ending::KeepAlive {
                return Some(Departure::Close(sent.ending));
            }
            if !self.pass_request_on(client).await? {
                return Some(Departure::Close(Ending::Close));
            }
        }
    }

    async fn unless_cancelled<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let note =
            |step: Step<'_>| self.is_released |= matches!(step, Step::Release | Step::Orphaned);
        self.visit.unless_ended(work, note).await
    }

    /// Waits for the next request, and tells the entry of it. False if none comes.
    async fn pass_request_on(&mut self, client: &mut Client) -> Option<bool> {
        let node = &self.visit.connection.node;
        let (limits, mut is_cancelled) = (node.config.load().limits, false);
        let released = async {
            while !self.is_released && !is_cancelled {
                match self.visit.next_step().await {
                    Step::Release | Step::Orphaned => self.is_released = true,
                    step => is_cancelled = matches!(step, Step::End),
                }
            }
        };
        let has_request = {
            let stop = pin!(async { _ = node.stopping().run_until_cancelled(released).await });
            client.await_request(pin!(sleep(limits.keep_alive)), limits.keep_alive, stop).await
        };
        if is_cancelled || !has_request {
            return (!is_cancelled).then_some(false);
        }
        let Some(request) = self.unless_cancelled(client.read_head(&limits)).await? else {
            return Some(false);
        };
        let head = request.as_ref().map(|request| Head::of(request, false));
        let head = head.map_err(|rejection| rejection.0.as_u16());
        self.visit.request = request.ok();
        self.visit.report_delivery(client);
        self.visit.handle(Event::Client(FromClient::Request { stream: 0, head, has_body: false }));
        Some(true)
    }

    async fn await_decision(
        &mut self,
        client: &Client,
    ) -> Option<Result<Box<Answer<'a>>, Departure>> {
        let connection = self.visit.connection;
        let patience = connection.node.config.load().limits.stall_timeout;
        let waiter =
            Waiter::new(&client.socket, self.visit.request.as_ref(), self.rest.is_some(), patience);
        waiter.attend(|interim| self.next_decision(interim)).await.unwrap_or_else(|| {
            connection.count_drop(Cause::ClientLeft);
            Some(Err(Departure::Close(Ending::Reset)))
        })
    }

    async fn next_decision(
        &mut self,
        interim: Interim,
    ) -> Option<Result<Box<Answer<'a>>, Departure>> {
        loop {
            if self.visit.session.is_orphaned() && !self.visit.session.has_offer(0) {
                // With no entry to decide, the client can ask again on a new connection.
                let Some(terms) = self.rest.take() else {
                    return Some(Err(Departure::Close(Ending::Close)));
                };
                let offer = Box::new(Offer { request: None, terms });
                self.visit.handle(Event::Message(ToTarget::Offer(0, 0, offer)));
            }
            match self.visit.next_step().await {
                Step::Begin(answer) => return Some(Ok(answer)),
                Step::Leave(_) => return Some(Err(Departure::Recall)),
                Step::Interim(_, head) => interim.send(head),
                Step::Release | Step::Orphaned => self.is_released = true,
                Step::End => return None,
                _ => {}
            }
        }
    }

    /// Waits until the client has acknowledged all. Returns how to close if it cannot be given back.
    async fn drain(&mut self, client: &Client) -> Option<Option<Ending>> {
        let connection = self.visit.connection;
        let patience = connection.node.config.load().limits.stall_timeout;
        self.visit.handle(Event::Draining);
        self.rest = None;
        let drained = async {
            http1::square(&client.socket, patience).await?;
            client.socket.acknowledged(patience).await
        };
        if let Err(error) = self.unless_cancelled(drained).await? {
            connection.count_drop(error.into());
            return Some(Some(Ending::Reset));
        }
        Some(self.visit.session.is_orphaned().then_some(Ending::Close))
    }
}

/// The terms on which a target finishes a response by itself.
fn all_of(exchange: &Exchange<'_>, rest: Span) -> Terms {
    let leg =
        LegTerms { version: Some(rest.version), rest: Some(rest.range), ..LegTerms::default() };
    Terms {
        leg: Some(Box::new(leg)),
        routing: exchange.routing(),
        ..Terms::new(LookupMode::Origin)
    }
}
