//! The name that a response is stored under, and the URL that a purge knows it by.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use offramp_config::url::{path_of, purged_form, with_upper_case_escapes};
use offramp_config::{CompiledSite, QueryString};
use offramp_http::Request;
use offramp_policy::ObjectId;

/// The URL that an object is stored under. A site may answer differently over TLS, so the scheme counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    url: Arc<str>,
    id: ObjectId,
}

impl Key {
    pub fn new(site: &CompiledSite, scheme: &str, authority: &str, target: &[u8]) -> Self {
        Self::as_spelled(site, scheme, authority, &with_upper_case_escapes(target))
    }

    /// Versions 1 and 2 of the disk's format have a request's escapes in their own letter case.
    /// `None` if that makes no difference.
    pub(crate) fn of_earlier_formats(site: &CompiledSite, request: &Request) -> Option<Self> {
        matches!(with_upper_case_escapes(&request.target), Cow::Owned(_))
            .then(|| Self::as_spelled(site, request.scheme(), &request.authority, &request.target))
    }

    fn as_spelled(site: &CompiledSite, scheme: &str, authority: &str, target: &[u8]) -> Self {
        let target = target.split(|&byte| byte == b'#').next().unwrap_or_default();
        // No target has a space, so a raw byte and its escape, which an origin may tell apart, stay apart.
        let target = &*Request::text_of(target, " ");
        let parts = changes_queries(site).then(|| target.split_once('?'));
        let Some((path, query)) = parts.flatten() else {
            return Self::of_url(&[scheme, "://", authority, target].concat());
        };
        fn name(parameter: &str) -> &str {
            parameter.split_once('=').map_or(parameter, |(name, _)| name)
        }
        let counts = |parameter: &&str| {
            site.query != QueryString::Ignore
                && !site.ignored_params.matches(name(parameter).as_bytes())
        };
        let mut parameters: Vec<&str> = query.split('&').filter(counts).collect();
        if site.query == QueryString::Sort {
            // By name alone: the order of one name's values may matter.
            parameters.sort_by_key(|parameter| name(parameter));
        }
        let mark = if parameters.is_empty() { "" } else { "?" };
        Self::of_url(&[scheme, "://", authority, path, mark, &parameters.join("&")].concat())
    }

    pub fn of(site: &CompiledSite, request: &Request) -> Self {
        Self::new(site, request.scheme(), &request.authority, &request.target)
    }

    /// What a purge of a URL must name: its normal form with either scheme. It names this spelling too, so
    /// that its copies go at once.
    pub fn purged_by(site: &CompiledSite, authority: &str, target: &[u8]) -> Vec<ObjectId> {
        let keys = Self::each_scheme(authority)
            .map(|(scheme, authority)| Self::new(site, scheme, authority, target));
        let mut all = Vec::from_iter(keys.iter().flat_map(|key| [key.normal_id(), key.id()]));
        all.dedup();
        all
    }

    /// The same for all URLs that start with this one.
    pub fn prefixes(site: &CompiledSite, authority: &str, mut target: &[u8]) -> [String; 2] {
        // The keys of such a site do not have the query as it is written, so all queries go.
        if changes_queries(site) {
            target = path_of(target);
        }
        Self::each_scheme(authority).map(|(scheme, authority)| {
            purged_form(&[scheme.as_bytes(), b"://", authority.as_bytes(), target].concat()).into()
        })
    }

    fn each_scheme(authority: &str) -> [(&'static str, &str); 2] {
        [("http", authority), ("https", authority.strip_suffix(":443").unwrap_or(authority))]
    }

    /// The same for all spellings of its URL. They are stored apart, because an origin may answer an
    /// odd one with an error or another page. A purge removes them all.
    pub fn normal_url(&self) -> Cow<'_, str> {
        match self.url.contains(' ') {
            true => purged_form(self.url.replace(' ', "").as_bytes()).into_owned().into(),
            false => purged_form(self.url.as_bytes()),
        }
    }

    pub fn normal_id(&self) -> ObjectId {
        ObjectId::of(self.normal_url().as_bytes())
    }

    pub fn of_url(url: &str) -> Self {
        Self { url: url.into(), id: ObjectId::of(url.as_bytes()) }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn id(&self) -> ObjectId {
        self.id
    }
}

fn changes_queries(site: &CompiledSite) -> bool {
    site.query != QueryString::Keep || !site.ignore_params.is_empty()
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_that_are_not_utf_8_have_keys_of_their_own() {
        let site = CompiledSite::new(Arc::default());
        let targets: [&[u8]; 4] = [b"/\xe9", b"/\xe8", b"/%E9", "/é".as_bytes()];
        let keys = targets.map(|target| Key::new(&site, "http", "h", target));
        assert_eq!(std::collections::HashSet::from(keys).len(), 4);
    }

    #[test]
    fn purge_names_every_spelling_and_escapes_in_either_case_share_a_key() {
        let site = CompiledSite::new(Arc::default());
        let key = |target: &[u8]| Key::new(&site, "https", "h", target);
        assert_eq!(key(b"/%c3%a9?%2f"), key(b"/%C3%A9?%2F"));
        let purged = Key::purged_by(&site, "h:443", b"/a%E9~");
        for target in [&b"/a\xe9~"[..], b"/%61%e9%7E"] {
            assert!(purged.contains(&key(target).normal_id()));
            assert!(key(target).normal_url().starts_with(&Key::prefixes(&site, "h", b"/a\xe9")[1]));
        }
    }

    #[test]
    fn site_shapes_the_key() {
        let url = |query: QueryString, ignored: &[&str], target: &str| {
            let ignore_params = ignored.iter().map(|name| name.to_string()).collect();
            let site = offramp_config::Site { query, ignore_params, ..Default::default() };
            let site = CompiledSite::new(site.into());
            Key::new(&site, "http", "h", target.as_bytes()).url().to_owned()
        };
        assert_eq!(url(QueryString::Keep, &[], "/p?b=1&a=2"), "http://h/p?b=1&a=2");
        assert_eq!(url(QueryString::Sort, &[], "/p?b=2&a=3&b=1"), "http://h/p?a=3&b=2&b=1");
        assert_eq!(url(QueryString::Ignore, &[], "/p?b=1"), "http://h/p");
        assert_eq!(url(QueryString::Keep, &["utm_*"], "/p?utm_a=1&b=utm_"), "http://h/p?b=utm_");
        assert_eq!(url(QueryString::Keep, &["utm_*"], "/p?utm_a=1"), "http://h/p");
    }
}
