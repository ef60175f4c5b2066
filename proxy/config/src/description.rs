//! A site or a route as its entry describes it to other nodes. They fetch, store and send by that alone,
//! whatever their own files say.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use offramp_policy::ObjectId;
use serde::{Deserialize, Serialize};

use crate::matchers::Globs;
use crate::route::Treatment;
use crate::{Balance, CompiledSite, OriginUrl, PathPatterns, QueryString, Site, Trust};

#[derive(Clone)]
pub struct Description {
    /// The same for two that have the same bytes.
    pub id: u64,
    pub bytes: Bytes,
}

/// The order of its fields is part of the peer protocol.
#[derive(Serialize, Deserialize)]
struct Described {
    hosts: Vec<String>,
    servers: Vec<Server>,
    agent: Option<String>,
    balance: Balance,
    health_id: u64,
    health_path: Option<String>,
    health_interval: Duration,
    connect_timeout: Duration,
    read_timeout: Duration,
    collapse_timeout: Option<Duration>,
    default_ttl: Option<Duration>,
    max_ttl: Option<Duration>,
    stale_if_down: Duration,
    query: QueryString,
    ignore_params: Vec<String>,
    ignore_reloads: bool,
    bypass_paths: Vec<Vec<u8>>,
    bypass_cookies: Vec<String>,
    has_rules: bool,
    treatment: Treatment,
}

#[derive(Serialize, Deserialize)]
struct Server {
    url: String,
    trust: Option<Arc<Trust>>,
    is_http2: bool,
}

impl Description {
    pub fn new(bytes: Bytes) -> Self {
        Self { id: ObjectId::of(&bytes).0, bytes }
    }

    pub(crate) fn of(compiled: &CompiledSite) -> Self {
        // Each key is named, so that a new one cannot be forgotten.
        let Site {
            hosts,
            origins,
            agent,
            balance,
            health_path,
            health_interval,
            connect_timeout,
            read_timeout,
            collapse_timeout,
            default_ttl,
            max_ttl,
            stale_if_down,
            query,
            ignore_params,
            ignore_reloads,
            bypass_paths,
            bypass_cookies,
            // These have gone into the origins and the treatment.
            origin_ca_file: _,
            origin_name: _,
            origin_http2: _,
            request_headers: _,
            response_headers: _,
            compress: _,
            pace: _,
            pace_after: _,
            // Only the entry acts on these.
            cert_files: _,
            key_files: _,
            acme: _,
            threshold: _,
            rules: _,
            rate: _,
            routes: _,
        } = Site::clone(compiled);
        let server = |url: OriginUrl| Server {
            url: url.to_string(),
            is_http2: url.is_http2,
            trust: url.trust,
        };
        let described = Described {
            hosts: hosts.iter().map(ToString::to_string).collect(),
            servers: origins.into_iter().map(server).collect(),
            agent,
            balance,
            health_id: compiled.health_id,
            health_path,
            health_interval,
            connect_timeout,
            read_timeout,
            collapse_timeout,
            default_ttl,
            max_ttl,
            stale_if_down,
            query,
            ignore_params,
            ignore_reloads,
            bypass_paths: bypass_paths.0.patterns().to_vec(),
            bypass_cookies,
            has_rules: compiled.has_rules,
            treatment: compiled.treatment.clone(),
        };
        // Encoding into a `Vec` cannot fail.
        Self::new(postcard::to_stdvec(&described).unwrap_or_default().into())
    }

    /// `None` if it cannot be read.
    pub fn compile(self) -> Option<CompiledSite> {
        let described: Described = postcard::from_bytes(&self.bytes).ok()?;
        let origin = |Server { url, trust, is_http2 }: Server| {
            let mut origin: OriginUrl = url.parse().ok()?;
            (origin.trust, origin.is_http2) = (trust, is_http2);
            Some(origin)
        };
        let site = Site {
            hosts: described.hosts.iter().map(|host| host.parse().ok()).collect::<Option<_>>()?,
            origins: described.servers.into_iter().map(origin).collect::<Option<_>>()?,
            agent: described.agent,
            balance: described.balance,
            health_path: described.health_path,
            health_interval: described.health_interval,
            connect_timeout: described.connect_timeout,
            read_timeout: described.read_timeout,
            collapse_timeout: described.collapse_timeout,
            default_ttl: described.default_ttl,
            max_ttl: described.max_ttl,
            stale_if_down: described.stale_if_down,
            query: described.query,
            ignore_params: described.ignore_params,
            ignore_reloads: described.ignore_reloads,
            bypass_paths: PathPatterns(Globs::new(described.bypass_paths)),
            bypass_cookies: described.bypass_cookies,
            ..Site::default()
        };
        let mut compiled = CompiledSite::without_routes(site.into());
        (compiled.health_id, compiled.has_rules) = (described.health_id, described.has_rules);
        (compiled.treatment, compiled.description) = (described.treatment, self.into());
        Some(compiled)
    }
}
