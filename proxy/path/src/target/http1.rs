//! Drives an HTTP/1 connection at a target, which sends responses for as long as the entry picks it.

use std::convert::Infallible;
use std::pin::pin;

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
    /// The entry has given the connection up.
    Cancel,
}

const CLOSE: Departure = Departure::Close(Ending::Close);

struct Http1Target<'a> {
    visit: Visit<'a>,
    /// The entry is leaving or gone: finish the response, and close.
    is_released: bool,
    /// While a response has paused: the terms on which to finish it if the entry is lost.
    rest: Option<Terms>,
}

pub async fn run(visit: Visit<'_>) {
    let mut target = Http1Target { visit, is_released: false, rest: None };
    loop {
        let mut client = match target.visit.next_step().await {
            Step::Arrived(client, _) => client,
            Step::End => return,
            _ => continue,
        };
        let Err(mut departure) = target.serve(&mut client).await;
        if let Departure::Recall = departure {
            departure = target.drain(&client).await.err().unwrap_or(Departure::Recall);
        }
        match departure {
            Departure::Close(ending) => return target.visit.close(client, ending).await,
            Departure::Recall => target.visit.give_back(client, None, true),
            Departure::Cancel => return,
        }
    }
}

impl<'a> Http1Target<'a> {
    async fn serve(&mut self, client: &mut Client) -> Result<Infallible, Departure> {
        let connection = self.visit.connection;
        loop {
            let patience = connection.node.config.load().limits.stall_timeout;
            let request = self.visit.request.as_ref();
            let waiter = Waiter::new(&client.socket, request, self.rest.is_some(), patience);
            let decided = waiter.attend(|interim| self.await_decision(interim)).await;
            let Answer { exchange, reply, .. } =
                *decided.ok_or_else(|| self.fail(Cause::ClientLeft))??;
            let sending = http1::respond(&exchange, client, Work::Send(reply), self.is_released);
            let sent = self.unless_cancelled(sending).await?;
            self.visit.handle(Event::Progress(0, exchange.progress()));
            self.rest = sent.pause.map(|pause| all_of(&exchange, pause.span.after(pause.sent)));
            self.visit.request = exchange.request().filter(|_| self.rest.is_some()).cloned();
            drop(exchange);
            match sent.ending {
                _ if self.rest.is_some() => self.visit.report_delivery(client),
                Ending::KeepAlive => self.pass_request_on(client).await?,
                ending => return Err(Departure::Close(ending)),
            }
        }
    }

    fn fail(&self, cause: Cause) -> Departure {
        self.visit.connection.count_drop(cause);
        Departure::Close(Ending::Reset)
    }

    async fn unless_cancelled<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Departure> {
        let note =
            |step: Step<'_>| self.is_released |= matches!(step, Step::Release | Step::Orphaned);
        self.visit.unless_ended(work, note).await.ok_or(Departure::Cancel)
    }

    /// Waits for the next request, and tells the entry of it.
    async fn pass_request_on(&mut self, client: &mut Client) -> Result<(), Departure> {
        let node = &self.visit.connection.node;
        let (limits, mut departure) = (node.config.load().limits, CLOSE);
        let released = async {
            while !self.is_released {
                match self.visit.next_step().await {
                    Step::Release | Step::Orphaned => self.is_released = true,
                    Step::End => (self.is_released, departure) = (true, Departure::Cancel),
                    _ => {}
                }
            }
        };
        let has_request = {
            let stop = pin!(async { _ = node.stopping().run_until_cancelled(released).await });
            client.await_request(pin!(sleep(limits.keep_alive)), limits.keep_alive, stop).await
        };
        if !has_request {
            return Err(departure);
        }
        let request = self.unless_cancelled(client.read_head(&limits)).await?.ok_or(CLOSE)?;
        let head = request.as_ref().map(|request| Head::of(request, false));
        let head = head.map_err(|rejection| rejection.0.as_u16());
        self.visit.request = request.ok();
        self.visit.report_delivery(client);
        self.visit.handle(Event::Client(FromClient::Request { stream: 0, head, has_body: false }));
        Ok(())
    }

    async fn await_decision(&mut self, interim: Interim) -> Result<Box<Answer<'a>>, Departure> {
        loop {
            if self.visit.session.is_orphaned() && !self.visit.session.has_offer(0) {
                // With no entry to decide, the client can ask again on a new connection.
                let offer = Offer { request: None, terms: self.rest.take().ok_or(CLOSE)? };
                self.visit.handle(Event::Message(ToTarget::Offer(0, 0, Box::new(offer))));
            }
            match self.visit.next_step().await {
                Step::Begin(answer) => return Ok(answer),
                Step::Leave(_) => return Err(Departure::Recall),
                Step::End => return Err(Departure::Cancel),
                Step::Interim(_, head) => interim.send(head),
                Step::Release | Step::Orphaned => self.is_released = true,
                _ => {}
            }
        }
    }

    /// Waits until the client has acknowledged all. It fails if the connection cannot be given back.
    async fn drain(&mut self, client: &Client) -> Result<(), Departure> {
        let patience = self.visit.connection.node.config.load().limits.stall_timeout;
        self.visit.handle(Event::Draining);
        self.rest = None;
        let drained = async {
            http1::square(&client.socket, patience).await?;
            client.socket.acknowledged(patience).await
        };
        self.unless_cancelled(drained).await?.map_err(|error| self.fail(error.into()))?;
        if self.visit.session.is_orphaned() { Err(CLOSE) } else { Ok(()) }
    }
}

/// The terms on which a target finishes a response by itself.
fn all_of(exchange: &Exchange<'_>, Span { version, range, .. }: Span) -> Terms {
    let leg = LegTerms { version: Some(version), rest: Some(range), ..LegTerms::default() };
    let (leg, routing) = (Some(Box::new(leg)), exchange.routing());
    Terms { leg, routing, ..Terms::new(LookupMode::Origin) }
}
