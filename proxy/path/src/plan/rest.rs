//! Decides the rest of a response that has paused between two senders.

use offramp_cache::Query;
use offramp_transport::OriginError;

use super::{Mobility, Plan};
use crate::fetch::Work;
use crate::request::Exchange;

/// How many legs in a row may pause before their first byte.
const MAX_EMPTY_LEGS: u32 = 4;

impl Exchange<'_> {
    pub(crate) async fn plan_rest(&self, mobility: Mobility<'_>) -> Plan {
        let resumed = self.resumed.as_ref().filter(|resumed| {
            resumed.empty_legs < MAX_EMPTY_LEGS && !resumed.rest.range.is_empty()
        });
        let (Some(resumed), Some(request), Some(site)) = (resumed, &self.request, self.site())
        else {
            // No response goes on with a page, so this cuts it.
            return Work::Send(self.refusal(OriginError::Failed.into())).into();
        };
        let query = Query::new(request.clone(), site.clone()).for_rest(
            resumed.rest.range.clone(),
            resumed.rest.version,
            resumed.begun_at,
        );
        self.plan_query(query, mobility).await
    }
}
