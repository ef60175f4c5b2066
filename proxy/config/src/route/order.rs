//! The rules between a site's routes: each can be reached, and none gives out what a signed one guards.

use http::Method;

use super::Route;
use crate::Site;
use crate::matchers::{fold_case, glob};
use crate::validate::Invalid;

/// `at` is the site's key, such as `site.0`.
pub fn check(site: &Site, at: &str) -> Result<(), Invalid> {
    for (number, route) in site.routes.iter().enumerate() {
        let key = format!("{at}.route.{number}");
        if route.signed.is_some() && route.unsigned {
            return Err(Invalid::new(key, "a route has `signed` or `unsigned`, not both")
                .help("remove one"));
        }
        if let Some(taker) = taken_by(&site.routes[..number], route) {
            let cause = format!(
                "no request reaches this route, since earlier ones take them all: {} comes before {}",
                name(site, taker),
                name(site, number)
            );
            return Err(
                Invalid::new(key, cause).help("the first that matches counts, so move this one up")
            );
        }
        if route.signed.is_some() && !route.is_answered_here() {
            exposure(site, number).map_err(|(cause, help)| Invalid::new(key, cause).help(help))?;
        }
    }
    Ok(())
}

/// A number past the last stands for the requests that no route takes.
fn name(site: &Site, number: usize) -> String {
    let Some(route) = site.routes.get(number) else { return "the site's own `origin`".into() };
    let patterns = route.patterns().join(&b", "[..]);
    format!("route {number} ({})", String::from_utf8_lossy(&patterns))
}

/// Only a `*` matches a `*`, so what matches a pattern's text matches all that the pattern does.
fn covers(wider: &[u8], pattern: &[u8]) -> bool {
    wider == b"/*" || glob(wider, pattern)
}

/// Each has a `*`, which can stand for all that the other has between its ends.
fn overlap(one: &[u8], other: &[u8]) -> bool {
    fn ends(pattern: &[u8]) -> [&[u8]; 2] {
        let mut parts = pattern.split(|&byte| byte == b'*');
        [parts.next(), parts.next_back()].map(Option::unwrap_or_default)
    }
    let ([start, end], [other_start, other_end]) = (ends(one), ends(other));
    (start.starts_with(other_start) || other_start.starts_with(start))
        && (end.ends_with(other_end) || other_end.ends_with(end))
}

/// One of the `earlier` routes, if they leave `route` nothing.
fn taken_by(earlier: &[Route], route: &Route) -> Option<usize> {
    let has_its_requests = |other: &Route| {
        let has_methods = !route.methods.is_empty()
            && route.methods.iter().all(|method| other.methods.contains(method));
        (other.methods.is_empty() || has_methods)
            && (other.scheme.is_none() || other.scheme == route.scheme)
    };
    let taker = |pattern: &Vec<u8>| {
        earlier.iter().position(|other| {
            has_its_requests(other) && other.patterns().iter().any(|wider| covers(wider, pattern))
        })
    };
    route.patterns().iter().map(taker).collect::<Option<Vec<_>>>()?.first().copied()
}

/// The error is a cause and its cure, if another route gives out what the signed one at `number` guards.
fn exposure(site: &Site, number: usize) -> Result<(), (String, &'static str)> {
    let (signed, rest) = (&site.routes[number], Route::default());
    let has_rest = !site.origins.is_empty() && taken_by(&site.routes, &rest).is_none();
    let gets_the_same = |open: &Route| {
        let both_take =
            |is_secure| [open, signed].iter().all(|route| route.takes(&Method::GET, is_secure));
        both_take(false) || both_take(true)
    };
    let others = site.routes.iter().chain(has_rest.then_some(&rest)).enumerate();
    for (other, open) in others.filter(|(_, open)| open.may_expose() && gets_the_same(open)) {
        let names = || (name(site, other), name(site, number));
        if other < number && shadows(open, signed) {
            let (open, signed) = names();
            return Err((
                format!(
                    "{open} is not signed, and takes files of the signed {signed} that comes after it"
                ),
                "move the signed route up; or, if those files are for anybody, give the earlier route unsigned = true",
            ));
        }
        let is_guarded = |pattern: &Vec<u8>| {
            let guarded = signed.origin_patterns();
            guarded.iter().any(|wider| covers(&fold_case(wider), &fold_case(pattern)))
        };
        if (signed.changes_paths() || open.changes_paths())
            && open.shares_files_with(signed, site)
            && open.origin_patterns().iter().all(is_guarded)
        {
            let (open, signed) = names();
            return Err((
                format!(
                    "{open} is not signed, and leads only to files that the signed {signed} guards"
                ),
                "give the signed route an origin or an add_prefix of its own; or, if those files are for anybody, serve them by a route with unsigned = true",
            ));
        }
    }
    Ok(())
}

/// A route that only names a folder inside the signed one's can mean nothing but an exception.
fn shadows(earlier: &Route, signed: &Route) -> bool {
    let folded = |route: &Route| Vec::from_iter(route.patterns().iter().map(|it| fold_case(it)));
    let Route { paths, methods, scheme, .. } = earlier.clone();
    let is_bare = *earlier == Route { paths, methods, scheme, ..Route::default() };
    let guarded = folded(signed);
    folded(earlier).iter().any(|own| {
        let is_prefix = own.iter().position(|&byte| byte == b'*') == Some(own.len() - 1);
        guarded.iter().any(|guarded| {
            let is_exception =
                is_bare && is_prefix && covers(guarded, own) && !covers(own, guarded);
            overlap(own, guarded) && !is_exception
        })
    })
}
