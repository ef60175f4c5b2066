//! What an entry knows of the path to a client, for the price of a move.

use std::time::Duration;

use offramp_cluster::Peer;
use offramp_policy::{NodeId, Trips};
use offramp_transport::Socket;
use offramp_transport::repair::Snapshot;
use offramp_transport::warmth::cold_rounds;

use crate::node::Node;

#[derive(Clone, Copy, Default)]
pub struct Reach {
    pub round_trip: Duration,
    /// What a warm start would keep of the congestion window, in bytes.
    pub window: u32,
    /// The target that has the connection.
    pub holder: Option<NodeId>,
}

impl Reach {
    pub fn of(socket: &Socket) -> Self {
        let (round_trip, warmth) = socket.path();
        Self { round_trip, window: warmth.map_or(0, |warmth| warmth.window), holder: None }
    }

    pub fn of_moved(snapshot: &Snapshot) -> Self {
        let window = snapshot.warmth().map_or(0, |warmth| warmth.window);
        Self { round_trip: snapshot.round_trip(), window, holder: None }
    }

    pub fn trips_to(self, node: &Node, target: NodeId) -> Trips {
        node.array.peers.get(target).map(|peer| self.trips(node, &peer)).unwrap_or_default()
    }

    /// For a move to `target` and back. They are none if the connection is there.
    pub fn trips(self, node: &Node, target: &Peer) -> Trips {
        let Some(session) = target.session().filter(|_| self.holder != Some(target.id)) else {
            return Trips::default();
        };
        let is_warm = session.starts_warm() && node.windows().is_some();
        Trips {
            client: self.round_trip,
            backbone: session.round_trip(),
            cold_rounds: if is_warm { 0 } else { cold_rounds(self.window) },
        }
    }
}
