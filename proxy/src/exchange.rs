//! One request's passage through a node: its answer is sent, counted and logged here.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;

use offramp_policy::FetchReason;

use crate::access_log::Entry;
use crate::http::http2::Responder;
use crate::http::{
    CacheStatus, Client, Ending, Rejection, Request, Response, Sent, error_page, send,
};
use crate::metrics::Served;
use crate::node::Node;
use crate::origin::Login;
use offramp_config::Compiled;

pub struct Exchange<'a> {
    pub node: &'a Arc<Node>,
    pub config: Arc<Compiled>,
    pub login: &'a Login,
    /// Behind any trusted proxies.
    pub client: IpAddr,
    started: Instant,
}

/// A response from this node, and how it came about.
pub struct Reply {
    pub response: Response,
    pub status: CacheStatus,
    pub served: Served,
    pub reason: Option<FetchReason>,
}

impl Reply {
    pub fn new(response: Response, status: CacheStatus, served: Served) -> Self {
        Self { response, status, served, reason: None }
    }

    pub fn of_hit(response: Response, status: CacheStatus) -> Self {
        Self::new(response, status, if status.ttl.is_some() { Served::Stale } else { Served::Hit })
    }
}

impl<'a> Exchange<'a> {
    pub fn new(node: &'a Arc<Node>, client: IpAddr, login: &'a Login) -> Self {
        Self { node, config: node.config.load_full(), login, client, started: Instant::now() }
    }

    pub fn page(&self, rejection: impl Into<Rejection>, request: Option<&Request>) -> Response {
        error_page(self.config.errors.loaded(), rejection.into(), request, &self.node.name)
    }

    pub fn refusal(&self, rejection: Rejection, request: Option<&Request>) -> Reply {
        Reply::new(self.page(rejection, request), CacheStatus::default(), Served::Refusal)
    }

    /// Adds the fields that name this node.
    pub fn sign(&self, response: &mut Response, status: CacheStatus) {
        status.add_to(response, &self.node.name, &self.node.via);
    }

    /// Counts a request whose response is about to begin.
    pub fn count(&self, served: Served, reason: Option<FetchReason>) {
        self.node.metrics.served(served, reason, self.started.elapsed());
    }

    /// With `last`, the connection closes afterwards.
    pub async fn reply(
        &self,
        client: &Client,
        request: Option<&Request>,
        reply: Reply,
        last: bool,
    ) -> Ending {
        let Reply { mut response, status, served, reason } = reply;
        self.sign(&mut response, status);
        self.count(served, reason);
        let sent = send(
            &client.socket,
            request,
            response,
            last || self.node.is_leaving(),
            &self.config.limits,
        )
        .await;
        self.log(request, sent, served, reason);
        sent.ending
    }

    pub async fn reply_on_stream(
        &self,
        responder: Responder,
        request: Option<&Request>,
        reply: Reply,
    ) {
        let Reply { mut response, status, served, reason } = reply;
        self.sign(&mut response, status);
        self.count(served, reason);
        self.log(
            request,
            responder.send(request, response, self.config.limits.stall_timeout).await,
            served,
            reason,
        );
    }

    pub fn log(
        &self,
        request: Option<&Request>,
        sent: Sent,
        served: Served,
        reason: Option<FetchReason>,
    ) {
        self.record(Entry {
            reason: reason.map(FetchReason::name),
            ..self.entry(request, sent.status, Some(sent.bytes), served)
        });
    }

    /// Counts and logs a request that `target` answers. The size is what that has promised.
    pub fn handed_off(&self, request: &Request, target: &str, status: u16, size: Option<u64>) {
        self.count(Served::Handoff, None);
        let status = StatusCode::from_u16(status).unwrap_or_default();
        self.record(Entry {
            served_by: target,
            ..self.entry(Some(request), status, size, Served::Handoff)
        });
    }

    fn entry<'r>(
        &'r self,
        request: Option<&'r Request>,
        status: StatusCode,
        bytes: Option<u64>,
        served: Served,
    ) -> Entry<'r> {
        Entry {
            client: self.client,
            request,
            status,
            bytes,
            decision: served.name(),
            served_by: &self.node.name,
            reason: None,
            started: self.started,
        }
    }

    fn record(&self, entry: Entry<'_>) {
        self.node.access_log.record(&self.config.log, &entry);
    }
}
