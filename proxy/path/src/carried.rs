//! What an entry tells a target about a request's site, and how the target takes that up.

use std::sync::Arc;

use offramp_cluster::protocol::Routing;
use offramp_config::CompiledSite;
use offramp_http::Fields;

use crate::exchange::Exchange;

impl Exchange<'_> {
    /// What a target must know to treat the request as this node would. `None` if its head says all.
    pub(crate) fn routing(&self) -> Option<Box<Routing>> {
        let carried = self.route.as_ref().and_then(|route| route.carried.clone());
        let made = self.made.as_deref().map(Fields::to_pairs).unwrap_or_default();
        let is_secure = self.request()?.is_secure;
        (carried.is_some()
            || self.source != self.client
            || is_secure
            || self.source != self.connection.peer())
        .then(|| {
            Box::new(Routing {
                carried,
                source: self.source,
                client: self.client,
                is_secure,
                made,
                head: None,
            })
        })
    }

    /// At a target: the site as the entry has it for this request.
    pub(crate) fn adopt(
        &mut self,
        site: &Arc<CompiledSite>,
        routing: &Routing,
    ) -> Option<Arc<CompiledSite>> {
        (self.source, self.client) = (routing.source, routing.client);
        self.made = Some(Fields::from_pairs(routing.made.iter().cloned())?.into());
        let Some(carried) = &routing.carried else { return Some(site.clone()) };
        self.route = self.config.as_carried(site, carried);
        self.route.clone()
    }
}
