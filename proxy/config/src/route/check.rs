//! The rules for a site's routes that span several keys.

use std::time::Duration;

use http::HeaderName;

use super::{FieldEdits, Route};
use crate::validate::{Invalid, agent, health_path, not_zero};
use crate::{Config, Site};

/// `at` is the site's key, such as `site.0`.
pub fn check(config: &Config, site: &Site, at: &str) -> Result<(), Invalid> {
    shared(at, &site.request_headers, site.pace, site.pace_after)?;
    for (index, route) in site.routes.iter().enumerate() {
        let at = &format!("{at}.route.{index}");
        if route.paths.as_ref().is_some_and(|paths| paths.0.is_empty()) {
            let cause = "`paths` is empty, so no request reaches this route";
            return Err(Invalid::at(at, "paths", cause).help("for every path, leave it out"));
        }
        shared(at, &route.request_headers, route.pace, route.pace_after)?;
        answer(route, at)?;
        origin(site, route, at)?;
        prefixes(route, at)?;
        caching(route, at)?;
        route.agent.iter().try_for_each(|name| agent(config, at, name))?;
        route.signed.iter().try_for_each(|signed| signed.check(&format!("{at}.signed")))?;
    }
    super::order::check(site, at)
}

/// The keys that a site has too.
fn shared(
    at: &str,
    request: &FieldEdits,
    pace: Option<u64>,
    pace_after: u64,
) -> Result<(), Invalid> {
    let is_host = |name: &String| name.eq_ignore_ascii_case("host");
    let is_bad = |lines: &super::fields::Lines| !matches!(&lines.0[..], [one] if !one.as_written().is_empty() && !one.as_written().contains(['/', ' ']));
    if request.add.keys().chain(&request.remove).any(is_host)
        || request.set.iter().any(|(name, lines)| is_host(name) && is_bad(lines))
    {
        let cause = "a request has exactly one Host, with no scheme or path";
        return Err(Invalid::at(at, "request_headers", cause)
            .help("write set = { Host = \"bucket.example\" }"));
    }
    if pace.is_none() && pace_after > 0 {
        return Err(Invalid::at(at, "pace_after", "`pace_after` needs `pace`")
            .help("add pace = \"10Mbit\""));
    }
    Ok(())
}

fn answer(route: &Route, at: &str) -> Result<(), Invalid> {
    let invalid = |key: &str, cause: &str| Invalid::at(at, key, cause);
    match (&route.redirect, &route.respond, route.status) {
        (Some(_), Some(_), _) => Err(invalid("respond", "a route has `redirect` or `respond`, not both").help("remove one")),
        (Some(to), ..) if to.as_written().is_empty() || to.as_written().contains([' ', '$']) => {
            Err(invalid("redirect", "`redirect` is not a URL").help("write such as \"https://{host}{target}\"; variables stand in braces, and a space is %20"))
        }
        (Some(_), _, Some(status)) if !matches!(status, 301..=303 | 307 | 308) => {
            Err(invalid("status", "this is not the status of a redirect").help("use 301, 302, 303, 307 or 308"))
        }
        (None, _, Some(301..=303 | 307 | 308)) => Err(invalid("status", "this status needs `redirect`").help("add redirect = \"https://{host}{target}\"")),
        (None, _, Some(..200 | 206 | 304 | 600..)) => Err(invalid("status", "a fixed answer cannot have this status").help("use such as 200, 204, 403 or 503")),
        (None, Some(_), Some(204 | 205)) => Err(invalid("respond", "this status has no body").help("remove `respond`")),
        _ if route.is_answered_here() && !route.origins.is_empty() => {
            Err(invalid("origin", "this route is answered by the node, so its origin would never be asked").help("remove `origin`, or `redirect`, `respond` and `status`"))
        }
        _ => Ok(()),
    }
}

fn origin(site: &Site, route: &Route, at: &str) -> Result<(), Invalid> {
    let of_origin = [
        ("origin_name", route.origin_name.is_some()),
        ("origin_ca_file", route.origin_ca_file.is_some()),
        ("health_path", route.health_path.is_some()),
    ];
    let set = of_origin.into_iter().find(|(_, is_set)| *is_set);
    if let Some((key, _)) = set.filter(|_| route.origins.is_empty()) {
        let cause = format!("`{key}` is for a route with an `origin` of its own");
        return Err(Invalid::at(at, key, cause).help("add that, or move this key to the [[site]]"));
    }
    if site.origins.is_empty() && route.origins.is_empty() && !route.is_answered_here() {
        return Err(Invalid::new(at, "neither this route nor its site has an `origin`")
            .help("add origin = \"http://10.0.3.2:8080\""));
    }
    health_path(at, route.health_path.as_deref())?;
    route.read_timeout.map_or(Ok(()), |time| not_zero(&format!("{at}.read_timeout"), time))
}

fn prefixes(route: &Route, at: &str) -> Result<(), Invalid> {
    for (key, prefix) in [("strip_prefix", &route.strip_prefix), ("add_prefix", &route.add_prefix)]
    {
        let is_plain =
            prefix.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#*\\".contains(&byte))
                && !crate::matchers::climbs(prefix.as_bytes());
        if !is_plain || prefix.bytes().next().is_some_and(|first| first != b'/') {
            return Err(Invalid::at(at, key, format!("{prefix:?} is not the start of a path"))
                .help("write such as \"/api\", with no * and no query"));
        }
    }
    let prefix = Vec::from_iter(percent_encoding::percent_decode_str(&route.strip_prefix));
    let has_it = |paths: &crate::PathPatterns| {
        paths.0.patterns().iter().all(|pattern| pattern.starts_with(&prefix))
    };
    if prefix.len() > 1 && !route.paths.as_ref().is_some_and(has_it) {
        let cause = "not all of this route's `paths` begin with `strip_prefix`";
        return Err(
            Invalid::at(at, "strip_prefix", cause).help("give the others a route of their own")
        );
    }
    Ok(())
}

fn caching(route: &Route, at: &str) -> Result<(), Invalid> {
    let is_bad =
        |name: &&String| HeaderName::from_bytes(name.as_bytes()).is_err() || name.contains('*');
    for (key, names) in [("key_headers", &route.key_headers), ("key_cookies", &route.key_cookies)] {
        if let Some(name) = names.iter().find(is_bad) {
            return Err(Invalid::at(at, key, format!("{name:?} is not a name"))
                .help("list each by itself, with no colon, space or *"));
        }
    }
    let (cause, help) = match route.ttl {
        Some(_) if route.is_answered_here() => (
            "this route is answered by the node, so `ttl` has no effect",
            "for clients, write response_headers = { set = { Cache-Control = \"max-age=3600\" } }",
        ),
        Some(_) if route.bypass => {
            ("with `bypass` nothing is stored, so `ttl` has no effect", "remove one")
        }
        Some(ttl) if !ttl.is_zero() && ttl < Duration::from_secs(1) => {
            ("a lifetime is in whole seconds", "write \"1s\" or more, or 0")
        }
        _ => return Ok(()),
    };
    Err(Invalid::at(at, "ttl", cause).help(help))
}
