//! Proves the path to a peer by a real handoff, of a connection whose client is this node itself.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{FusedFuture, join_all};
use offramp_cluster::protocol::{
    Answer, Head, Moving, Offer, Terms, ToEntry, ToTarget, probe_body,
};
use offramp_cluster::{Heard, Peer};
use offramp_policy::{FetchReason, LookupMode};
use offramp_transport::datapath::Datapath;
use offramp_transport::probe::Prober;
use serde::Serialize;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::handoff::steering::Steering;
use crate::fetch::Question;
use crate::node::Node;
use crate::request::Connection;

const REQUEST: &[u8] =
    b"GET /.offramp-probe HTTP/1.1\r\nHost: probe.invalid\r\nConnection: close\r\n\r\n";
/// For the answer to the offer, and then for the body.
const PATIENCE: Duration = Duration::from_secs(4);

/// Its fields are public as JSON.
#[derive(Serialize)]
pub struct Outcome {
    pub peer: String,
    pub service: IpAddr,
    pub ok: bool,
    pub milliseconds: u64,
    #[serde(flatten)]
    pub failure: Option<Failure>,
}

#[derive(Serialize)]
pub struct Failure {
    pub step: &'static str,
    pub error: String,
}

fn failed(step: &'static str, error: impl Into<String>) -> Failure {
    Failure { step, error: error.into() }
}

/// Probes each of these from each service address, since an upstream may take some sources and not others.
/// `None` if the node hands nothing off.
pub async fn run(node: &Arc<Node>, peers: &[Arc<Peer>]) -> Option<Vec<Outcome>> {
    let config = node.config.load_full();
    let datapath = node.datapath.as_ref().filter(|_| config.steers())?;
    let own =
        Vec::from_iter(datapath.view().public.iter().flat_map(|public| public.addresses.clone()));
    let mut services = BTreeMap::new();
    for (service, _) in config.services() {
        let stands_for = |address: &&IpAddr| {
            service.ip().is_unspecified() && address.is_ipv6() == service.is_ipv6()
        };
        let address = own.iter().find(stands_for).copied().unwrap_or(service.ip());
        services.entry(address).or_insert(SocketAddr::new(address, service.port()));
    }
    let count = async |change: isize| {
        let (node, config) = (node.clone(), config.clone());
        let _ = spawn_blocking(move || {
            node.datapath.iter().for_each(|datapath| datapath.count_probes(&config, change))
        })
        .await;
    };
    let probe = async |peer: &Peer, service: SocketAddr| {
        // Other hosts may have a service address too, or reach it over the backbone.
        let of_family = own.iter().filter(|address| address.is_ipv6() == service.is_ipv6());
        let from = of_family.min_by_key(|address| services.contains_key(address)).copied();
        let started = Instant::now();
        let failure = hand_off(node, datapath, peer, from, service).await.err();
        let milliseconds = started.elapsed().as_millis() as u64;
        Outcome {
            peer: peer.config.name.clone(),
            service: service.ip(),
            ok: failure.is_none(),
            milliseconds,
            failure,
        }
    };
    let mut probes = Vec::new();
    for peer in peers {
        for service in services.values() {
            probes.push(probe(peer, *service));
        }
    }
    count(1).await;
    let outcomes = join_all(probes).await;
    count(-1).await;
    Some(outcomes)
}

async fn hand_off(
    node: &Arc<Node>,
    datapath: &Datapath,
    peer: &Peer,
    from: Option<IpAddr>,
    service: SocketAddr,
) -> Result<(), Failure> {
    let address = peer.config.address;
    let session = peer.session().ok_or_else(|| {
        failed("link", format!("there is no link to {address}; this node's log says why"))
    })?;
    let from = from
        .ok_or_else(|| failed("host", "no public interface here has an address of this family"))?;
    if let Some(problem) = datapath.cannot_steer(service.is_ipv6()) {
        return Err(failed("host", problem));
    }
    let (mut prober, client) = Prober::connect(from, service).map_err(|error| {
        failed("host", format!("could not make a connection from {from}: {error}; it takes CAP_NET_RAW, and both addresses must be this host's"))
    })?;
    let endpoints = prober.endpoints;
    let offer = Offer {
        request: Some((endpoints, Head::Http1(Bytes::from_static(REQUEST)))),
        terms: Terms { is_probe: true, ..Terms::new(LookupMode::Origin) },
    };
    let mut question = Question::ask(session, offer);
    let answer = timeout(PATIENCE, question.answer(None)).await;
    let answer = answer.map_err(|_| failed("offer", "it does not answer"))?;
    let alias = answer.map_err(|(answer, _)| failed("offer", refusal(&answer, from)))?.alias;
    if !datapath.reaches_by_backbone(alias.ip()) {
        return Err(failed(
            "route",
            format!("no route leads over the backbone to its alias, {}", alias.ip()),
        ));
    }
    let connection = Connection::new(node.clone(), endpoints);
    let (snapshot, steering) = Steering::begin(&connection, client, alias).map_err(|_| {
        failed("move", "the connection could not be read out here, or the flow table is full")
    })?;
    question.claim.visit.send(ToTarget::Take(Box::new(Moving { snapshot, http2: None })));
    // The acknowledgements pass this host's firewall on their way out.
    node.note_arrival(endpoints.client, service);
    let mut last_word = pin!(
        async {
            loop {
                match question.inbox.recv().await {
                    Some(Heard::Message(ToEntry::NotTaken)) => return false,
                    Some(Heard::Message(ToEntry::Closed | ToEntry::Aborted)) | None => return true,
                    Some(_) => {}
                }
            }
        }
        .fuse()
    );
    let download = async {
        tokio::select! {
            _ = prober.download() => true,
            false = &mut last_word => false,
        }
    };
    let is_taken = timeout(PATIENCE, download).await.unwrap_or(true);
    let verdict = judge(is_taken, &prober.received, from, service.ip(), alias.ip());
    if verdict.is_ok() && !last_word.is_terminated() {
        let _ = timeout(PATIENCE / 4, last_word).await;
    }
    question.claim.visit.send(ToTarget::Cancel);
    steering.end(None);
    node.note_departure(endpoints.client, service);
    verdict
}

fn refusal(answer: &Answer, from: IpAddr) -> String {
    match answer {
        Answer::Refused(FetchReason::TargetBusy) => "it is drained, stopping or full".into(),
        Answer::Refused(FetchReason::TargetRoute) => format!(
            "it has no alias of this family, or no route to {from} by a public interface; `offramp check` there says more"
        ),
        _ => "it does not answer".into(),
    }
}

fn judge(
    is_taken: bool,
    received: &[u8],
    from: IpAddr,
    service: IpAddr,
    alias: IpAddr,
) -> Result<(), Failure> {
    match received.len() {
        _ if !is_taken => {
            Err(failed("move", "it could not restore the connection; its log says why"))
        }
        _ if received.ends_with(&probe_body()) => Ok(()),
        0 => Err(failed(
            "exit",
            format!(
                "nothing that it sent has reached {from}; its upstream must accept {service} as a source"
            ),
        )),
        len => Err(failed(
            "steering",
            format!(
                "only {len} bytes came; the backbone and its firewall must let packets from clients reach {alias}"
            ),
        )),
    }
}
