//! `GET /api/v1/sites`: each site's routes, in words, and its certificate from ACME. `POST /api/v1/renew` asks for a new one.

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use offramp_cluster::admin::Operator;
use offramp_config::{CompiledSite, Config, HostPattern, Role, Site};
use offramp_path::Node;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tracing::info;

use super::editor::secrets::HIDDEN;
use super::{Reply, Shared, Who, parse, refuse};
use crate::acme::{self, Standing};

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

impl Certificate {
    fn of(node: &Node, config: &Config, site: &Site) -> Self {
        Self { site: hosts(site), standing: acme::standing(node, config, site) }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Renewal {
    /// `None` stands for every site with `acme`.
    host: Option<String>,
}

fn hosts(site: &Site) -> String {
    Vec::from_iter(site.hosts.iter().map(ToString::to_string)).join(", ")
}

/// A route's rules in words. The read-only token does not see the prefix that the origin gets.
pub fn rules(route: &CompiledSite, operator: &Operator) -> Vec<String> {
    let (rules, prefix) = (route.describe_rules(), &route.gate.route.add_prefix);
    if !operator.is_read_only || prefix.is_empty() {
        return rules;
    }
    rules.iter().map(|rule| rule.replace(&format!("{prefix:?}"), HIDDEN)).collect()
}

pub async fn sites(State(node): Shared, operator: Who) -> Json<Listing> {
    let (config, mut routes, mut certificates) = (node.config.load(), Vec::new(), Vec::new());
    for (number, site) in config.compiled_sites.iter().enumerate() {
        let hosts = hosts(site);
        for route in site.routes.as_ref().map_or(std::slice::from_ref(site), |routes| routes.all())
        {
            let (route, rules) = (route.describe_match(), rules(route, &operator));
            routes.push(Route { number, site: hosts.clone(), route, rules });
        }
        if site.acme.is_some() {
            certificates.push(Certificate::of(&node, &config, site));
        }
    }
    Json(Listing { routes, certificates })
}

/// It answers at once, with when each order will be made.
pub async fn renew(State(node): Shared, operator: Who, body: Bytes) -> Reply {
    let host = parse::<Renewal>(&body)?.host;
    let parse = |host: &str| host.parse::<HostPattern>().map_err(|why| format!("{host:?}: {why}"));
    let pattern = host.as_deref().map(parse);
    let (pattern, config) = (pattern.transpose().map_err(refuse)?, node.config.load());
    let is_meant = |site: &Site| pattern.as_ref().is_none_or(|host| site.hosts.contains(host));
    let mut certificates = Vec::new();
    for site in acme::sites(&config).filter(|site| is_meant(site)) {
        acme::ask_for_renewal(&node, &config, site);
        info!(who = operator.author.name, "asked for a new certificate for {}", hosts(site));
        certificates.push(Certificate::of(&node, &config, site));
    }
    // An agent orders none, and must not fail a call to all nodes.
    if certificates.is_empty() && config.node.role == Role::Border {
        let host = pattern.map(|host| format!(" and the host {host}")).unwrap_or_default();
        return Err(refuse(format!("no site has `acme`{host}")));
    }
    Ok(Json(json!({ "certificates": certificates })))
}
