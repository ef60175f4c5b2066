//! `/api/v1/preload`: a list of URLs that the node fetches in the background, one list at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use offramp_cache::Query;
use offramp_config::parse_rate;
use offramp_http::{Fields, Name, Request};
use offramp_path::Node;
use offramp_path::preload::{Meter, Outcome, preload};
use offramp_path::routes::Routed;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::AbortHandle;
use tracing::info;

use super::{Reply, Shared, parse, refusal, refuse, target};

const DEFAULT_RATE: &str = "100Mbit";
/// So that a list of small objects is not held to one round trip each.
const AT_ONCE: usize = 4;
const LISTED_FAILURES: usize = 100;

#[derive(Default)]
pub struct Preloads(Mutex<Option<Job>>);

struct Job {
    task: AbortHandle,
    meter: Arc<Meter>,
    progress: Arc<Mutex<Progress>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    urls: Vec<String>,
    rate: Option<String>,
    /// Each as `Name: value`.
    #[serde(default)]
    headers: Vec<String>,
}

/// Of the last list. Its fields are public as JSON.
#[derive(Clone, Default, Serialize)]
pub struct Progress {
    running: bool,
    urls: usize,
    stored: usize,
    already_there: usize,
    failed: usize,
    fetched_bytes: u64,
    /// The first few.
    failures: Vec<Failure>,
}

#[derive(Clone, Serialize)]
struct Failure {
    url: String,
    error: String,
}

impl Job {
    fn progress(&self) -> Progress {
        let running = !self.task.is_finished();
        let mut progress = self.progress.lock().clone();
        progress.running &= running;
        Progress { fetched_bytes: self.meter.fetched.load(Relaxed), ..progress }
    }
}

pub async fn read(State(node): Shared) -> Json<Progress> {
    Json(node.preloads.0.lock().as_ref().map(Job::progress).unwrap_or_default())
}

/// What has been stored stays.
pub async fn cancel(State(node): Shared) -> Json<Progress> {
    if let Some(job) = &*node.preloads.0.lock() {
        job.task.abort();
        job.progress.lock().running = false;
    }
    read(State(node)).await
}

pub async fn start(State(node): Shared, body: Bytes) -> Reply<Progress> {
    let Order { mut urls, rate, headers } = parse(&body)?;
    // An agent with no site of its own stores what its borders preload through it.
    if node.config.load().sites.is_empty() {
        urls.clear();
    }
    let meter = Meter::new(parse_rate(rate.as_deref().unwrap_or(DEFAULT_RATE)).map_err(refuse)?);
    let fields = fields_of(&headers).ok_or_else(|| {
        refuse("each header must be `Name: value`, and none may be Host or Range".into())
    })?;
    let query = |url: String| {
        let (request, Routed { site, .. }) = target(&node, &url)?;
        if site.gate.answer().is_some() || site.origins.is_empty() {
            return Err(format!("{url:?} has no origin: its route answers it"));
        }
        let add =
            |request: &mut Request| fields.iter().for_each(|field| request.fields.push(field));
        Ok((url, Query::new(request.changed(add).into(), site)))
    };
    let queries: Vec<_> =
        urls.into_iter().map(query).collect::<Result<_, String>>().map_err(refuse)?;
    let mut job = node.preloads.0.lock();
    if job.as_ref().is_some_and(|job| job.progress().running) {
        let why = "a preload is running; wait for it, or cancel it";
        return Err(refusal(StatusCode::CONFLICT, why));
    }
    let progress = Progress { running: true, urls: queries.len(), ..Progress::default() };
    let progress = Arc::new(Mutex::new(progress));
    let work = run(node.node.clone(), queries, meter.clone(), progress.clone());
    let task = node.workers.next().spawn(work).abort_handle();
    Ok(Json(job.insert(Job { task, meter, progress }).progress()))
}

fn fields_of(lines: &[String]) -> Option<Fields> {
    let pairs =
        lines.iter().map(|line| line.split_once(':').map(|(name, value)| (name, value.trim())));
    let fields = Fields::from_pairs(pairs.collect::<Option<Vec<_>>>()?)?;
    (!fields.has(Name::Host) && !fields.has(Name::Range)).then_some(fields)
}

async fn run(
    node: Arc<Node>,
    queries: Vec<(String, Query)>,
    meter: Arc<Meter>,
    progress: Arc<Mutex<Progress>>,
) {
    let (node, meter, progress) = (&node, &meter, &progress);
    let load = |(url, query): (String, Query)| async move {
        let outcome = preload(node, &query, meter).await;
        let mut progress = progress.lock();
        match outcome {
            Ok(Outcome::Stored) => progress.stored += 1,
            Ok(Outcome::WasThere) => progress.already_there += 1,
            Err(error) => {
                progress.failed += 1;
                if progress.failures.len() < LISTED_FAILURES {
                    progress.failures.push(Failure { url, error });
                }
            }
        }
    };
    stream::iter(queries).map(load).buffer_unordered(AT_ONCE).collect::<()>().await;
    let Progress { stored, already_there, failed, .. } = *progress.lock();
    info!(stored, already_there, failed, "a preload has ended");
}
