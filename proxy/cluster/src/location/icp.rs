//! Asks peers by ICP whether they hold a URL, and answers the listed ones (RFC 2187).

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offramp_policy::NodeId;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::icp_message::{ERROR, HIT, MAX_LEN, MISS, Message, QUERY};
use crate::Array;
use crate::Peer;
use offramp_cache::Key;
use offramp_config::problem::warn_rarely;
use offramp_config::{self as config, Cluster, Config, Problem};
use offramp_http::{Request, fields};
use offramp_transport::Datagrams;
use offramp_transport::listen::Port;

/// A peer that has left this many queries unanswered is still asked, but not waited for.
const MAX_UNANSWERED: u32 = 3;
/// How many unanswered queries are remembered. A late reply shows that its peer is back.
const REMEMBERED: usize = 1 << 13;
/// UDP, IPv4 and Ethernet.
const OVERHEAD: usize = 42;

pub struct Icp {
    socket: Datagrams,
    settings: Cluster,
    /// By request number. Each peer is asked under its own, since its reply may come from any of its addresses.
    queries: Cache<u32, Asked>,
    /// The address from which each node has last dialled this one. Its queries come from there too.
    callers: Mutex<HashMap<String, IpAddr>>,
}

/// A peer, and where its verdict goes.
type Asked = (NodeId, mpsc::Sender<(NodeId, bool)>);

impl Icp {
    /// `None` if a node with this config does not speak it.
    pub fn port(config: &Config) -> Option<Port> {
        let cluster = config.cluster.as_ref().filter(|_| config.speaks_icp())?;
        Some(Port::udp("cluster.icp_port", SocketAddr::new(cluster.listen.ip(), cluster.icp_port)))
    }

    pub(crate) fn new(settings: &Cluster, socket: Datagrams) -> Self {
        let queries = Cache::new(REMEMBERED);
        Self { socket, settings: settings.clone(), queries, callers: Mutex::default() }
    }

    /// What keeps the queries of a node with this config from being sent.
    pub fn inspect(config: &Config) -> Vec<Problem> {
        let Some(cluster) = config.cluster.as_ref().filter(|_| config.speaks_icp()) else {
            return Vec::new();
        };
        let own = cluster.listen.ip();
        let takes_both = own.is_ipv6() && own.is_unspecified();
        let is_out_of_reach =
            |address: SocketAddr| !takes_both && address.is_ipv6() != own.is_ipv6();
        let problem = |name: &str| {
            Problem::new(format!(
                "ICP cannot reach `{name}`: it goes out from {own}, which is of another family"
            ))
            .help("list that peer by an address of the same family as cluster.listen")
        };
        let is_unreachable =
            |peer: &&config::Peer| peer.icp_address(cluster).is_some_and(is_out_of_reach);
        config.peers.iter().filter(is_unreachable).map(|peer| problem(&peer.name)).collect()
    }

    /// `name` has proven that it knows the secret.
    pub(crate) fn note_caller(&self, name: &str, address: IpAddr) {
        self.callers.lock().insert(name.into(), address);
    }

    /// Those of `peers` that say they hold `url`, within `lookup_timeout`.
    pub async fn holders(&self, url: &str, peers: Vec<&Peer>) -> Vec<NodeId> {
        let (sender, mut replies) = mpsc::channel(peers.len().max(1));
        let mut asked = Vec::new();
        for peer in peers {
            // A number that cannot be guessed is all that keeps a forged reply out.
            let number = getrandom::u32().unwrap_or_default();
            let query = Message { opcode: QUERY, number, url: url.as_bytes() }.encode();
            let Some((query, address)) = query.zip(peer.config.icp_address(&self.settings)) else {
                continue;
            };
            self.queries.insert(number, (peer.id, sender.clone()));
            peer.location_bytes.fetch_add((query.len() + OVERHEAD) as u64, Relaxed);
            // By now the route may prefer a source that the peer would take for a stranger's.
            let source = peer.session().map(|session| session.source);
            match self.socket.send(&query, source, address).await {
                Ok(()) => asked.push(peer),
                Err(error) => {
                    warn_rarely(format!("could not send an ICP query to {address}: {error}"))
                }
            }
        }
        let (deadline, mut holders) = (Instant::now() + self.settings.lookup_timeout, Vec::new());
        while asked.iter().any(|peer| peer.unanswered.load(Relaxed) < MAX_UNANSWERED) {
            let Ok(Some((from, is_hit))) = timeout_at(deadline, replies.recv()).await else {
                for peer in asked {
                    if peer.unanswered.fetch_add(1, Relaxed) + 1 == MAX_UNANSWERED {
                        let name = &peer.config.name;
                        warn_rarely(format!(
                            "`{name}` does not answer ICP queries, so its copies are not found"
                        ));
                    }
                }
                break;
            };
            asked.retain(|peer| peer.id != from);
            holders.extend(is_hit.then_some(from));
        }
        holders
    }

    pub async fn serve(&self, array: &Array) {
        let mut datagram = vec![0; MAX_LEN];
        loop {
            let Ok((len, sender)) = self.socket.receive(&mut datagram).await else { continue };
            let Some((message, from)) = Message::parse(&datagram[..len]).zip(sender.address())
            else {
                continue;
            };
            if message.opcode != QUERY {
                self.take_reply(array, &message, len);
            } else if !self.is_peer(array, from.ip()) {
                // A stranger can neither probe the cache nor aim replies at others.
                warn_rarely("ignoring ICP queries from an address that is no [[peer]]'s".into());
            } else if let Some(reply) =
                (Message { opcode: verdict(array, message.url, from.ip()), ..message }).encode()
            {
                let _ = self.socket.answer(&reply, sender);
            }
        }
    }

    fn is_peer(&self, array: &Array, address: IpAddr) -> bool {
        let callers = self.callers.lock();
        let has_it = |peer: &Arc<Peer>| {
            peer.config.address.ip() == address || callers.get(&peer.config.name) == Some(&address)
        };
        array.peers.all().iter().any(has_it)
    }

    fn take_reply(&self, array: &Array, reply: &Message<'_>, len: usize) {
        let Some((_, (id, verdicts))) = self.queries.remove(&reply.number) else { return };
        if let Some(peer) = array.peers.get(id) {
            peer.unanswered.store(0, Relaxed);
            peer.location_bytes.fetch_add((len + OVERHEAD) as u64, Relaxed);
        }
        // It fails only if the lookup is over.
        let _ = verdicts.try_send((id, reply.opcode == HIT));
    }
}

fn verdict(array: &Array, url: &[u8], from: IpAddr) -> u8 {
    let Some(request) = str::from_utf8(url).ok().and_then(Request::for_url) else { return ERROR };
    let config = array.config.load();
    let Some(site) = config.site_for(request.host()) else { return MISS };
    let object = Key::of(site, &request).id();
    let mut names = vec![object];
    // Another kind of proxy takes a hit to mean the whole object.
    let is_proxy =
        |peer: &Arc<Peer>| peer.proxy.is_some() && peer.config.address.ip() == from.to_canonical();
    if config.cache.slice > 0 && !array.peers.all().iter().any(is_proxy) {
        let mark = url.splitn(2, |&byte| byte == b'#').nth(1);
        let offset = mark.and_then(fields::decimal).unwrap_or(0);
        names.extend(object.blocks_at(config.cache.slice, offset));
    }
    let holdings = array.summaries.holdings.lock();
    if names.into_iter().any(|name| holdings.may_hold(name)) { HIT } else { MISS }
}
