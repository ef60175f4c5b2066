//! What a node says of its own part in a response: `Cache-Status` (RFC 9211) and `Via`.

use http::StatusCode;
use offramp_config::route::FieldRules;
use smallvec::SmallVec;

use crate::Fields;

/// Room on the stack for one field's value.
pub(crate) type Value = SmallVec<[u8; 128]>;

/// Where the cache has got a response from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CacheOutcome {
    /// From the request's own fetch.
    #[default]
    Fetched,
    Fresh,
    Stale,
    /// From a stored copy, which the origin or a peer has just confirmed.
    Revalidated,
    /// From another request's fetch.
    Collapsed,
}

/// This node's member of `Cache-Status`.
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheStatus {
    pub outcome: CacheOutcome,
    pub hit: bool,
    /// Why the request went on towards the origin.
    pub forward: Option<&'static str>,
    /// What came back from there, if the client gets something else.
    pub forward_status: Option<StatusCode>,
    /// Given only for a stale response, so it is never above 0.
    pub ttl: Option<i64>,
    pub stored: bool,
    pub detail: Option<&'static str>,
}

impl CacheStatus {
    pub fn hit() -> Self {
        Self { outcome: CacheOutcome::Fresh, hit: true, ..Self::default() }
    }

    pub fn collapsed(why: &'static str) -> Self {
        Self { outcome: CacheOutcome::Collapsed, ..Self::forwarded(why) }
    }

    pub fn forwarded(why: &'static str) -> Self {
        Self { forward: Some(why), ..Self::default() }
    }
}

/// It follows the members of any caches nearer the origin.
#[derive(Clone, Copy)]
pub struct Signature<'a> {
    pub node: &'a str,
    pub status: &'a CacheStatus,
    pub edits: Option<Edits<'a>>,
}

/// What a route does to a response's fields, as they are written.
#[derive(Clone, Copy)]
pub struct Edits<'a> {
    pub rules: &'a FieldRules,
    /// The lines that are made for this one request.
    pub made: Option<&'a Fields>,
}

impl Signature<'_> {
    pub(crate) fn write_cache_status(self, member: &mut Value) {
        let Self { node, status, .. } = self;
        let mut add = |parts: &[&str]| {
            parts.iter().for_each(|part| member.extend_from_slice(part.as_bytes()))
        };
        // A token must start with a letter (RFC 8941, 3.3.4).
        if node.starts_with(|first: char| first.is_ascii_alphabetic()) {
            add(&[node]);
        } else {
            add(&["\"", node, "\""]);
        }
        if status.hit {
            add(&["; hit"]);
        }
        if let Some(why) = status.forward {
            add(&["; fwd=", why]);
        }
        if let Some(status) = status.forward_status {
            add(&["; fwd-status=", status.as_str()]);
        }
        if let Some(ttl) = status.ttl {
            add(&["; ttl=", itoa::Buffer::new().format(ttl)]);
        }
        if status.stored {
            add(&["; stored"]);
        }
        if status.outcome == CacheOutcome::Collapsed {
            add(&["; collapsed"]);
        }
        if let Some(detail) = status.detail {
            add(&["; detail=", detail]);
        }
    }
}
