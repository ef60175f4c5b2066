//! The objects that logs name: their keys, whether they may be stored, and where in them each request reads.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use lru::LruCache;
use offramp_policy::{ObjectId, Subject};

use super::record::Logged;
use super::span::Span;
use super::{Access, MUCH, SECOND};
use crate::report::{bytes, percent};
use crate::text;

/// A client that has not asked for an object for this long starts it anew.
const PAUSE: i64 = 3600 * SECOND;
/// A logged size may count the response's head, which is no longer than this.
const MAX_HEAD: u64 = 64 << 10;
/// How many pairs of a client and an object are followed.
const READERS: NonZeroUsize = NonZeroUsize::new(1 << 20).unwrap();

/// How URLs become objects.
#[derive(Clone, Copy)]
pub struct Keys<'a> {
    /// What a cache makes of a URL that has a query or a fragment.
    pub key: &'a dyn Fn(&str) -> String,
    /// Whether an object may be stored though its key has a query.
    pub stores_queries: bool,
}

impl Default for Keys<'_> {
    fn default() -> Self {
        Self { key: &|url| url.to_owned(), stores_queries: false }
    }
}

struct Object {
    url: Box<str>,
    domain: ObjectId,
    is_storable: bool,
    has_query: bool,
    is_new: bool,
    /// As a line has stated it, or else as far as any request has reached.
    len: u64,
    is_len_stated: bool,
}

/// Some of the requests: how many, their bytes, and the first one's object.
#[derive(Clone, Copy, Default)]
struct Tally {
    requests: u64,
    bytes: u64,
    example: u32,
}

impl Tally {
    fn add(&mut self, logged: &Logged) {
        if self.requests == 0 {
            self.example = logged.request.object;
        }
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(logged.request.bytes);
    }
}

pub struct Catalogue<'a> {
    keys: Keys<'a>,
    numbers: HashMap<ObjectId, u32>,
    objects: Vec<Object>,
    /// By client and object: where its last range ended, and when.
    readers: LruCache<(u64, u32), (u64, i64)>,
    name: Vec<u8>,
    all: Tally,
    /// Those that their query keeps from being hits.
    queried: Tally,
    with_assumed_offset: Tally,
    with_assumed_len: Tally,
}

impl<'a> Catalogue<'a> {
    pub fn new(keys: Keys<'a>) -> Self {
        Self {
            keys,
            numbers: HashMap::new(),
            objects: Vec::new(),
            readers: LruCache::sparse(READERS),
            name: Vec::new(),
            all: Tally::default(),
            queried: Tally::default(),
            with_assumed_offset: Tally::default(),
            with_assumed_len: Tally::default(),
        }
    }

    pub fn url(&self, object: u32) -> &str {
        &self.objects[object as usize].url
    }

    /// Its subject, its number, and whether it may be stored. Logs do not tell that, so it is the rule of
    /// Wang, Douglis and Rabinovich.
    pub fn object(
        &mut self,
        host: Option<&[u8]>,
        url: &[u8],
        query: Option<&[u8]>,
    ) -> (Subject, u32, bool) {
        let stores_queries = self.keys.stores_queries;
        let name = &mut self.name;
        name.clear();
        let target = write_site(name, host, url);
        let site_len = name.len();
        if target.is_ascii() {
            name.extend_from_slice(target);
        } else {
            name.extend_from_slice(text::decode(target).as_bytes());
        }
        if let Some(query) = query.filter(|_| !target.contains(&b'?')) {
            name.push(b'?');
            let query = query.strip_prefix(b"?").unwrap_or(query);
            name.extend_from_slice(text::decode(query).as_bytes());
        }
        if memchr::memchr2(b'?', b'#', &name[site_len..]).is_some() {
            let key = (self.keys.key)(&String::from_utf8_lossy(&name[site_len..]));
            name.truncate(site_len);
            name.extend_from_slice(key.as_bytes());
        }
        let id = ObjectId::of(name);
        let object = *self.numbers.entry(id).or_insert_with(|| {
            let (site, target) = name.split_at(site_len);
            let domain = site.split(|byte| *byte == b'/').nth(2).unwrap_or_default();
            let path = target.split(|byte| *byte == b'?').next().unwrap_or_default();
            let is_script = memchr::memmem::find(path, b"cgi").is_some();
            let has_query = path.len() < target.len();
            self.objects.push(Object {
                url: String::from_utf8_lossy(name).into(),
                domain: ObjectId::of(domain),
                is_storable: !is_script && (stores_queries || !has_query),
                has_query: has_query && !is_script,
                is_new: true,
                len: 0,
                is_len_stated: false,
            });
            self.objects.len() as u32 - 1
        });
        let Object { domain, is_storable, .. } = self.objects[object as usize];
        (Subject { object: id, domain }, object, is_storable)
    }

    /// Fills in what the line does not tell. Requests must come in time order.
    pub fn place(&mut self, logged: Logged) -> Access {
        let Logged { request, span } = logged;
        let object = &mut self.objects[request.object as usize];
        self.all.add(&logged);
        if object.has_query && (std::mem::take(&mut object.is_new) || !object.is_storable) {
            self.queried.add(&logged);
        }
        if let Span::Whole { len: Some(len) } | Span::Sent { len: Some(len), .. } = span {
            (object.len, object.is_len_stated) = (len, true);
        }
        // It has changed since.
        object.is_len_stated &= request.bytes <= object.len.saturating_add(MAX_HEAD);
        let (offset, end) = match span {
            Span::Whole { .. } => (0, None),
            Span::Sent { offset, end, .. } => (offset, Some(end)),
            Span::Asked { offset, end } => (offset, end),
            Span::Last(count) if object.is_len_stated => (object.len.saturating_sub(count), None),
            Span::Last(_) | Span::Unknown => {
                self.with_assumed_offset.add(&logged);
                let reader = (request.client, request.object);
                let goes_on = |(offset, time): &&(u64, i64)| {
                    request.time.saturating_sub(*time) < PAUSE
                        && (!object.is_len_stated || *offset < object.len)
                };
                let offset = self.readers.peek(&reader).filter(goes_on).map_or(0, |last| last.0);
                let end = offset.saturating_add(request.bytes);
                self.readers.put(reader, (end, request.time));
                (offset, Some(end))
            }
        };
        let is_range = !matches!(span, Span::Whole { .. });
        let reached = match span {
            Span::Sent { end, .. } => end,
            // A size may count the head too, so a stated length is the better one.
            _ if object.is_len_stated && offset < object.len => 0,
            _ => offset.saturating_add(request.bytes).min(end.unwrap_or(u64::MAX)),
        };
        object.len = object.len.max(reached);
        if is_range && !object.is_len_stated {
            self.with_assumed_len.add(&logged);
        }
        // A short 200 may be a client that left, but as well a compressed copy or a new version.
        let len = if is_range || object.is_len_stated { object.len } else { request.bytes };
        Access { request, offset, end, len, is_range }
    }

    pub fn notices(&self) -> Vec<String> {
        let mut notices = Vec::new();
        let share = self.queried.bytes as f64 / self.all.bytes.max(1) as f64;
        if share >= MUCH {
            let (share, example) = (percent(share), self.url(self.queried.example));
            notices.push(match self.keys.stores_queries {
                true => format!(
                    "{share} of the bytes are the first request for a URL with a query, such as {example:?}; \
                     if a parameter does not change the object, name it in --ignore-params"
                ),
                false => format!(
                    "{share} of the bytes were taken as unstorable because their URLs have a query, such as {example:?}; \
                     give the site's --query or --ignore-params"
                ),
            });
        }
        let mut assume = |tally: Tally, lacking: &str, assumed: &str| {
            notices.extend((tally.requests > 0).then(|| format!(
                "the log has no {lacking} for {} of its 206 responses ({}), so it was assumed that {assumed}; log Content-Range to be sure",
                tally.requests,
                bytes(tally.bytes)
            )));
        };
        let in_order = "each client reads an object in order, from its start";
        assume(self.with_assumed_offset, "offset", in_order);
        let furthest = "it ends at the furthest byte that has been read";
        assume(self.with_assumed_len, "length of the object", furthest);
        notices
    }
}

/// Writes the scheme and the host as a cache would key them, and returns the rest of the URL.
fn write_site<'u>(name: &mut Vec<u8>, host: Option<&[u8]>, url: &'u [u8]) -> &'u [u8] {
    let scheme_len = url.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let (scheme, host, target) = match (url[scheme_len..].strip_prefix(b"://"), host) {
        (Some(rest), _) => {
            let (host, target) =
                rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len()));
            (&url[..scheme_len], host, target)
        }
        (None, Some(host)) => (&b"http"[..], host, url),
        (None, None) => return url,
    };
    let usual_port: &[u8] = if scheme.eq_ignore_ascii_case(b"https") { b":443" } else { b":80" };
    for part in [scheme, b"://", host.strip_suffix(usual_port).unwrap_or(host)] {
        name.extend_from_slice(part);
    }
    name.make_ascii_lowercase();
    // Akamai leaves it out.
    if !target.starts_with(b"/") {
        name.push(b'/');
    }
    target
}
