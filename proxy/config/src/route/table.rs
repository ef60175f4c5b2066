//! Finds a request's route. Each is compiled as a site of its own, so the rest of the path needs no other notion.

use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_policy::ObjectId;

use super::{Rate, Route, Text, Treatment};
use crate::matchers::{Globs, has_one_reading, readings};
use crate::{CompiledSite, Site};

pub struct Routes {
    /// The paths of all routes, in order, and the route that each is of.
    paths: Globs,
    owners: Vec<usize>,
    /// The last is for the requests that no route takes.
    all: Vec<Arc<CompiledSite>>,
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

/// Origins differ on which route this path belongs to, and one of those must not be got round.
#[derive(Debug, PartialEq, Eq)]
pub struct Ambiguous;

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
        let rest = Route::default();
        let compile = |number: Option<usize>, route: &Route| {
            let paths = route.paths.as_ref().map(|paths| paths.0.patterns());
            let name = |rate: Rate, is_of_route: bool| {
                format!(
                    "{:?} {rate:?} {:?}",
                    site.hosts,
                    is_of_route.then_some((paths, &route.methods, route.scheme))
                )
            };
            let limit = |(rate, is_of_route): (Option<Rate>, bool)| {
                rate.map(|rate| RateLimit {
                    id: ObjectId::of(name(rate, is_of_route).as_bytes()).0,
                    rate,
                })
            };
            let limits =
                [(site.rate, false), (route.rate, true)].into_iter().filter_map(limit).collect();
            Arc::new(plain.for_route(
                Treatment::of(site, route),
                Gate { number, route: route.clone(), limits },
            ))
        };
        let mut all = Vec::from_iter(
            site.routes.iter().enumerate().map(|(number, route)| compile(Some(number), route)),
        );
        let rest = compile(None, &rest);
        if all.is_empty() && rest.carried.is_none() && site.rate.is_none() && site.acme.is_none() {
            return None;
        }
        all.push(rest);
        let (mut paths, mut owners) = (Vec::new(), Vec::new());
        for (number, route) in site.routes.iter().enumerate() {
            paths.extend(
                route
                    .paths
                    .as_ref()
                    .map_or(vec![b"*".to_vec()], |paths| paths.0.patterns().to_vec()),
            );
            owners.resize(paths.len(), number);
        }
        Some(Self { paths: Globs::new(paths), owners, all })
    }

    pub fn all(&self) -> &[Arc<CompiledSite>] {
        &self.all
    }

    /// For the requests that no route takes.
    pub fn rest(&self) -> &Arc<CompiledSite> {
        &self.all[self.all.len() - 1]
    }

    /// The first route that any reading of the path matches.
    pub fn find(
        &self,
        method: &Method,
        is_secure: bool,
        path: &[u8],
    ) -> Result<&Arc<CompiledSite>, Ambiguous> {
        let takes =
            |pattern: usize| self.all[self.owners[pattern]].gate.route.takes(method, is_secure);
        let owner = |reading: &[u8]| {
            self.paths
                .first_match_among(reading, takes)
                .map_or(self.all.len() - 1, |pattern| self.owners[pattern])
        };
        if has_one_reading(path) {
            return Ok(&self.all[owner(path)]);
        }
        let owners = Vec::from_iter(readings(path).map(|reading| owner(&reading)));
        let first = owners.iter().copied().min().unwrap_or_default();
        if owners.iter().any(|other| *other != first && self.all[*other].gate.must_be_met()) {
            return Err(Ambiguous);
        }
        Ok(&self.all[first])
    }
}
