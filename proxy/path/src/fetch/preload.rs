//! Stores an object that no client has asked for yet.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use offramp_cache::{Lookup, Query, Source};
use offramp_http::{CacheOutcome, Rejection};
use offramp_transport::{Body, Endpoints, Piece, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::fetch::{Upstream, View};
use crate::node::Node;
use crate::request::{Connection, Exchange};

/// Holds what passes it to a rate, and counts that.
pub struct Meter {
    /// In bytes a second.
    rate: u64,
    /// When the bytes so far will have been paid for.
    due: Mutex<Instant>,
    pub fetched: AtomicU64,
}

/// What has come of one URL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    WasThere,
    Stored,
}

impl Meter {
    pub fn new(rate: u64) -> Arc<Self> {
        Arc::new(Self { rate, due: Instant::now().into(), fetched: AtomicU64::new(0) })
    }

    async fn pass(self: Arc<Self>, piece: Piece) -> std::io::Result<Piece> {
        /// Timers are late, and so much may be made up for.
        const SLACK: Duration = Duration::from_millis(10);
        let due = {
            let mut due = self.due.lock();
            *due = (*due).max(Instant::now() - SLACK)
                + Duration::from_secs_f64(piece.length() as f64 / self.rate as f64);
            *due
        };
        sleep_until(due).await;
        self.fetched.fetch_add(piece.length(), Relaxed);
        Ok(piece)
    }

    pub(super) fn slow(self: Arc<Self>, response: Response) -> Response {
        let len = response.body.length();
        let pieces = response.body.and_then(move |piece| self.clone().pass(piece)).boxed();
        Response { body: Body::Stream { len, pieces }, ..response }
    }
}

/// Fetches what is missing of it, from where a miss would be. The error says why it is not all here afterwards.
pub async fn preload(
    node: &Arc<Node>,
    query: &Query,
    meter: &Arc<Meter>,
) -> Result<Outcome, String> {
    let is_there = |found: &Lookup| match found {
        Lookup::Hit(_, refresh) => refresh.is_none(),
        Lookup::Sliced(outline, refresh) => refresh.is_none() && outline.has_all(&query.request),
        Lookup::Miss(_) => false,
    };
    let found = node.cache.lookup(query).await;
    if is_there(&found) {
        return Ok(Outcome::WasThere);
    }
    let own = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let endpoints = Endpoints { client: own, service: own, is_secure: query.request.is_secure };
    let view = View::of(node, &node.config.load_full(), query, own.ip()).locate(None).await;
    let sources = node.consult(|policy| policy.run_sources(&view.rules, &view.miss(None)));
    let connection = Connection::new(node.clone(), endpoints);
    let mut upstream = Upstream::new(&Exchange::on_behalf(&connection), query, sources);
    (upstream.routes_runs, upstream.meter) = (true, Some(meter.clone()));
    let source: Arc<dyn Source> = Arc::new(upstream);
    let miss = match found {
        Lookup::Miss(miss) => Ok(miss),
        Lookup::Hit(_, Some(miss)) | Lookup::Sliced(_, Some(miss)) => Ok(*miss),
        Lookup::Sliced(outline, None) => Err(outline),
        Lookup::Hit(_, None) => return Ok(Outcome::WasThere),
    };
    let mut body = match miss {
        Err(outline) => {
            let answer = outline.answer(query, Some(source)).await;
            answer.map_err(|_| "its slices cannot be fetched")?.body
        }
        Ok(miss) => {
            let fetched = node.cache.fetch(query, miss, &source).await;
            let (response, status) = fetched.map_err(|error| Rejection::from(error).1)?;
            if !response.status().is_success() {
                return Err(format!("the origin answered {}", response.status()));
            }
            let is_shared = matches!(status.outcome, CacheOutcome::Fresh | CacheOutcome::Collapsed);
            if !(status.stored || is_shared) {
                return Err("its response may not be stored, or there is no room for it".into());
            }
            response.body
        }
    };
    while body.try_next().await.map_err(|_| "its body was cut")?.is_some() {
        tokio::task::coop::consume_budget().await;
    }
    match node.cache.lookup(query).await {
        found if is_there(&found) => Ok(Outcome::Stored),
        Lookup::Miss(miss) if !miss.is_first_sight() => {
            Err("it is stale as soon as it is stored".into())
        }
        _ => Err("there is no room for all of it".into()),
    }
}
