//! What a route keeps from clients, and where its origin has those files.

use percent_encoding::percent_decode_str;

use super::Route;
use crate::{OriginUrl, Site};

/// Why a route must not be got round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Guard {
    Signature,
    /// The node refuses its requests.
    Refusal,
    /// It limits its requests or keeps them out of the cache, and sends them where the site would.
    Restriction,
}

impl Route {
    pub(super) fn guard(&self) -> Option<Guard> {
        let is_as_site =
            self.origins.is_empty() && !self.changes_paths() && !self.is_answered_here();
        match self.status {
            _ if self.signed.is_some() => Some(Guard::Signature),
            Some(401 | 403 | 404 | 451) => Some(Guard::Refusal),
            _ => (is_as_site && (self.rate.is_some() || self.bypass)).then_some(Guard::Restriction),
        }
    }

    /// Whether it keeps files from some clients.
    pub fn withholds(&self) -> bool {
        matches!(self.guard(), Some(Guard::Signature | Guard::Refusal))
    }

    /// Whether it gives an origin's files to anybody, and has not been marked as meant to.
    pub(super) fn may_expose(&self) -> bool {
        self.signed.is_none() && !self.unsigned && !self.is_answered_here()
    }

    pub(super) fn changes_paths(&self) -> bool {
        !self.strip_prefix.is_empty() || !self.add_prefix.is_empty()
    }

    pub(super) fn patterns(&self) -> Vec<Vec<u8>> {
        self.paths.as_ref().map_or(vec![b"*".to_vec()], |paths| paths.0.patterns().to_vec())
    }

    /// The patterns of the paths that its origin gets.
    pub(super) fn origin_patterns(&self) -> Vec<Vec<u8>> {
        let [stripped, added] = [&self.strip_prefix[..], self.add_prefix.trim_end_matches('/')]
            .map(|prefix| Vec::from_iter(percent_decode_str(prefix)));
        let moved = |pattern: Vec<u8>| {
            let rest = pattern.strip_prefix(&stripped[..]).unwrap_or(&pattern);
            [&added, &b"/"[..], rest.strip_prefix(b"/").unwrap_or(rest)].concat()
        };
        let patterns = self.patterns();
        if self.changes_paths() { patterns.into_iter().map(moved).collect() } else { patterns }
    }

    fn servers<'a>(&'a self, site: &'a Site) -> &'a [OriginUrl] {
        if self.origins.is_empty() { &site.origins } else { &self.origins }
    }

    /// Whether one path can name the same file for this route and for `guard`. Many servers ignore `Host`,
    /// so it sets them apart only where `guard` has all of a host, as with a bucket of its own.
    pub(super) fn shares_files_with(&self, guard: &Self, site: &Site) -> bool {
        let host = |route: &Self| {
            let set = route.request_headers.set.iter().chain(&site.request_headers.set);
            let mut hosts = set.filter(|(name, _)| name.eq_ignore_ascii_case("host"));
            hosts.next().and_then(|(_, lines)| lines.0.first().filter(|it| it.is_fixed()).cloned())
        };
        let has_all = || guard.origin_patterns().iter().any(|it| it == b"*" || it == b"/*");
        let is_shared =
            |own: &OriginUrl| guard.servers(site).iter().any(|it| place(it) == place(own));
        self.servers(site).iter().any(is_shared) && (host(self) == host(guard) || !has_all())
    }
}

/// The same for the URLs that plainly name one server. Its usual two ports mostly have the same files.
fn place(url: &OriginUrl) -> (String, Option<u16>) {
    let host = url.authority().host().trim_end_matches('.').to_ascii_lowercase();
    let is_loopback = matches!(&*host, "127.0.0.1" | "[::1]");
    let port = url.authority().port_u16().filter(|port| !matches!(port, 80 | 443));
    (if is_loopback { "localhost".into() } else { host }, port)
}
