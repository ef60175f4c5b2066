//! Finds a request's route. Each is compiled as a site of its own, so the rest of the path needs no other notion.

use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_policy::ObjectId;

use super::guard::Guard;
use super::{Rate, Route, Text, Treatment};
use crate::matchers::{Globs, Guards, has_one_reading, readings};
use crate::{CompiledSite, Site};

pub struct Routes {
    /// The paths of all routes, in order, and the route that each is of.
    paths: Globs,
    owners: Vec<usize>,
    /// The paths of the routes that must not be got round.
    guarded: GuardTable,
    /// The paths that origins get for the files that routes withhold.
    withheld: GuardTable,
    /// Whether a signed route changes its paths.
    moves_signed: bool,
    /// The last is for the requests that no route takes.
    all: Vec<Arc<CompiledSite>>,
}

/// The patterns of all routes, in order, and the number of the route that each is of.
fn with_owners(site: &Site, of: impl Fn(&Route) -> Vec<Vec<u8>>) -> (Vec<Vec<u8>>, Vec<usize>) {
    let of_route = |(number, route)| of(route).into_iter().map(move |it| (it, number));
    site.routes.iter().enumerate().flat_map(of_route).unzip()
}

struct GuardTable {
    paths: Guards,
    owners: Vec<usize>,
}

impl GuardTable {
    fn of(site: &Site, patterns: impl Fn(&Route) -> Vec<Vec<u8>>) -> Self {
        let (paths, owners) = with_owners(site, patterns);
        Self { paths: Guards::new(paths.iter().map(Vec::as_slice)), owners }
    }
}

/// What only the entry does for a route.
#[derive(Default)]
pub struct Gate {
    /// `None` for the requests that no route takes.
    pub number: Option<usize>,
    pub route: Route,
    pub limits: Vec<RateLimit>,
}

pub struct RateLimit {
    /// The same after a reload, so that clients keep their counts.
    pub id: u64,
    pub rate: Rate,
}

pub enum Answer<'a> {
    Redirect(StatusCode, &'a Text),
    Fixed(StatusCode, Option<&'a str>),
}

/// Why a request gets no route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Barred {
    /// Origins differ on which route its path belongs to, and one of those must not be got round.
    Ambiguous,
    /// Its route would ask the origin for a file that another route withholds.
    Withheld,
}

impl Gate {
    pub fn answer(&self) -> Option<Answer<'_>> {
        let status = self.route.status.and_then(|status| StatusCode::from_u16(status).ok());
        match &self.route.redirect {
            Some(location) => Some(Answer::Redirect(status.unwrap_or(StatusCode::FOUND), location)),
            None => self
                .route
                .is_answered_here()
                .then(|| Answer::Fixed(status.unwrap_or_default(), self.route.respond.as_deref())),
        }
    }

    fn must_be_met(&self) -> bool {
        self.route.signed.is_some() || self.route.rate.is_some() || self.route.is_answered_here()
    }
}

impl Routes {
    /// `None` for a site that has none, and no rules of its own either.
    pub(crate) fn of(site: &Site, plain: &CompiledSite) -> Option<Self> {
        let compile = |number: Option<usize>, route: &Route| {
            let paths = route.paths.as_ref().map(|paths| paths.0.patterns());
            let limit = |(rate, is_of_route): (Option<Rate>, bool)| {
                let (rate, requests) = (rate?, (paths, &route.methods, route.scheme));
                let name =
                    format!("{:?} {rate:?} {:?}", site.hosts, is_of_route.then_some(requests));
                Some(RateLimit { id: ObjectId::of(name.as_bytes()).0, rate })
            };
            let limits = [(site.rate, false), (route.rate, true)].into_iter().filter_map(limit);
            let gate = Gate { number, route: route.clone(), limits: limits.collect() };
            Arc::new(plain.for_route(Treatment::of(site, route), gate))
        };
        let routes = site.routes.iter().enumerate();
        let mut all = Vec::from_iter(routes.map(|(number, route)| compile(Some(number), route)));
        let rest = compile(None, &Route::default());
        if all.is_empty() && !rest.has_rules && site.rate.is_none() && site.acme.is_none() {
            return None;
        }
        all.push(rest);
        let (paths, owners) = with_owners(site, Route::patterns);
        let guarded = |route: &Route| route.guard().map(|_| route.patterns()).unwrap_or_default();
        let withheld = |route: &Route| match route.guard() {
            Some(Guard::Signature) if !route.is_answered_here() => route.origin_patterns(),
            // One that refuses all that is left guards no file in particular.
            Some(Guard::Refusal) => {
                Vec::from_iter(route.patterns().into_iter().filter(|it| it != b"*" && it != b"/*"))
            }
            _ => Vec::new(),
        };
        Some(Self {
            paths: Globs::new(paths),
            owners,
            guarded: GuardTable::of(site, guarded),
            withheld: GuardTable::of(site, withheld),
            moves_signed: site.routes.iter().any(|it| it.signed.is_some() && it.changes_paths()),
            all,
        })
    }

    pub fn all(&self) -> &[Arc<CompiledSite>] {
        &self.all
    }

    /// For the requests that no route takes.
    pub fn rest(&self) -> &Arc<CompiledSite> {
        &self.all[self.all.len() - 1]
    }

    /// The first of `site`'s routes that any reading of the path matches.
    pub fn find(
        &self,
        site: &Site,
        method: &Method,
        is_secure: bool,
        path: &[u8],
    ) -> Result<&Arc<CompiledSite>, Barred> {
        let owner = |reading: &[u8]| self.owner(method, is_secure, reading);
        let first = if has_one_reading(path) {
            owner(path)
        } else {
            let owners = Vec::from_iter(readings(path).map(|reading| owner(&reading)));
            let first = owners.iter().copied().min().unwrap_or_default();
            if owners.iter().any(|other| *other != first && self.all[*other].gate.must_be_met()) {
                return Err(Barred::Ambiguous);
            }
            // `/static/../account` must not be stored by a rule that is meant for static files.
            let caution = |owner: &usize| {
                let gate = &self.all[*owner].gate;
                (!gate.must_be_met(), !gate.route.bypass, gate.route.ttl.is_some(), *owner)
            };
            owners.into_iter().min_by_key(caution).unwrap_or(first)
        };
        let found = &self.all[first];
        if (self.moves_signed || found.treatment.changes_paths())
            && self.leads_to_withheld(site, found, method, path)
        {
            return Err(Barred::Withheld);
        }
        Ok(found)
    }

    fn route(&self, number: usize) -> &Route {
        &self.all[number].gate.route
    }

    /// A route that must not be got round takes other spellings of its paths too.
    #[inline]
    fn owner(&self, method: &Method, is_secure: bool, reading: &[u8]) -> usize {
        let takes = |pattern: usize| self.route(self.owners[pattern]).takes(method, is_secure);
        let exact = self.paths.first_match_among(reading, takes);
        let exact = exact.map_or(self.all.len() - 1, |pattern| self.owners[pattern]);
        let GuardTable { paths, owners } = &self.guarded;
        let comes_first = |pattern: usize| {
            let (guard, own) = (self.route(owners[pattern]), self.route(exact));
            owners[pattern] < exact
                && match guard.guard() {
                    Some(Guard::Restriction) if own.withholds() => false,
                    // The origin has the same file under the other scheme.
                    Some(Guard::Signature) if own.may_expose() => guard.takes_method(method),
                    _ => guard.takes(method, is_secure),
                }
        };
        paths.first_for_reading(reading, comes_first).map_or(exact, |pattern| owners[pattern])
    }

    /// Whether a changed prefix takes this request to a file that another route withholds.
    fn leads_to_withheld(
        &self,
        site: &Site,
        found: &CompiledSite,
        method: &Method,
        path: &[u8],
    ) -> bool {
        let (own, GuardTable { paths, owners }) = (&found.gate.route, &self.withheld);
        let counts = |pattern: usize| {
            let guard = self.route(owners[pattern]);
            // A route may add a prefix that clients are refused, as for nginx's `internal`.
            let is_meant = || {
                let added = own.add_prefix.as_bytes();
                guard.signed.is_none() && paths.first_match(added, |it| it == pattern).is_some()
            };
            (own.changes_paths() || guard.changes_paths())
                && guard.takes_method(method)
                && own.shares_files_with(guard, site)
                && !is_meant()
        };
        let sent = found.treatment.rewrite(path).filter(|_| own.may_expose());
        sent.is_some_and(|sent| paths.first_match(&sent, counts).is_some())
    }
}
