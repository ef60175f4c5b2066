//! The cache: what may be stored (`rules`), and where it is kept (`memory`).

mod memory;
mod rules;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{self, HeaderValue};
use http::{HeaderMap, StatusCode};
use offramp_policy::{Facts, Holdings, ObjectId};
use parking_lot::Mutex;

use crate::http::{Body, Request, Response};
use memory::Memory;
use rules::{Freshness, Selector};

/// The URL that an object is stored under.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(String);

impl Key {
    pub fn of(request: &Request) -> Self {
        Self(format!("http://{}{}", request.authority, request.target))
    }

    pub fn id(&self) -> ObjectId {
        ObjectId::of(self.0.as_bytes())
    }
}

struct Stored {
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
    selector: Selector,
    freshness: Freshness,
}

pub struct Cache {
    memory: Mutex<Memory>,
    /// Bytes that fills under way may still take. They are held beside the stored ones.
    fill_budget: AtomicU64,
}

impl Cache {
    pub fn new(capacity: u64, holdings: Arc<Mutex<Holdings>>) -> Self {
        Self {
            memory: Mutex::new(Memory::new(capacity, holdings)),
            fill_budget: AtomicU64::new(capacity / 2),
        }
    }

    /// A fresh response to `request`, if one is stored.
    pub fn lookup(&self, key: &Key, request: &Request) -> Option<Response> {
        let now = SystemTime::now();
        let stored = self.memory.lock().find(key, &request.headers, now)?;
        let mut response = Response::new(Body::Full(stored.body.clone()));
        *response.status_mut() = stored.status;
        *response.headers_mut() = stored.headers.clone();
        response.headers_mut().insert(header::AGE, stored.freshness.age(now).into());
        Some(response)
    }

    /// Passes `response` on, and stores it once all of it has gone by. Returns whether it will.
    pub fn fill(self: &Arc<Self>, key: &Key, request: &Request, response: &mut Response) -> bool {
        let Some(freshness) = rules::freshness(request, response, SystemTime::now()) else {
            return false;
        };
        // Copies, so that a stored field does not keep a whole read buffer alive.
        let copy = |value: &HeaderValue| {
            HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
        };
        let stored = Stored {
            status: response.status(),
            headers: response
                .headers()
                .iter()
                .map(|(name, value)| (name.clone(), copy(value)))
                .collect(),
            body: Bytes::new(),
            selector: Selector::new(response.headers(), &request.headers),
            freshness,
        };
        let len = response.body().len();
        let mut fill = Fill {
            cache: self.clone(),
            entry: Some((key.clone(), stored)),
            body: Vec::new(),
            reserved: 0,
        };
        if !fill.reserve(len.unwrap_or(0)) {
            return false;
        }
        if let Body::Full(body) = response.body() {
            fill.body.extend_from_slice(body);
            fill.store();
            return true;
        }
        let body = std::mem::replace(response.body_mut(), Body::EMPTY);
        let chunks = stream::unfold((body, fill), move |(mut body, mut fill)| async move {
            let chunk = body.next().await;
            match &chunk {
                Some(Ok(data)) => fill.push(data),
                Some(Err(_)) => fill.entry = None,
                None => {}
            }
            // Before the last bytes go out, so that the client's next request is a hit.
            if len.map_or(chunk.is_none(), |len| len == fill.body.len() as u64) {
                fill.store();
            }
            Some((chunk?, (body, fill)))
        });
        *response.body_mut() = Body::Stream { len, chunks: chunks.boxed() };
        true
    }

    pub fn invalidate(&self, key: &Key) {
        self.memory.lock().remove(key);
    }

    /// Drops what has expired, so that peers stop asking for it.
    pub fn sweep(&self) {
        self.memory.lock().sweep(SystemTime::now());
    }

    /// The number of objects, and the bytes that they take.
    pub fn usage(&self) -> (usize, u64) {
        self.memory.lock().usage()
    }
}

/// What the policy learns from a response.
pub fn facts(request: &Request, response: &Response) -> Facts {
    let now = SystemTime::now();
    let field = |name: header::HeaderName| {
        response.headers().get(name).map_or(&[][..], HeaderValue::as_bytes)
    };
    // Each variant has its own ETag, and asking for them in turn is no change.
    let etag =
        if response.headers().contains_key(header::VARY) { &[] } else { field(header::ETAG) };
    Facts {
        size: response.body().len(),
        version: ObjectId::of(&[etag, field(header::LAST_MODIFIED)].concat()).0,
        fresh_for: rules::freshness(request, response, now).map(|freshness| freshness.left(now)),
    }
}

struct Fill {
    cache: Arc<Cache>,
    /// `None` once it is stored or given up.
    entry: Option<(Key, Stored)>,
    body: Vec<u8>,
    reserved: u64,
}

impl Fill {
    fn reserve(&mut self, total: u64) -> bool {
        let more = total.saturating_sub(self.reserved);
        let taken =
            self.cache
                .fill_budget
                .try_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(more));
        if taken.is_ok() {
            self.reserved += more;
            self.body.reserve(total as usize - self.body.len());
        }
        taken.is_ok()
    }

    fn push(&mut self, data: &[u8]) {
        if self.entry.is_some() && self.reserve((self.body.len() + data.len()) as u64) {
            self.body.extend_from_slice(data);
        } else {
            (self.entry, self.body) = (None, Vec::new());
        }
    }

    fn store(&mut self) {
        if let Some((key, mut stored)) = self.entry.take() {
            stored.body = std::mem::take(&mut self.body).into_boxed_slice().into();
            stored.headers.insert(header::CONTENT_LENGTH, stored.body.len().into());
            self.cache.memory.lock().insert(key, stored);
        }
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.cache.fill_budget.fetch_add(self.reserved, Ordering::Relaxed);
    }
}
