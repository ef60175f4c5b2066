//! Requests that go straight to the origin: writes, uploads, upgrades, and the direct list.

use std::net::IpAddr;

use http::{HeaderMap, Method, Uri, header};

use offramp_policy::FetchReason;

use super::{Step, after, reject};
use crate::cache::Key;
use crate::cache::purge::Scope;
use crate::exchange::{Exchange, Reply};
use offramp_config::CompiledSite;

use crate::http::upstream::Link;
use crate::http::{
    Body, CacheStatus, Client, Ending, Interim, Request, Sent, fields, send, with_interim,
};
use crate::metrics::Served;
use crate::origin::Call;

/// How a relayed request counts.
fn kind(exchange: &Exchange<'_>, request: &Request) -> (Served, Option<FetchReason>) {
    if exchange.config.direct.matches(
        exchange.client,
        request.host(),
        request.target.path().as_bytes(),
    ) {
        (Served::Direct, None)
    } else {
        (Served::Fetch, Some(FetchReason::Request))
    }
}

/// Makes the call, and purges what it has changed.
pub async fn forward(exchange: &Exchange<'_>, call: Call<'_>) -> Reply {
    let (node, Call { site, request, .. }) = (exchange.node, &call);
    let (site, request) = (*site, *request);
    let (served, reason) = kind(exchange, request);
    let private = exchange.login.links();
    let takes_parent = served != Served::Direct
        && private.is_none()
        && request.upgrade.is_none()
        && site.suits_plain_proxies(request.is_secure);
    let parent = node.peers.http_parent(node).filter(|_| takes_parent);
    let result = node.origins.send(Call { proxy: parent.as_ref(), private, ..call }).await;
    let response = result.unwrap_or_else(|error| exchange.page(error, Some(request)));
    // RFC 9111, 4.4.
    if !request.method.is_safe() && (200..400).contains(&response.status().as_u16()) {
        for key in changed_by(request, response.headers(), site) {
            node.purge(Scope::Object(key.id().0), false);
        }
    }
    let is_bypass =
        served == Served::Direct || matches!(request.method, Method::GET | Method::HEAD);
    Reply {
        response,
        status: CacheStatus::forwarded(if is_bypass { "bypass" } else { "method" }),
        served,
        reason,
    }
}

pub async fn relay(
    exchange: &Exchange<'_>,
    mut client: Client,
    request: &Request,
    site: &CompiledSite,
    peer: IpAddr,
) -> Option<Step> {
    let (node, limits) = (exchange.node, &exchange.config.limits);
    let (served, reason) = kind(exchange, request);

    let answer = async |body: Body, interim: Interim| {
        let Reply { mut response, status, .. } = forward(
            exchange,
            Call { body, interim: Some(interim), ..Call::new(site, request, peer) },
        )
        .await;
        exchange.count(served, reason);
        exchange.sign(&mut response, status);
        response
    };
    let sent = if request.has_body() {
        match client.upload(request, limits, answer).await {
            Ok(sent) => sent,
            Err(rejection) => return reject(exchange, client, Some(request), rejection).await,
        }
    } else {
        let mut response =
            with_interim(&client.socket, request, limits, async |interim: Interim| {
                answer(Body::EMPTY, interim).await
            })
            .await;
        let switch = response.extensions_mut().remove::<Link>();
        let sent = send(&client.socket, Some(request), response, node.is_leaving(), limits).await;
        if let Some(switch) = switch.filter(|_| sent.ending != Ending::Reset) {
            let bytes = client.tunnel(switch, limits).await;
            exchange.log(Some(request), Sent { bytes, ..sent }, served, reason);
            return None;
        }
        sent
    };
    exchange.log(Some(request), sent, served, reason);
    after(exchange, client, sent.ending).await
}

/// Counts this hop off an OPTIONS request's `Max-Forwards` (RFC 9110, 7.6.2).
pub fn is_last_hop(request: &mut Request) -> bool {
    let hops =
        request.headers.get(header::MAX_FORWARDS).and_then(|hops| fields::decimal(hops.as_bytes()));
    let Some(hops) = hops.filter(|_| request.method == Method::OPTIONS) else { return false };
    request.headers.insert(header::MAX_FORWARDS, hops.saturating_sub(1).into());
    hops == 0
}

/// The request's URL, and those on the same host that its response names.
fn changed_by(request: &Request, response: &HeaderMap, site: &CompiledSite) -> Vec<Key> {
    let named = [header::LOCATION, header::CONTENT_LOCATION]
        .map(|name| resolve(request, response.get(name)?.to_str().ok()?));
    let mut targets = vec![request.target.to_string()];
    targets.extend(named.into_iter().flatten());
    targets.sort();
    targets.dedup();
    targets
        .iter()
        .flat_map(|target| Key::with_each_scheme(site, &request.authority, target))
        .collect()
}

/// The path and query that a reference leads to, if it stays on the request's host (RFC 3986, 5.2).
fn resolve(request: &Request, reference: &str) -> Option<String> {
    let (reference, base) = (reference.split('#').next()?, request.target.path());
    let has_scheme = reference.split(['/', '?']).next()?.contains(':');
    let target = if has_scheme || reference.starts_with("//") {
        let uri: Uri =
            format!("{}{reference}", if has_scheme { "" } else { "http:" }).parse().ok()?;
        let authority = uri.authority()?.as_str();
        authority
            .strip_suffix(":80")
            .or(authority.strip_suffix(":443"))
            .unwrap_or(authority)
            .eq_ignore_ascii_case(&request.authority)
            .then_some(())?;
        format!(
            "{}{}",
            uri.path(),
            uri.query().map(|query| format!("?{query}")).unwrap_or_default()
        )
    } else {
        match reference.chars().next()? {
            '/' => reference.into(),
            '?' => format!("{base}{reference}"),
            _ => format!("{}{reference}", &base[..=base.rfind('/')?]),
        }
    };
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    kept.extend((path.ends_with("/.") || path.ends_with("/..")).then_some(""));
    Some(format!("/{}{query}", kept.join("/")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_resolve_only_on_the_same_host() {
        let request =
            Request::parse("POST /b/c/d?q HTTP/1.1\r\nHost: a\r\n\r\n".into(), 9).unwrap();
        let cases = [
            ("g", Some("/b/c/g")),
            ("../g?x#f", Some("/b/g?x")),
            ("..", Some("/b/")),
            ("?y", Some("/b/c/d?y")),
            ("/g", Some("/g")),
            ("HTTP://A:80/g", Some("/g")),
            ("//a", Some("/")),
            ("//other/g", None),
            ("http://a:81/g", None),
        ];
        cases.into_iter().for_each(|(reference, expected)| {
            assert_eq!(resolve(&request, reference).as_deref(), expected, "{reference}")
        });
    }
}
