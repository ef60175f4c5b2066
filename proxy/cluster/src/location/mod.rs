//! Who holds a copy: by the summaries that peers send, by ICP queries, or by a directory in Redis.

mod directory;
mod icp;
pub mod icp_message;

use offramp_policy::Neighbour;

pub use directory::Directory;
pub use icp::Icp;

use crate::Array;
use offramp_cache::Key;

/// A failed lookup finds nobody.
pub async fn mark_holders(array: &Array, key: &Key, neighbours: &mut [Neighbour]) {
    let peers = array.peers.all().clone();
    let mut holders: Vec<_> =
        peers.iter().filter(|peer| peer.may_hold(key.id())).map(|peer| peer.id).collect();
    if let Some(directory) = &array.directory {
        holders.extend(directory.holders(key.id()).await);
    }
    if let Some(icp) = &array.icp {
        let may_hold = |other: &&Neighbour| other.is_border || !other.is_agent;
        let asked = peers
            .iter()
            .filter(|peer| neighbours.iter().filter(may_hold).any(|other| other.node == peer.id));
        holders.extend(icp.holders(key.url(), asked.map(AsRef::as_ref).collect()).await);
    }
    neighbours.iter_mut().for_each(|neighbour| neighbour.holds = holders.contains(&neighbour.node));
}
