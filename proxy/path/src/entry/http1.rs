//! Drives an HTTP/1 connection at its entry: one request at a time, wherever the socket is.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use offramp_cluster::protocol::FromClient;
use offramp_http::Request;
use offramp_policy::Waiting;
use offramp_session::Cause;
use offramp_session::entry::{Event, Local};
use offramp_transport::{Client, Ending, Interim};

use super::handoff::{Handoffs, Step};
use super::unpack;
use crate::fetch::Work;
use crate::plan::{Mobility, Plan, Undecided};
use crate::request::{Connection, Exchange};
use crate::serve::http1::{self, Waiter};

/// Answers requests until the connection is idle, and here. `None` once it has ended.
pub async fn answer_until_idle(connection: &Connection, mut client: Client) -> Option<Client> {
    let limits = connection.node.config.load().limits;
    let request = client.read_head(&limits).await?;
    let mut exchange = Exchange::new(connection);
    let mut plan = exchange.plan(request, Mobility::Here(&client.socket)).await;
    let ending = loop {
        let Plan { offer, mut work } = plan;
        if let Some(offering) = offer {
            let undecided = Box::new(Undecided { stream: 0, exchange, offering, work });
            (exchange, work, client) = Box::pin(hand_off(client, undecided)).await?;
        }
        let sent = http1::respond(&exchange, &mut client, work, false).await;
        let Some(pause) = sent.pause else { break sent.ending };
        exchange.resume_after(&pause.span, pause.sent);
        plan = Box::pin(exchange.plan_rest(Mobility::Here(&client.socket))).await;
    };
    drop(exchange);
    if ending == Ending::KeepAlive {
        return Some(client);
    }
    Box::pin(client.finish(ending, limits.stall_timeout)).await;
    None
}

/// Offers this request, and decides each next one for as long as targets answer them. Returns the first
/// that this node must answer, with the connection here.
async fn hand_off<'a>(
    client: Client,
    first: Box<Undecided<'a>>,
) -> Option<(Exchange<'a>, Work, Client)> {
    let connection = first.exchange.connection;
    let handoffs = Handoffs::new(connection, &client.socket, false);
    let mut driver =
        Driver { connection, handoffs, client: Some(client), awaited: None, is_leaving: false };
    driver.offer(first);
    let mut own = None;
    loop {
        let (exchange, Plan { offer, work }) = match driver.next_step(own.is_some()).await? {
            Step::Fetch(_, exchange, work) => (*exchange, work.await.into()),
            Step::Decide(_, exchange, mobility) => {
                let plan = Box::pin(exchange.plan_rest(mobility)).await;
                (*exchange, plan)
            }
            Step::Client(FromClient::Request { head, .. }) => {
                let mut exchange = Exchange::new(connection);
                let plan =
                    Box::pin(exchange.plan(unpack(connection, head), driver.handoffs.mobility()))
                        .await;
                (exchange, plan)
            }
            Step::Returned(client, _) => match own.take() {
                Some((exchange, work)) => return Some((exchange, work, client)),
                None => {
                    driver.client = Some(client);
                    continue;
                }
            },
            Step::Cut(..) => {
                driver.handoffs.handle(Event::Close(Cause::SourceFailed));
                return None;
            }
            Step::End => return None,
            _ => continue,
        };
        match (offer, driver.client.take()) {
            (None, Some(client)) => return Some((exchange, work, client)),
            (None, None) => own = Some((exchange, work)),
            (Some(offering), client) => {
                driver.client = client;
                driver.offer(Box::new(Undecided { stream: 0, exchange, offering, work }));
            }
        }
    }
}

struct Driver<'a> {
    connection: &'a Connection,
    handoffs: Handoffs<'a>,
    /// `None` while the connection is at a target.
    client: Option<Client>,
    /// The request that was last offered, unless its response has begun.
    awaited: Option<Arc<Request>>,
    is_leaving: bool,
}

impl<'a> Driver<'a> {
    fn offer(&mut self, undecided: Box<Undecided<'a>>) {
        let exchange = &undecided.exchange;
        self.awaited = exchange.request.clone().filter(|_| exchange.resumed.is_none());
        self.handoffs.offer(undecided, false);
    }

    /// Moves the connection whenever the session says so, and returns any other step. With `has_own`, a
    /// response waits here. `None` if the connection ends here.
    async fn next_step(&mut self, has_own: bool) -> Option<Step<'a>> {
        let patience = self.connection.node.config.load().limits.stall_timeout;
        loop {
            let Some(client) = &self.client else {
                return Some(next(self.connection, &mut self.handoffs, has_own, None).await);
            };
            let step = if self.is_leaving {
                tokio::select! {
                    biased;
                    step = next(self.connection, &mut self.handoffs, false, None) => Ok(Some(step)),
                    acknowledged = client.socket.acknowledged(patience) => acknowledged.map(|()| None).map_err(Cause::from),
                }
            } else {
                let awaited = self.awaited.as_deref();
                let waiter = Waiter::new(&client.socket, awaited, awaited.is_none(), patience);
                let step = waiter.attend(|interim| {
                    next(self.connection, &mut self.handoffs, false, Some(interim))
                });
                step.await.map(Some).ok_or(Cause::ClientLeft)
            };
            self.is_leaving = matches!(step, Ok(Some(Step::Leave(_))));
            let outcome = match step {
                Ok(Some(Step::Leave(_))) => {
                    http1::square(&client.socket, patience).await.map_err(Cause::from)
                }
                Ok(Some(step)) => return Some(step),
                Ok(None) => {
                    if let Err(stayed) = self.handoffs.depart(self.client.take()?, None) {
                        self.client = Some(stayed?);
                    }
                    continue;
                }
                Err(cause) => Err(cause),
            };
            if let Err(cause) = outcome {
                self.connection.count_drop(cause);
                client.socket.reset_on_drop();
                return None;
            }
        }
    }
}

/// Waits for a step. Interim responses go to `interim`, which there is only while the connection is here.
async fn next<'a>(
    connection: &Connection,
    handoffs: &mut Handoffs<'a>,
    has_own: bool,
    interim: Option<Interim>,
) -> Step<'a> {
    let own = [(0, Waiting { bytes: 0, waited: Default::default(), has_begun: false })];
    let mut stop = pin!(connection.node.stopping().cancelled().fuse());
    poll_fn(|cx| {
        let local = Local { waiting: &own[..usize::from(has_own)], ..Local::default() };
        if stop.as_mut().poll(cx).is_ready() {
            handoffs.handle(Event::Stopping);
        }
        loop {
            match handoffs.poll_step(cx) {
                Poll::Ready(Step::Interim(_, head)) => {
                    interim.iter().zip([head]).for_each(|(to, head)| to.send(head))
                }
                Poll::Ready(step) => return Poll::Ready(step),
                Poll::Pending if handoffs.review(cx, local) => {}
                Poll::Pending => return Poll::Pending,
            }
        }
    })
    .await
}
