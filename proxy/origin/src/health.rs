//! Health checks of origin servers.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::uri::PathAndQuery;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::exchange::{Failure, Outgoing};
use crate::pool::Server;
use crate::{Origins, http2};
use offramp_config::{CompiledSite, HostPattern, OriginUrl};
use offramp_transport::{Body, Pipe};

const TICK: Duration = Duration::from_millis(250);
/// However often a check runs, it may take this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);

/// Checks the servers of the sites that ask for it, and closes idle connections and pipes.
pub async fn watch(origins: &Origins, sites: impl Fn() -> Vec<Arc<CompiledSite>>) {
    let mut checks: HashMap<(u64, OriginUrl), (Instant, JoinHandle<()>)> = HashMap::new();
    loop {
        let mut earlier = std::mem::take(&mut checks);
        for site in sites().iter().filter(|site| site.health_path.is_some()) {
            for url in &site.origins {
                let name = (site.health_id, url.clone());
                let is_current = |(started, check): &(Instant, JoinHandle<()>)| {
                    !check.is_finished() || started.elapsed() < site.health_interval
                };
                let start = || {
                    let (server, site) = (origins.server(url), site.clone());
                    let check = async move {
                        let result = check(&server, &site).await;
                        server.note_check(&site, result.map_err(|error| error.to_string()));
                    };
                    (Instant::now(), tokio::spawn(check))
                };
                let current = earlier.remove(&name).filter(is_current);
                checks.entry(name).or_insert_with(|| current.unwrap_or_else(start));
            }
        }
        for server in origins.servers.read().values() {
            server.close_idle();
            server.tidy_health(|site| checks.contains_key(&(site, server.url.clone())));
        }
        Pipe::close_idle();
        sleep(TICK).await;
    }
}

async fn check(server: &Server, site: &CompiledSite) -> Result<(), Box<dyn Error + Send + Sync>> {
    let name = site.hosts.iter().find(|pattern| matches!(pattern, HostPattern::Exact(_)));
    let rules = &site.treatment.request;
    let set = rules.fixed.iter().find(|(field, _)| field.eq_ignore_ascii_case("host"));
    let name = set.map(|(_, host)| host.clone()).or(name.map(ToString::to_string));
    let host = name.clone().unwrap_or_else(|| server.url.authority().to_string());
    let path: PathAndQuery = site.health_path.as_deref().unwrap_or("/").parse()?;
    // An origin may refuse a request that lacks the site's fields, such as a shared secret.
    let fields = rules.fixed.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("host"));
    let mut fields = String::from_iter(fields.map(|(name, value)| format!("{name}: {value}\r\n")));
    if !rules.drops(b"user-agent") {
        fields.push_str("user-agent: offramp-health-check\r\n");
    }
    let head = format!("GET {path} HTTP/1.1\r\nhost: {host}\r\n{fields}connection: close\r\n\r\n");
    let patience = site.health_interval.max(LEAST_PATIENCE);
    let (head, body) = (head.into_bytes(), Body::EMPTY);
    let request = Outgoing { head, body, is_head: false, interim: None, patience };
    let name = name.and_then(|_| server.site_name(&host));
    let answer = if server.url.is_http2() {
        http2::exchange(server, name, site.connect_timeout, request).await
    } else {
        server.connect(name, site.connect_timeout, false).await?.exchange(request, None).await
    };
    match answer.map(|response| response.status()) {
        Ok(status) if status.is_success() || status.is_redirection() => Ok(()),
        Ok(status) => Err(format!("it answered {status}").into()),
        Err(Failure::Sent(error)) => Err(error.into()),
        Err(_) => Err("it took no request".into()),
    }
}
