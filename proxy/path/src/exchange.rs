//! One request's passage through a node: who asks, and how the answer is counted and logged.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use http::StatusCode;
use offramp_config::Compiled;
use offramp_http::{CacheStatus, Rejection, Request, Signature};
use offramp_origin::Login;
use offramp_policy::FetchReason;
use offramp_transport::{Endpoints, OriginError, Response};

use crate::access_log::Entry;
use crate::metrics::Served;
use crate::node::Node;
use crate::pages::error_page;

/// What a node knows of one client connection, wherever its socket is.
pub struct Connection {
    pub node: Arc<Node>,
    pub endpoints: Endpoints,
    pub login: Login,
    /// Found out at its first miss.
    pub is_steerable: OnceLock<bool>,
}

impl Connection {
    pub fn new(node: Arc<Node>, endpoints: Endpoints) -> Self {
        Self { node, endpoints, login: Login::default(), is_steerable: OnceLock::new() }
    }

    /// The address at its other end, which may be a proxy's.
    pub fn peer(&self) -> IpAddr {
        self.endpoints.client.ip()
    }
}

pub struct Exchange<'a> {
    pub connection: &'a Connection,
    pub config: Arc<Compiled>,
    /// Behind any trusted proxies.
    pub client: IpAddr,
    /// `None` if it could not be parsed.
    pub request: Option<Arc<Request>>,
    started: Instant,
}

/// A response from this node, and how it came about.
pub struct Reply {
    pub response: Response,
    pub account: Account,
}

#[derive(Clone, Copy)]
pub struct Account {
    pub status: CacheStatus,
    pub served: Served,
    /// Why a miss was not handed off.
    pub reason: Option<FetchReason>,
    /// Set if the response is this node's page about that.
    pub failure: Option<OriginError>,
}

impl Reply {
    pub fn new(response: Response, status: CacheStatus, served: Served) -> Self {
        Self { response, account: Account { status, served, reason: None, failure: None } }
    }
}

impl<'a> Exchange<'a> {
    pub fn new(connection: &'a Connection) -> Self {
        Self {
            connection,
            config: connection.node.config.load_full(),
            client: connection.peer(),
            request: None,
            started: Instant::now(),
        }
    }

    pub fn node(&self) -> &'a Arc<Node> {
        &self.connection.node
    }

    pub fn request(&self) -> Option<&Request> {
        self.request.as_deref()
    }

    pub fn page(&self, rejection: impl Into<Rejection>) -> Response {
        error_page(self.config.errors.loaded(), rejection.into(), self.request(), &self.node().name)
    }

    pub fn refusal(&self, rejection: Rejection) -> Reply {
        Reply::new(self.page(rejection), CacheStatus::default(), Served::Refusal)
    }

    /// Counts a request whose response is about to begin. Returns what names this node in that.
    pub fn begin_reply<'s>(&'s self, account: &'s Account) -> Signature<'s> {
        self.node().metrics.served(account.served, account.reason, self.started.elapsed());
        Signature { node: &self.node().name, status: &account.status }
    }

    /// `bytes` are those of the body.
    pub fn log(&self, account: &Account, status: StatusCode, bytes: u64) {
        self.record(account.served, account.reason, &self.node().name, status, Some(bytes));
    }

    /// Counts and logs a request that `target` answers. The size is what that has promised.
    pub fn handed_off(&self, target: &str, status: u16, size: Option<u64>) {
        self.node().metrics.served(Served::Handoff, None, self.started.elapsed());
        let status = StatusCode::from_u16(status).unwrap_or_default();
        self.record(Served::Handoff, None, target, status, size);
    }

    fn record(
        &self,
        served: Served,
        reason: Option<FetchReason>,
        served_by: &str,
        status: StatusCode,
        bytes: Option<u64>,
    ) {
        let entry = Entry {
            client: self.client,
            request: self.request(),
            status,
            bytes,
            decision: served.name(),
            served_by,
            reason: reason.map(FetchReason::name),
            started: self.started,
        };
        self.node().access_log.record(&self.config.log, &entry);
    }
}
