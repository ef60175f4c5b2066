//! Asks peers by ICP whether they hold a URL, and answers the listed ones (RFC 2187).

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use offramp_policy::NodeId;
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::icp_message::{ERROR, HIT, MAX_LEN, MISS, Message, QUERY};
use crate::Array;
use crate::Peer;
use offramp_cache::Key;
use offramp_config::Cluster;
use offramp_config::Problem;
use offramp_http::Request;
use offramp_transport::listen;

/// A peer that has left this many queries unanswered is still asked, but not waited for.
const MAX_UNANSWERED: u32 = 3;
/// UDP, IPv4 and Ethernet.
const OVERHEAD: usize = 42;

pub struct Icp {
    socket: UdpSocket,
    settings: Cluster,
    /// By request number: where a reply's sender, and whether it is a hit, go.
    queries: Mutex<HashMap<u32, mpsc::Sender<(SocketAddr, bool)>>>,
}

/// A query under way.
struct Open<'a>(&'a Icp, u32);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.queries.lock().remove(&self.1);
    }
}

impl Icp {
    pub fn bind(settings: &Cluster) -> Result<Self, Problem> {
        let socket = listen::bind_udp(
            "cluster.icp_port",
            SocketAddr::new(settings.listen.ip(), settings.icp_port),
        )?;
        Ok(Self { socket, settings: settings.clone(), queries: Mutex::default() })
    }

    /// Those of `peers` that say they hold `url`, within `lookup_timeout`.
    pub async fn holders(&self, url: &str, peers: Vec<&Peer>) -> Vec<NodeId> {
        let mut asked: Vec<_> = peers
            .into_iter()
            .filter_map(|peer| Some((peer, peer.config.icp_address(&self.settings)?)))
            .collect();
        // A number that cannot be guessed is all that keeps a forged reply out.
        let open = Open(self, getrandom::u32().unwrap_or_default());
        let Some(query) = Message { opcode: QUERY, number: open.1, url: url.as_bytes() }.encode()
        else {
            return Vec::new();
        };
        let (sender, mut replies) = mpsc::channel(asked.len().max(1));
        self.queries.lock().insert(open.1, sender);
        for (peer, address) in &asked {
            peer.location_bytes.fetch_add((query.len() + OVERHEAD) as u64, Relaxed);
            let _ = self.socket.send_to(&query, address).await;
        }
        let (deadline, mut holders) = (Instant::now() + self.settings.lookup_timeout, Vec::new());
        while asked.iter().any(|(peer, _)| peer.unanswered.load(Relaxed) < MAX_UNANSWERED) {
            let Ok(Some((from, is_hit))) = timeout_at(deadline, replies.recv()).await else {
                asked.iter().for_each(|(peer, _)| _ = peer.unanswered.fetch_add(1, Relaxed));
                break;
            };
            let answered = asked.extract_if(.., |(_, address)| *address == from);
            holders.extend(answered.filter(|_| is_hit).map(|(peer, _)| peer.id));
        }
        holders
    }

    pub async fn serve(&self, array: &Array) {
        let mut datagram = vec![0; MAX_LEN];
        loop {
            let Ok((len, from)) = self.socket.recv_from(&mut datagram).await else { continue };
            let from = SocketAddr::new(from.ip().to_canonical(), from.port());
            if let Some(reply) = Message::parse(&datagram[..len])
                .and_then(|message| self.handle(array, message, from, len))
            {
                let _ = self.socket.send_to(&reply, from).await;
            }
        }
    }

    /// A stranger gets no reply, so that it can neither probe the cache nor aim replies at others.
    fn handle(
        &self,
        array: &Array,
        message: Message<'_>,
        from: SocketAddr,
        len: usize,
    ) -> Option<Vec<u8>> {
        let peers = array.peers.all();
        if message.opcode == QUERY {
            peers.iter().find(|peer| peer.config.address.ip() == from.ip())?;
            return Message { opcode: verdict(array, message.url), ..message }.encode();
        }
        let peer =
            peers.iter().find(|peer| peer.config.icp_address(&self.settings) == Some(from))?;
        peer.unanswered.store(0, Relaxed);
        peer.location_bytes.fetch_add((len + OVERHEAD) as u64, Relaxed);
        let _ = self.queries.lock().get(&message.number)?.try_send((from, message.opcode == HIT));
        None
    }
}

fn verdict(array: &Array, url: &[u8]) -> u8 {
    let Some(request) = str::from_utf8(url).ok().and_then(Request::for_url) else { return ERROR };
    let key = array.config.load().site_for(request.host()).map(|site| Key::of(site, &request));
    if key.is_some_and(|key| array.summaries.holdings.lock().may_hold(key.id())) {
        HIT
    } else {
        MISS
    }
}
