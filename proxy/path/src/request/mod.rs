//! One request's passage through a node: who asks, which route it takes, and how it is recorded.

mod departure;
mod pace;
mod pages;
pub mod resume;
pub mod routes;
mod routing;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use http::StatusCode;
use offramp_cache::{Span, range};
use offramp_config::{Compiled, CompiledSite};
use offramp_http::{CacheStatus, Edits, Fields, Rejection, Request, Signature};
use offramp_origin::Login;
use offramp_transport::{Endpoints, Response};

use crate::node::Node;
use crate::node::access_log::Entry;
pub use crate::node::metrics::Account;
use crate::node::metrics::Served;
use crate::request::pages::error_page;
use crate::request::resume::Resumed;

/// What a node knows of one client connection, wherever its socket is.
pub struct Connection {
    pub node: Arc<Node>,
    pub endpoints: Endpoints,
    /// The client of the load balancer at its other end, as the PROXY protocol has told it.
    pub behind: Option<Box<Balanced>>,
    pub login: Login,
    /// Found out at its first miss.
    pub is_steerable: OnceLock<bool>,
}

pub struct Balanced {
    pub client: IpAddr,
    /// The balancer has ended its TLS.
    pub is_secure: bool,
}

impl Connection {
    pub fn new(node: Arc<Node>, endpoints: Endpoints) -> Self {
        Self {
            node,
            endpoints,
            behind: None,
            login: Login::default(),
            is_steerable: OnceLock::new(),
        }
    }

    /// The address at its other end, which may be a proxy's.
    pub fn peer(&self) -> IpAddr {
        self.endpoints.client.ip()
    }

    /// The address that its requests count as coming from.
    pub fn source(&self) -> IpAddr {
        self.behind.as_ref().map_or(self.peer(), |behind| behind.client)
    }

    pub fn is_secure(&self) -> bool {
        self.endpoints.is_secure || self.behind.as_ref().is_some_and(|behind| behind.is_secure)
    }
}

pub struct Exchange<'a> {
    pub connection: &'a Connection,
    pub config: Arc<Compiled>,
    /// As its entry's [`Connection::source`].
    pub source: IpAddr,
    /// Behind any trusted proxies.
    pub client: IpAddr,
    /// `None` if it could not be parsed.
    pub request: Option<Arc<Request>>,
    /// Set if a route has a say in it.
    pub(crate) route: Option<Arc<CompiledSite>>,
    /// The lines that the route has made for its response.
    pub(crate) made: Option<Box<Fields>>,
    /// Set once its head has been sent, if the response has paused.
    pub resumed: Option<Box<Resumed>>,
    /// Its entry wants the connection closed after it.
    pub(crate) is_last: bool,
    pub(crate) started: Instant,
}

/// A response from this node, and how it came about.
pub struct Reply {
    pub response: Response,
    pub account: Account,
    /// Set if the body may end early, for another sender to go on.
    pub span: Option<Box<Span>>,
}

impl Reply {
    pub fn new(response: Response, status: CacheStatus, served: Served) -> Self {
        Self::of(response, Account::new(status, served))
    }

    #[inline]
    pub fn of(response: Response, mut account: Account) -> Self {
        if response.status() == StatusCode::PARTIAL_CONTENT {
            let part =
                response.head.stored_part().or_else(|| range::delivered(&response.head.fields()));
            account.part = part.map(|(part, len)| [part.start, part.end, len]);
        }
        Self { response, account, span: None }
    }
}

impl<'a> Exchange<'a> {
    pub fn new(connection: &'a Connection) -> Self {
        Self {
            connection,
            config: connection.node.config.load_full(),
            source: connection.source(),
            client: connection.source(),
            route: None,
            made: None,
            request: None,
            resumed: None,
            is_last: false,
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
        if !self.is_accounted_for() {
            self.node().metrics.served(account.served, account.reason, self.started.elapsed());
        }
        self.signature(account)
    }

    #[inline]
    pub fn signature<'s>(&'s self, account: &'s Account) -> Signature<'s> {
        let edits = self
            .route
            .as_ref()
            .map(|route| Edits { rules: &route.treatment.response, made: self.made.as_deref() });
        Signature { node: &self.node().name, status: &account.status, edits }
    }

    /// The route that it has taken, or else its site.
    pub(crate) fn site(&self) -> Option<&Arc<CompiledSite>> {
        self.route.as_ref().or_else(|| self.config.site_for(self.request()?.host()))
    }

    /// `bytes` are those of the body.
    pub fn log(&self, account: &Account, status: StatusCode, bytes: u64) {
        self.record(account, &self.node().name, status, Some(bytes));
    }

    /// Counts and logs a request that `target` answers. The size is what that has promised.
    pub fn handed_off(&self, target: &str, status: u16, size: Option<u64>, span: Option<&Span>) {
        let status = StatusCode::from_u16(status).unwrap_or_default();
        let span = span.filter(|_| status == StatusCode::PARTIAL_CONTENT);
        let part = span.map(|span| [span.range.start, span.range.end, span.len]);
        let account = Account { part, ..Account::new(CacheStatus::default(), Served::Handoff) };
        if !self.is_accounted_for() {
            self.begin_reply(&account);
            self.record(&account, target, status, size);
        }
    }

    fn record(&self, account: &Account, served_by: &str, status: StatusCode, bytes: Option<u64>) {
        if self.is_accounted_for() {
            return self.add_sent(bytes.unwrap_or(0));
        }
        let entry = Entry {
            client: self.client,
            request: self.request(),
            status,
            bytes,
            account,
            served_by,
            started: self.started,
        };
        self.node().access_log.record(&self.config.log, &entry);
    }
}
