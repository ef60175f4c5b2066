//! What an entry tells a target about a request's site, and how the target takes that up.

use std::net::IpAddr;
use std::sync::Arc;

use offramp_cluster::NamedSite;
use offramp_cluster::protocol::Routing;
use offramp_config::CompiledSite;
use offramp_http::Fields;

use crate::request::Exchange;

impl Exchange<'_> {
    /// What a target must know to treat the request as this node would.
    pub(crate) fn routing(&self) -> Option<Box<Routing>> {
        let is_proxied = |both: &[IpAddr; 2]| *both != [self.connection.peer(); 2];
        Some(Box::new(Routing {
            id: self.id,
            site: NamedSite::of(self.site()?),
            addresses: Some([self.source, self.client]).filter(is_proxied),
            is_secure: self.request()?.is_secure,
            made: self.made.as_deref().map(Fields::to_pairs).unwrap_or_default(),
        }))
    }

    /// At a target: the site as the entry has it for this request.
    pub(crate) fn adopt(&mut self, routing: &Routing) -> Option<Arc<CompiledSite>> {
        self.id = routing.id;
        [self.source, self.client] = routing.addresses.unwrap_or([self.connection.peer(); 2]);
        self.made = Some(Fields::from_pairs(routing.made.iter().cloned())?.into());
        self.route = routing.site.get().cloned();
        self.route.clone()
    }
}
