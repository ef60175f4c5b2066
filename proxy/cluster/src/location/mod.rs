//! Who holds a copy: by the summaries that peers send, by ICP queries, or by a directory in Redis.

mod directory;
mod icp;
pub mod icp_message;

use offramp_policy::Neighbour;

pub use directory::Directory;
pub use icp::Icp;

use crate::{Array, Peer};
use offramp_cache::Key;

/// A failed lookup finds nobody. With an `offset`, whoever has the slice with that byte is a holder
/// too. Returns whether a summary shows that the object is sliced.
pub async fn mark_holders(
    array: &Array,
    key: &Key,
    offset: Option<u64>,
    neighbours: &mut [Neighbour],
) -> bool {
    let (peers, slice) = (array.peers.all().clone(), array.config.load().cache.slice);
    let offset = offset.filter(|_| slice > 0);
    let mut names = vec![key.id()];
    names.extend(offset.into_iter().flat_map(|offset| key.id().blocks_at(slice, offset)));
    let found = peers.iter().filter_map(|peer| Some((peer.id, peer.first_held(&names)?)));
    let (mut holders, positions): (Vec<_>, Vec<_>) = found.unzip();
    if let Some(directory) = &array.directory {
        holders.extend(directory.holders(&names).await);
    }
    if let Some(icp) = &array.icp {
        let may_hold = |other: &&Neighbour| other.is_border || !other.is_agent;
        let asked = peers
            .iter()
            .filter(|peer| neighbours.iter().filter(may_hold).any(|other| other.node == peer.id));
        let asked: Vec<&Peer> = asked.map(AsRef::as_ref).collect();
        // Another kind of proxy would take the offset for a part of the URL.
        let mark = offset
            .filter(|offset| *offset >= slice && asked.iter().all(|peer| peer.proxy.is_none()));
        let url =
            mark.map_or_else(|| key.url().to_owned(), |offset| format!("{}#{offset}", key.url()));
        holders.extend(icp.holders(&url, asked).await);
    }
    neighbours.iter_mut().for_each(|neighbour| neighbour.holds = holders.contains(&neighbour.node));
    positions.into_iter().any(|position| position > 0)
}
