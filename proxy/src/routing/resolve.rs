//! A target's part in a search: it answers from its cache, names another node, or fetches.

use offramp_policy::{Errand, FetchReason, Policy, Report, Step};

use super::{Supply, View, consult, from_origin, note_hit};
use crate::cache::{Lookup, Query};
use crate::exchange::Exchange;
use crate::handoff::protocol::{Answer, Terms};
use crate::http::{CacheStatus, Endpoints, Response};
use crate::origin::{Call, OriginError};

type Obtained = Result<(Response, CacheStatus), Answer>;

/// Runs an entry's errand. The error is an answer with no response.
pub async fn resolve(
    exchange: &Exchange<'_>,
    query: &Query,
    endpoints: Endpoints,
    terms: &Terms,
) -> (Obtained, Report) {
    let (node, config) = (exchange.node, &exchange.config);
    let obtained = obtain(exchange, query, endpoints, terms).await;
    let hit = matches!(obtained, Ok((_, CacheStatus { hit: true, .. })));
    if hit {
        note_hit(node, config, || query.subject());
    }
    if matches!(terms.errand, Errand::Copy | Errand::Origin) {
        return (obtained, Report { hit, load: node.load.percent(), value: None });
    }
    let view = View::of(node, config, query, endpoints.client.ip());
    (obtained, node.policy.lock().report(&view.miss(None), hit))
}

async fn obtain(
    exchange: &Exchange<'_>,
    query: &Query,
    endpoints: Endpoints,
    terms: &Terms,
) -> Obtained {
    let (node, client) = (exchange.node, endpoints.client.ip());
    let failed = |error: OriginError| match error {
        OriginError::Unreachable => Err(Answer::Refused(FetchReason::TargetFailed)),
        // The origin may have seen the request, so the entry must not send it again.
        error => {
            Ok((exchange.page(error, Some(&query.request)), CacheStatus::forwarded("uri-miss")))
        }
    };
    exchange.login.note(&query.request);
    let private = exchange.login.links();
    let errand = match &terms.errand {
        Errand::Search(_) | Errand::Resolve(_) if private.is_some() => &Errand::Origin,
        errand => errand,
    };
    let (asked, waiting) = match errand {
        Errand::Origin => {
            let call = Call { private, ..Call::new(&query.site, &query.request, client) };
            let result = node.origins.send(call).await;
            return result.map_or_else(failed, |response| {
                Ok((response, CacheStatus::forwarded("uri-miss")))
            });
        }
        Errand::Copy => {
            let Lookup::Hit(hit, None) = node.cache.lookup(query).await else {
                return Err(Answer::Refused(FetchReason::FalseHit));
            };
            return Ok((hit.response(&query.request), hit.status));
        }
        Errand::Search(path) => (Some(path), path.get(..1).unwrap_or_default()),
        Errand::Resolve(waiting) => (None, &waiting[..]),
    };
    if Policy::declines(&exchange.config.forwarding.rules(), node.load.percent()) {
        return Err(Answer::Refused(FetchReason::TargetBusy));
    }
    let mut query = query.clone();
    query.depth = waiting.len();
    let miss = match node.cache.lookup(&query).await {
        Lookup::Miss(miss) => miss,
        Lookup::Hit(hit, refresh) => {
            refresh.into_iter().for_each(|miss| {
                node.cache.refresh(&query, *miss, from_origin(node, &query, endpoints))
            });
            return Ok((hit.response(&query.request), hit.status));
        }
    };
    let view = View::of(node, &exchange.config, &query, client);
    let step = consult(node, |policy| match asked {
        Some(path) => policy.pass_on(&view.miss(None), path),
        None => policy.resolve(&view.miss(None), waiting),
    });
    let (source, store) = match step {
        Step::Refer(next) => return Err(Answer::Referred(next)),
        Step::Fetch { source, store } => (source, store),
    };
    let mut supply = Supply::new(node, &query, endpoints, terms.is_trusted);
    supply.waiting = waiting.to_vec();
    let fetched =
        node.cache.fetch(&query.storing(store), miss, &supply.into_source([source]).0).await;
    if fetched.as_ref().is_ok_and(|(_, status)| status.stored) {
        node.policy.lock().stored(query.subject());
    }
    fetched.or_else(failed)
}
