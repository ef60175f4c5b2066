//! An HTTP/2 connection. It can move once, whole, on its first request and before we have sent a
//! frame. Wherever it then is, that node serves all of its streams.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Method;

use super::miss::{Fetch, Outcome};
use super::{Connection, Triage, relay, triage};
use crate::cache::Query;
use crate::exchange::{Exchange, Reply};
use crate::handoff::Place;
use crate::http::http2::{Responder, Stream};
use crate::http::{Body, Client, Ending, Endpoints, Interim, Request};
use crate::node::Node;
use crate::origin::{Call, Login};

/// What has been done for the first stream before the connection was served.
pub struct HeadStart<'a> {
    pub exchange: Exchange<'a>,
    pub request: Request,
    pub work: Work,
}

pub enum Work {
    Done(Reply),
    Fetch(Query, Box<Fetch>),
    Relay(Arc<offramp_config::CompiledSite>, Body),
}

impl<'a> Connection<'a> {
    pub(super) async fn serve_http2(&mut self, mut client: Client) -> Option<()> {
        let (node, endpoints) = (self.node, self.endpoints);
        let login = self.login;
        let (config, mut first) = (node.config.load_full(), None);
        // A target could not tell which of a trusted proxy's later claims to believe.
        let may_move = config.steers()
            && config.forwarding.move_http2
            && !config.trusted_proxies.contains(endpoints.client.ip());
        if may_move
            && let Some(request) = client
                .peek_http2(&config.limits)
                .await
                .filter(|request| request.method == Method::GET && !request.has_body())
        {
            let mut exchange = Exchange::new(node, endpoints.client.ip(), login);
            let (request, work) = match triage(&mut exchange, endpoints, request).await {
                Triage::Miss(query, miss) => {
                    let Outcome::Stayed(place, fetch) =
                        self.try_handoff(&exchange, Place::Here(client), &query, miss).await?
                    else {
                        return None;
                    };
                    client = place.home().await?;
                    (query.request.clone(), Work::Fetch(query, fetch))
                }
                other => work_of(&exchange, endpoints, other, Body::EMPTY).await,
            };
            first = Some(HeadStart { exchange, request, work });
        }
        let ending =
            serve(node, login, &mut client, endpoints, first, node.draining.cancelled()).await;
        client.finish(ending, config.limits.stall_timeout).await.then_some(())
    }
}

/// Serves the connection from its first byte. After `stop` it takes no new streams.
pub async fn serve<'a>(
    node: &'a Arc<Node>,
    login: &'a Login,
    client: &mut Client,
    endpoints: Endpoints,
    mut first: Option<HeadStart<'a>>,
    stop: impl Future<Output = ()>,
) -> Ending {
    let limits = node.config.load().limits;
    let answer = |Stream { request, body, responder }: Stream| -> BoxFuture<'a, ()> {
        let begun = first
            .take()
            .filter(|first| request.as_ref().is_ok_and(|request| request.raw == first.request.raw));
        let answer = async move {
            let mut exchange = Exchange::new(node, endpoints.client.ip(), login);
            let start = match (begun, request) {
                (Some(begun), Ok(request)) => HeadStart {
                    request: Request { version: request.version, ..begun.request },
                    ..begun
                },
                (None, Ok(request)) => {
                    let triaged = triage(&mut exchange, endpoints, request).await;
                    let (request, work) = work_of(&exchange, endpoints, triaged, body).await;
                    HeadStart { exchange, request, work }
                }
                (_, Err(rejection)) => {
                    return exchange
                        .reply_on_stream(responder, None, exchange.refusal(rejection, None))
                        .await;
                }
            };
            finish(start, endpoints, responder).await;
        };
        answer.boxed()
    };
    client.serve_http2(&limits, stop, answer).await
}

async fn work_of(
    exchange: &Exchange<'_>,
    endpoints: Endpoints,
    triaged: Triage,
    body: Body,
) -> (Request, Work) {
    match triaged {
        Triage::Refused(request, reply) => (request, Work::Done(reply)),
        Triage::Hit(Query { request, .. }, hit) => {
            let reply = Reply::of_hit(hit.response(&request), hit.status);
            (request, Work::Done(reply))
        }
        Triage::Relay(request, site) => (request, Work::Relay(site, body)),
        Triage::Miss(query, miss) => {
            let fetch = Fetch::of_stream(exchange, endpoints, &query, miss).await;
            (query.request.clone(), Work::Fetch(query, Box::new(fetch)))
        }
    }
}

async fn finish(
    HeadStart { exchange, request, work }: HeadStart<'_>,
    endpoints: Endpoints,
    mut responder: Responder,
) {
    let (exchange, request) = (&exchange, &request);
    let reply = match work {
        Work::Done(reply) => Some(reply),
        Work::Fetch(query, fetch) => {
            responder
                .await_response(|interim: Interim| fetch.run(exchange, endpoints, &query, interim))
                .await
        }
        // A write that the client gives up may still have changed something, so it runs to its end.
        Work::Relay(site, body) => {
            let call = |interim: Option<Interim>| {
                relay::forward(
                    exchange,
                    Call { body, interim, ..Call::new(&site, request, endpoints.client.ip()) },
                )
            };
            if request.method.is_safe() {
                responder.await_response(|interim: Interim| call(Some(interim))).await
            } else {
                Some(call(None).await)
            }
        }
    };
    if let Some(reply) = reply {
        exchange.reply_on_stream(responder, Some(request), reply).await;
    }
}
