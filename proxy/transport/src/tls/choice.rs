//! Picks a client's certificates by the name that it asks for.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};

use offramp_config::matchers::HostMap;
use offramp_config::{HostPattern, Problem};
use s2n_tls::callbacks::{ClientHelloCallback, ConnectionFuture};
use s2n_tls::config::{Builder, Config};
use s2n_tls::connection::Connection;
use s2n_tls::error::Error;

use super::identity::Identity;

/// Starts a config with all but its certificates.
pub type Base = Box<dyn Fn() -> Result<Builder, Error> + Send + Sync>;

/// The identities that sites with the same files share. Their config is made for the first client.
pub struct Holder {
    pub identities: Vec<Identity>,
    config: OnceLock<Config>,
}

pub struct Choice {
    base: Base,
    /// With whether the site names the host itself.
    by_site: HostMap<(Arc<Holder>, bool)>,
    by_certificate: HostMap<Arc<Holder>>,
}

impl Holder {
    pub fn new(identities: Vec<Identity>) -> Arc<Self> {
        Arc::new(Self { identities, config: OnceLock::new() })
    }

    fn builder(&self, base: &Base) -> Result<Builder, Error> {
        let mut builder = base()?;
        for identity in &self.identities {
            builder.load_chain(identity.chain.clone())?;
        }
        Ok(builder)
    }

    fn covers(&self, host: &str) -> bool {
        self.identities.iter().any(|identity| identity.covers(host))
    }
}

impl Choice {
    /// The config that handshakes start with. It has the first site's certificates.
    pub fn config(sites: &[(&[HostPattern], Arc<Holder>)], base: Base) -> Result<Config, Problem> {
        let failed = |error: Error| Problem::new(format!("could not set TLS up: {error}"));
        let (_, first) = sites.first().ok_or(Problem::new("no site has a certificate"))?;
        let mut builder = first.builder(&base).map_err(failed)?;
        let (mut by_site, mut by_certificate) = (Vec::new(), Vec::new());
        // The last entry for a name counts.
        for (hosts, holder) in sites.iter().rev() {
            for host in *hosts {
                by_site.push((host, (holder.clone(), matches!(host, HostPattern::Exact(_)))));
            }
            let names = holder.identities.iter().flat_map(|identity| &identity.names);
            by_certificate.extend(names.filter_map(|name| Some((name.parse().ok()?, holder))));
        }
        let by_certificate = by_certificate.iter().map(|(name, holder)| (name, Arc::clone(holder)));
        let (by_site, by_certificate) = (HostMap::new(by_site), HostMap::new(by_certificate));
        let choice = Self { base, by_site, by_certificate };
        if sites.iter().any(|(_, holder)| !Arc::ptr_eq(holder, first)) {
            builder.set_client_hello_callback(choice).map_err(failed)?;
        }
        builder.build().map_err(failed)
    }

    fn holder(&self, host: &str) -> Option<&Arc<Holder>> {
        match self.by_site.get(host) {
            Some((own, is_named)) if *is_named || own.covers(host) => Some(own),
            own => {
                let other = self.by_certificate.get(host).filter(|other| other.covers(host));
                other.or(own.map(|(own, _)| own))
            }
        }
    }
}

impl ClientHelloCallback for Choice {
    fn on_client_hello(
        &self,
        connection: &mut Connection,
    ) -> Result<Option<Pin<Box<dyn ConnectionFuture>>>, Error> {
        let host =
            connection.server_name().map(|name| name.trim_end_matches('.').to_ascii_lowercase());
        if let Some(holder) = host.and_then(|host| self.holder(&host)) {
            let config = match holder.config.get() {
                Some(config) => config,
                None => {
                    let config = holder.builder(&self.base)?.build()?;
                    holder.config.get_or_init(|| config)
                }
            };
            connection.set_config(config.clone())?;
        }
        Ok(None)
    }
}
