//! Which stored responses a write makes invalid (RFC 9111, 4.4).

use http::{Method, Uri};
use offramp_cache::Key;
use offramp_cache::purge::Scope;
use offramp_config::CompiledSite;
use offramp_config::url::path_of;
use offramp_http::{Fields, Name, Request};

use crate::node::Node;

impl Node {
    /// Returns once kill -9 could not bring the old responses back.
    pub(crate) async fn invalidate(&self, write: &Request, response: &Fields, site: &CompiledSite) {
        let mut targets = changed_by(write, response);
        targets.retain(|target| self.may_store(write, target));
        let keys = |target: &Vec<u8>| Key::purged_by(site, &write.authority, target);
        for object in targets.iter().flat_map(keys) {
            self.array.purge(Scope::Object(object.0), false);
        }
        if !targets.is_empty() {
            self.cache.store.purges.until_written().await;
        }
    }

    /// False if a GET of `target`, on the host of `write`, has a route that passes the cache by.
    fn may_store(&self, write: &Request, target: &[u8]) -> bool {
        let config = self.config.load();
        let Some(site) = config.site_for(write.host()) else { return true };
        let Some(routes) = &site.routes else { return true };
        let route = routes.find(site, &Method::GET, write.is_secure, path_of(target));
        !route.is_ok_and(|route| route.treatment.bypass)
    }
}

/// The request's target, and those on the same host that its response names.
fn changed_by(request: &Request, response: &Fields) -> Vec<Vec<u8>> {
    let named = [Name::Location, Name::ContentLocation]
        .map(|name| resolve(request, str::from_utf8(response.get(name)?).ok()?));
    let mut targets = vec![request.target.clone()];
    targets.extend(named.into_iter().flatten().map(String::into_bytes));
    targets.sort();
    targets.dedup();
    targets
}

/// The path and query that a reference leads to, if it stays on the request's host (RFC 3986, 5.2).
fn resolve(request: &Request, reference: &str) -> Option<String> {
    let (reference, base) = (reference.split('#').next()?, str::from_utf8(request.path()).ok()?);
    let has_scheme = reference.split(['/', '?']).next()?.contains(':');
    let target = if has_scheme || reference.starts_with("//") {
        let scheme = if has_scheme { "" } else { "http:" };
        let uri: Uri = format!("{scheme}{reference}").parse().ok()?;
        let authority = uri.authority()?.as_str();
        let bare = authority.strip_suffix(":80").or(authority.strip_suffix(":443"));
        bare.unwrap_or(authority).eq_ignore_ascii_case(&request.authority).then_some(())?;
        uri.query().map_or(uri.path().into(), |query| format!("{}?{query}", uri.path()))
    } else {
        match reference.chars().next()? {
            '/' => reference.into(),
            '?' => format!("{base}{reference}"),
            _ => format!("{}{reference}", &base[..=base.rfind('/')?]),
        }
    };
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    kept.extend((path.ends_with("/.") || path.ends_with("/..")).then_some(""));
    Some(format!("/{}{query}", kept.join("/")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_resolve_only_on_the_same_host() {
        let request = Request::parse(b"POST /b/c/d?q HTTP/1.1\r\nHost: a\r\n\r\n", 9).unwrap();
        let cases = [
            ("g", Some("/b/c/g")),
            ("../g?x#f", Some("/b/g?x")),
            ("..", Some("/b/")),
            ("?y", Some("/b/c/d?y")),
            ("/g", Some("/g")),
            ("HTTP://A:80/g", Some("/g")),
            ("//a", Some("/")),
            ("//other/g", None),
            ("http://a:81/g", None),
        ];
        cases.into_iter().for_each(|(reference, expected)| {
            assert_eq!(resolve(&request, reference).as_deref(), expected, "{reference}")
        });
    }
}
