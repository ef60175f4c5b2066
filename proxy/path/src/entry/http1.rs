//! Drives an HTTP/1 connection at its entry: one request at a time, wherever the socket is.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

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
            let undecided = Undecided::new(0, exchange, offering, work);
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

/// A request that this node must answer, and the connection, which is here.
type Kept<'a> = (Exchange<'a>, Work, Client);

/// Offers this request, and decides each next one for as long as targets answer them.
async fn hand_off(mut client: Client, undecided: Box<Undecided<'_>>) -> Option<Kept<'_>> {
    let connection = undecided.exchange.connection;
    let patience = undecided.exchange.config.limits.stall_timeout;
    let mut handoffs = Handoffs::new(connection, &client.socket, false);
    let mut awaited = offer(&mut handoffs, undecided);
    loop {
        let waiter = Waiter::new(&client.socket, awaited.as_deref(), awaited.is_none(), patience);
        let step = match waiter.attend(|interim| next(&mut handoffs, false, Some(interim))).await {
            Some(Step::Leave(_)) => drain(&mut handoffs, &client, patience).await,
            step => step.map(Some).ok_or(Cause::ClientLeft),
        };
        match step {
            Ok(Some(Step::Fetch(_, exchange, work))) => {
                return Some((*exchange, work.await, client));
            }
            Ok(Some(_)) => {}
            Ok(None) => match handoffs.depart(client, None) {
                Ok(()) => match follow(&mut handoffs, &mut awaited).await? {
                    (client, Some((exchange, work))) => return Some((exchange, work, client)),
                    (returned, None) => client = returned,
                },
                Err(stayed) => client = stayed?,
            },
            Err(cause) => {
                connection.count_drop(cause);
                client.socket.reset_on_drop();
                return None;
            }
        }
    }
}

/// Returns the request, unless its response has begun.
fn offer<'a>(handoffs: &mut Handoffs<'a>, undecided: Box<Undecided<'a>>) -> Option<Arc<Request>> {
    let awaited =
        undecided.exchange.request.clone().filter(|_| undecided.exchange.resumed.is_none());
    handoffs.offer(undecided, false);
    awaited
}

/// Decides each request while the connection is away. It comes back for a response of this node's, or on
/// its way to another target.
async fn follow<'a>(
    handoffs: &mut Handoffs<'a>,
    awaited: &mut Option<Arc<Request>>,
) -> Option<(Client, Option<(Exchange<'a>, Work)>)> {
    let (connection, mut own) = (handoffs.connection, None);
    loop {
        let (plan, exchange) = match next(handoffs, own.is_some(), None).await {
            Step::Fetch(_, exchange, work) => (work.await.into(), *exchange),
            Step::Decide(_, exchange, mobility) => {
                (Box::pin(exchange.plan_rest(mobility)).await, *exchange)
            }
            Step::Client(FromClient::Request { head, .. }) => {
                let (mut exchange, request) = (Exchange::new(connection), unpack(connection, head));
                (Box::pin(exchange.plan(request, handoffs.mobility())).await, exchange)
            }
            Step::Returned(client, _) => return Some((client, own)),
            Step::Cut(..) => {
                handoffs.handle(Event::Close(Cause::SourceFailed));
                return None;
            }
            Step::End => return None,
            _ => continue,
        };
        match plan.offer {
            Some(offering) => {
                *awaited = offer(handoffs, Undecided::new(0, exchange, offering, plan.work))
            }
            None => own = Some((exchange, plan.work)),
        }
    }
}

/// Waits until the client has acknowledged all, unless a step comes first.
async fn drain<'a>(
    handoffs: &mut Handoffs<'a>,
    client: &Client,
    patience: Duration,
) -> Result<Option<Step<'a>>, Cause> {
    http1::square(&client.socket, patience).await?;
    tokio::select! {
        biased;
        step = next(handoffs, false, None) => Ok(Some(step)),
        acknowledged = client.socket.acknowledged(patience) => Ok(acknowledged.map(|()| None)?),
    }
}

/// Waits for a step. With `has_own`, a response waits here for the connection. Interim responses go to
/// `interim`, which there is only while the connection is here.
async fn next<'a>(
    handoffs: &mut Handoffs<'a>,
    has_own: bool,
    interim: Option<Interim>,
) -> Step<'a> {
    let own = [(0, Waiting { bytes: 0, waited: Duration::ZERO, has_begun: false })];
    let mut stop = pin!(handoffs.connection.node.stopping().cancelled().fuse());
    poll_fn(|cx| {
        let local = Local { waiting: &own[..usize::from(has_own)], ..Local::default() };
        if stop.as_mut().poll(cx).is_ready() {
            handoffs.handle(Event::Stopping);
        }
        loop {
            match (handoffs.poll_step(cx), &interim) {
                (Poll::Ready(Step::Interim(_, head)), Some(interim)) => interim.send(head),
                (Poll::Pending, _) if handoffs.review(cx, local) => {}
                (step, _) => return step,
            }
        }
    })
    .await
}
