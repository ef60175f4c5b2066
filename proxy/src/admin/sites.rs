//! `GET /api/v1/sites`: each site's routes, in words, and its certificate from ACME.

use axum::extract::State;
use axum::{Extension, Json};
use offramp_cluster::admin::Operator;
use offramp_config::CompiledSite;
use serde::Serialize;

use super::Shared;
use super::editor::secrets::HIDDEN;
use crate::acme::Standing;

/// Its fields are public as JSON, as are those of the next two.
#[derive(Serialize)]
pub struct Listing {
    routes: Vec<Route>,
    certificates: Vec<Certificate>,
}

#[derive(Serialize)]
struct Route {
    /// The site's, as in `site.0`.
    number: usize,
    site: String,
    route: String,
    rules: Vec<String>,
}

#[derive(Serialize)]
struct Certificate {
    site: String,
    #[serde(flatten)]
    standing: Standing,
}

/// A route's rules in words. The read-only token does not see the prefix that the origin gets.
pub fn rules(route: &CompiledSite, operator: &Operator) -> Vec<String> {
    let (rules, prefix) = (route.describe_rules(), &route.gate.route.add_prefix);
    if !operator.is_read_only || prefix.is_empty() {
        return rules;
    }
    rules.iter().map(|rule| rule.replace(&format!("{prefix:?}"), HIDDEN)).collect()
}

pub async fn sites(State(node): Shared, Extension(operator): Extension<Operator>) -> Json<Listing> {
    let (config, mut routes, mut certificates) = (node.config.load(), Vec::new(), Vec::new());
    for (number, site) in config.compiled_sites.iter().enumerate() {
        let hosts = Vec::from_iter(site.hosts.iter().map(ToString::to_string)).join(", ");
        for route in site.routes.as_ref().map_or(std::slice::from_ref(site), |routes| routes.all())
        {
            routes.push(Route {
                number,
                site: hosts.clone(),
                route: route.describe_match(),
                rules: rules(route, &operator),
            });
        }
        if site.acme.is_some() {
            certificates
                .push(Certificate { site: hosts, standing: Standing::of(&node, &config, site) });
        }
    }
    Json(Listing { routes, certificates })
}
