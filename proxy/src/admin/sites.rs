//! `GET /api/v1/sites`: each site's routes, in words, and its certificate from ACME.

use axum::Json;
use axum::extract::State;
use serde::Serialize;

use super::Shared;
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

pub async fn sites(State(node): Shared) -> Json<Listing> {
    let (config, mut routes, mut certificates) = (node.config.load(), Vec::new(), Vec::new());
    for (number, site) in config.compiled_sites.iter().enumerate() {
        let hosts = Vec::from_iter(site.hosts.iter().map(ToString::to_string)).join(", ");
        for route in site.routes.as_ref().map_or(std::slice::from_ref(site), |routes| routes.all())
        {
            routes.push(Route {
                number,
                site: hosts.clone(),
                route: route.describe_match(),
                rules: route.describe_rules(),
            });
        }
        if site.acme.is_some() {
            certificates
                .push(Certificate { site: hosts, standing: Standing::of(&node, &config, site) });
        }
    }
    Json(Listing { routes, certificates })
}
