//! A request as the cache sees it, and what it allows.

use std::ops::Range;
use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_config::CompiledSite;
use offramp_config::route::is_lasting;
use offramp_http::{Fields, Name, Names, Request};
use offramp_policy::{Facts, ObjectId, Subject};
use offramp_transport::Response;

use super::lock::LockKey;
use super::rules::{
    Directives, Freshness, Selector, Span, Timing, conditional, is_credential, may_store, range,
};
use super::{Key, now, timing_since};

/// Only the origin can judge these conditions (RFC 9111, 4.3.2), and with an override it may answer
/// another method than GET.
const FOR_THE_ORIGIN: Names =
    Names::of(&[Name::IfMatch, Name::IfUnmodifiedSince, Name::MethodOverride]);

/// A GET or HEAD with no body.
#[derive(Clone)]
pub struct Query {
    pub key: Key,
    pub request: Arc<Request>,
    pub site: Arc<CompiledSite>,
    pub(super) asked: Directives,
    /// The cache neither answers it nor stores its response.
    pub bypass: bool,
    /// How many other nodes wait for it. Only equals share a fetch, so no two wait for each other.
    pub depth: usize,
    /// Set if the object is believed to be sliced: the bytes to ask for first.
    pub first_slices: Option<Range<u64>>,
    /// Set for the rest of a response: an outline of this version serves it however stale, and no other does.
    pub(super) version: Option<u64>,
    /// For such a rest: the offset at which the response began.
    pub begun_at: Option<u64>,
}

impl Query {
    pub fn new(request: Arc<Request>, site: Arc<CompiledSite>) -> Self {
        let fields = &request.fields;
        let mut asked = Directives::of_request(fields);
        if site.ignore_reloads {
            asked = Directives { no_cache: false, max_age: None, min_fresh: None, ..asked };
        }
        let has_bypassing_cookie = || {
            let cookies =
                fields.all(Name::Cookie).flat_map(|line| line.split(|&byte| byte == b';'));
            let mut names = cookies.filter_map(|cookie| cookie.split(|&byte| byte == b'=').next());
            names.any(|name| site.bypassing_cookies.matches(name.trim_ascii()))
        };
        let bypass = site.treatment.bypass
            || site.bypassed_paths.matches(request.path())
            || (!site.bypassing_cookies.is_empty() && has_bypassing_cookie())
            || fields.has_any(FOR_THE_ORIGIN)
            || range::is_signed(&request);
        Self {
            key: Key::of(&site, &request),
            request,
            site,
            asked,
            bypass,
            depth: 0,
            first_slices: None,
            version: None,
            begun_at: None,
        }
    }

    /// A plain GET of these bytes, for a response that has been begun.
    pub fn for_range(&self, bytes: Range<u64>) -> Self {
        const SETTLED: Names =
            conditional::CONDITIONS.with(Name::IfRange).with(Name::CacheControl).with(Name::Pragma);
        let request = self.request.changed(|request| {
            request.method = Method::GET;
            request.fields.remove_any(SETTLED);
            range::ask_for(&mut request.fields, bytes);
        });
        let asked = Directives { no_store: self.asked.no_store, ..Directives::default() };
        Self { request: Arc::new(request), asked, first_slices: None, ..self.clone() }
    }

    /// The same, for a response that another sender has begun with this version.
    pub fn for_rest(&self, bytes: Range<u64>, version: u64, begun_at: Option<u64>) -> Self {
        Self { version: Some(version), begun_at, ..self.for_range(bytes) }
    }

    /// The bytes that it asks for, of an object of this length, as far as that can be told without its head.
    pub fn ranges(&self, len: u64) -> range::Ranges {
        range::requested(&self.request.fields, len).unwrap_or_else(|| smallvec::smallvec![0..len])
    }

    /// The first of those in an object of any length: its start, and its end unless it runs to the
    /// object's. `None` if it is counted from the object's end.
    pub fn first_range(&self) -> Option<(u64, Option<u64>)> {
        let fields = &self.request.fields;
        if fields.has(Name::Range) { range::first_requested(fields) } else { Some((0, None)) }
    }

    /// What a response has of its object, if other ranges of that could be had and joined to it.
    pub fn span(&self, response: &Response) -> Option<Span> {
        let fields = response.head.fields();
        let takes_ranges = response.status() == StatusCode::PARTIAL_CONTENT
            || fields.has_token(Name::AcceptRanges, "bytes");
        Span::of(response.status(), &fields).filter(|_| takes_ranges && !self.request.is_head())
    }

    pub fn subject(&self) -> Subject {
        Subject { object: self.key.id(), domain: ObjectId::of(self.request.host().as_bytes()) }
    }

    /// Its response will not be stored.
    pub fn forbid_storing(&mut self) {
        self.asked.no_store = true;
    }

    pub(super) fn lock_key(&self, variant: &Selector) -> LockKey {
        (self.key.clone(), variant.clone(), self.depth)
    }

    pub fn only_if_cached(&self) -> bool {
        self.asked.only_if_cached
    }

    /// Whether a copy in any cache could answer it without asking the origin.
    pub fn takes_copies(&self) -> bool {
        !self.bypass && !self.asked.no_cache && self.asked.max_age != Some(0)
    }

    pub(super) fn is_authorized(&self) -> bool {
        self.request.fields.has(Name::Authorization)
    }

    /// Whether the origin can tell from it who asks.
    pub(super) fn has_credentials(&self) -> bool {
        let reaches_origin = |name: &[u8]| !self.site.treatment.request.drops(name);
        let mut credentials = self.request.fields.iter().filter(|field| is_credential(*field));
        credentials.any(|field| reaches_origin(field.spelling))
    }

    /// Whether its response, if the origin allows, is the whole object for anyone.
    pub fn is_for_everyone(&self) -> bool {
        self.request.method == Method::GET
            && !self.bypass
            && !self.asked.no_store
            && !self.is_authorized()
    }

    /// Whether nothing in such a response forbids that.
    pub(super) fn may_store(&self, status: StatusCode, fields: &Fields) -> bool {
        let mut directives = Directives::of_response(fields);
        directives.no_store &= self.site.treatment.ttl.is_none() || !is_lasting(status);
        may_store(status, fields, &directives, self.is_authorized())
    }

    /// The freshness of a response with this status and these fields, if it may be stored.
    pub(super) fn storable(
        &self,
        status: StatusCode,
        fields: &Fields,
        timing: Timing,
    ) -> Option<Freshness> {
        let is_allowed = !self.bypass && !self.asked.no_store && self.may_store(status, fields);
        is_allowed
            .then(|| Freshness::of(status, fields, timing, &self.site, || self.has_credentials()))?
    }

    pub(super) fn selector(&self, response: &Fields) -> Selector {
        Selector::new(response, &self.request.fields, &self.site.treatment.key)
    }

    /// What the policy learns from a response.
    pub fn facts(&self, response: &Response) -> Facts {
        let (fields, now) = (&response.head.fields(), now());
        let field = |name: Name| fields.get(name).unwrap_or_default();
        // Each variant has its own ETag, and asking for them in turn is no change.
        let has_variants = fields.has(Name::Vary) || !self.site.treatment.key.is_empty();
        let etag = if has_variants { &[] } else { field(Name::Etag) };
        let stands_for_ok = matches!(response.status().as_u16(), 206 | 304);
        let status = if stands_for_ok { StatusCode::OK } else { response.status() };
        let freshness = self.storable(status, fields, timing_since(now));
        Facts {
            size: response.body.length(),
            version: ObjectId::of(&[etag, field(Name::LastModified)].concat()).0,
            fresh_for: freshness.map(|freshness| freshness.counts_for(now)),
        }
    }
}
