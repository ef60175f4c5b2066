//! Health checks of origin servers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::pool::Server;
use crate::config::{HostPattern, OriginUrl, Site};
use crate::http::Body;
use crate::node::Node;

const TICK: Duration = Duration::from_millis(250);
/// However often a check runs, it may take this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);

/// Checks the servers of the sites that ask for it, and closes idle connections.
pub async fn watch(node: Arc<Node>) {
    let mut checks: HashMap<OriginUrl, (Instant, JoinHandle<()>)> = HashMap::new();
    loop {
        for site in node.config.load().sites.iter().filter(|site| site.health_path.is_some()) {
            for url in &site.origins {
                if checks.get(url).is_none_or(|(started, check)| {
                    check.is_finished() && started.elapsed() >= site.health_interval
                }) {
                    let (server, site) = (node.origins.server(url), site.clone());
                    let check = async move {
                        server.note_check(
                            check(&server, &site).await.map_err(|error| error.to_string()),
                        )
                    };
                    checks.insert(url.clone(), (Instant::now(), tokio::spawn(check)));
                }
            }
        }
        node.origins.servers.lock().values().for_each(|server| server.close_idle());
        sleep(TICK).await;
    }
}

async fn check(
    server: &Server,
    site: &Site,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let name = site.hosts.iter().find(|pattern| matches!(pattern, HostPattern::Exact(_)));
    let host = name.map_or_else(|| server.url.authority().to_string(), ToString::to_string);
    let request = http::Request::get(site.health_path.as_deref().unwrap_or("/"))
        .header(header::HOST, host)
        .header(header::USER_AGENT, "offramp-health-check")
        .header(header::CONNECTION, "close")
        .body(Body::EMPTY)?;
    let mut connection = server.connect(site.connect_timeout).await?;
    let status =
        timeout(site.health_interval.max(LEAST_PATIENCE), connection.send_request(request))
            .await??
            .status();
    if status.is_success() || status.is_redirection() {
        Ok(())
    } else {
        Err(format!("it answered {status}").into())
    }
}
