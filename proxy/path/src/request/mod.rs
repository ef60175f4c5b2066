//! One request's passage through a node: who asks, which route it takes, and how it is recorded.

mod pace;
mod pages;
mod record;
pub mod resume;
pub mod routes;
mod routing;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use http::StatusCode;
use offramp_cache::{Span, range};
use offramp_config::{Compiled, CompiledSite};
use offramp_http::{CacheStatus, Edits, Fields, Rejection, Request, Signature};
use offramp_origin::Login;
use offramp_session::Cause;
use offramp_transport::{Endpoints, Response};
use parking_lot::Mutex;

use crate::node::Node;
pub use crate::node::metrics::Account;
use crate::node::metrics::Served;
use crate::request::pages::error_page;
use crate::request::record::Tally;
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
    /// Set if it has ended badly.
    cause: OnceLock<Cause>,
    /// Set at a target.
    entry: Option<Box<Entry>>,
}

struct Entry {
    name: String,
    is_lost: AtomicBool,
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
            cause: OnceLock::new(),
            entry: None,
        }
    }

    pub fn at_target(node: Arc<Node>, endpoints: Endpoints, entry: &str) -> Self {
        let entry = Entry { name: entry.into(), is_lost: AtomicBool::new(false) };
        Self { entry: Some(Box::new(entry)), ..Self::new(node, endpoints) }
    }

    pub fn note_entry_lost(&self) {
        self.entry.iter().for_each(|entry| entry.is_lost.store(true, Relaxed));
    }

    /// Counts it as ended badly. Its unfinished requests are recorded with the first such cause.
    pub fn count_drop(&self, cause: Cause) {
        self.node.count_drop(cause);
        let _ = self.cause.set(cause);
    }

    /// Why a request that it has left unfinished has failed.
    pub fn cause(&self) -> Cause {
        self.cause.get().copied().unwrap_or(Cause::ClientLeft)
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

/// One request. It is recorded when this is dropped.
pub struct Exchange<'a> {
    /// It is the same at the entry and at each target.
    id: u64,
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
    is_at_entry: bool,
    tally: Mutex<Tally>,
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
            id: record::next_id(),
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
            is_at_entry: true,
            tally: Mutex::default(),
        }
    }

    /// For a request that no client has sent to this node. It counts only if its response begins here.
    pub fn on_behalf(connection: &'a Connection) -> Self {
        let mut exchange = Self::new(connection);
        exchange.is_at_entry = false;
        exchange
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

    /// Notes that the response begins. Returns what names this node in its head.
    #[inline]
    pub fn begin_reply<'s>(&'s self, status: &'s CacheStatus) -> Signature<'s> {
        self.note_beginning();
        let edits = self
            .route
            .as_ref()
            .map(|route| Edits { rules: &route.treatment.response, made: self.made.as_deref() });
        Signature { node: &self.node().name, status, edits }
    }

    /// The route that it has taken, or else its site.
    pub(crate) fn site(&self) -> Option<&Arc<CompiledSite>> {
        self.route.as_ref().or_else(|| self.config.site_for(self.request()?.host()))
    }
}
