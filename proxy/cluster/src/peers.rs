//! The peers of the running config. A reload adds and retires them.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use offramp_origin::Origins;
use offramp_policy::NodeId;

use super::Peer;
use crate::Array;
use offramp_config::{self as config, OriginUrl, Role};

#[derive(Default)]
pub struct Peers {
    current: ArcSwap<Vec<Arc<Peer>>>,
}

impl Peers {
    pub fn all(&self) -> Guard<Arc<Vec<Arc<Peer>>>> {
        self.current.load()
    }

    pub fn get(&self, id: NodeId) -> Option<Arc<Peer>> {
        self.all().iter().find(|peer| peer.id == id).cloned()
    }

    /// Those that run Offramp.
    pub fn nodes(&self) -> Vec<Arc<Peer>> {
        self.all().iter().filter(|peer| peer.proxy.is_none()).cloned().collect()
    }

    /// The nearest parent that is up and takes any HTTP request.
    pub fn http_parent(&self, origins: &Origins) -> Option<OriginUrl> {
        let peers = self.all();
        let parents = peers.iter().filter(|peer| peer.config.parent && peer.proxy.is_some());
        let parents = parents.filter(|parent| parent.is_up(origins));
        parents.min_by_key(|parent| parent.config.hops)?.proxy.clone()
    }

    /// Brings the peers in line with the config. An agent dials nobody, so it has none.
    pub fn update(&self, array: &Arc<Array>) {
        let (config, old) = (array.config.load(), self.current.load_full());
        let wanted = config.peers.iter().filter(|_| config.node.role == Role::Border);
        let keep = |wanted: &config::Peer| old.iter().find(|peer| peer.config == *wanted).cloned();
        let add = |wanted: &config::Peer| Arc::new(Peer::new(wanted.clone()));
        let new = Vec::from_iter(wanted.map(|wanted| keep(wanted).unwrap_or_else(|| add(wanted))));
        // The list comes first. A try that failed at once would find it empty, and take that to
        // mean that no peer can have purged anything.
        self.current.store(Arc::new(new.clone()));
        let added = new.into_iter().filter(|peer| !old.iter().any(|old| Arc::ptr_eq(old, peer)));
        added.for_each(|peer| dial(array, peer));
        let gone = old.iter().filter(|peer| !config.peers.contains(&peer.config));
        gone.for_each(|peer| peer.retired.cancel());
        array.review_contact();
    }
}

fn dial(array: &Arc<Array>, peer: Arc<Peer>) {
    match (array.config.load().cluster.clone(), array.credentials.clone()) {
        (Some(cluster), Some(credentials)) if peer.proxy.is_none() => {
            let (worker, array) = (array.workers.next(), array.clone());
            worker.spawn(async move { peer.stay_linked(&array, &cluster, &credentials).await });
        }
        _ => peer.tried.cancel(),
    }
}
