//! Sends a connection to a target, and restores it when it comes back.

use std::time::Instant;

use offramp_cluster::protocol::EntryCustody;
use offramp_cluster::protocol::streams::{Moving, Order};
use offramp_policy::FetchReason;
use tracing::debug;

use super::roaming::{Away, Key, Roaming};
use crate::entry::Ended;
use crate::entry::steering::Steering;
use crate::fetch::Reach;
use crate::plan::Mobility;
use crate::serve::http2::{Held, Own};

impl<'a> Roaming<'a> {
    /// Sends a drained connection to its destination. It is given back if it cannot move.
    pub(super) fn depart(
        &mut self,
        own: &mut Own<'a>,
        mut held: Held,
    ) -> Result<Option<Held>, Ended> {
        let key = self.destination.take().ok_or(Ended)?;
        let alias = self.at(key).find_map(|(_, remote)| Some(remote.ready?.alias)).ok_or(Ended)?;
        let len = self
            .at(key)
            .filter_map(|(_, remote)| remote.len.map(|_| remote.left()))
            .fold(0, u64::saturating_add);
        let node = &self.connection.node;
        let visit = self.visits.get_mut(&key).ok_or(Ended)?;
        let EntryCustody::Kept(pass) = visit.custody else { return Err(Ended) };
        let (machine, frames) = held.export();
        let Held { client, wire, .. } = held;
        let (snapshot, mut steering) =
            match Steering::begin(node, client, self.connection.endpoints, alias) {
                Ok(frozen) => frozen,
                Err(client) => {
                    self.give_up_moving(own, key);
                    return Ok(Some(Held::new(client.ok_or(Ended)?, wire, false)));
                }
            };
        let client = self.connection.endpoints.client;
        debug!(
            "{client} goes to {} for {len} bytes, with {:?}",
            visit.peer.config.name,
            snapshot.warmth()
        );
        steering.thin_more(None, len);
        node.count_move(&visit.peer);
        self.reach = Reach { holder: Some(visit.peer.id), ..Reach::of_moved(&snapshot) };
        own.mobility = Mobility::Movable(self.reach);
        let connection = Box::new(Moving { machine, frames, snapshot });
        visit.order(Order::Take { pass, connection: connection.clone() });
        let now = Instant::now();
        visit.lent_at = Some(now);
        self.away = Some(Away {
            visit: key,
            steering,
            sent: Some(connection),
            blocked: wire.machine.blocked().collect(),
            active_at: now,
            idle_since: None,
            recalled_by: None,
            upload_since: None,
            flow_checked_at: now,
            is_released: false,
            dependent: None,
        });
        self.restart_waits();
        Ok(None)
    }

    pub(super) fn come_home(&mut self, own: &mut Own<'a>, moving: Moving) -> Result<Held, Ended> {
        let Moving { machine, frames, snapshot } = moving;
        let away = self.away.take().ok_or(Ended)?;
        debug!("{} comes home, with {:?}", self.connection.endpoints.client, snapshot.warmth());
        let wire = Held::import(&machine, &frames).map_err(|_| Ended)?;
        self.reach = Reach::of_moved(&snapshot);
        own.mobility = Mobility::Movable(self.reach);
        let client = away.steering.resume(&self.connection.node, snapshot).ok_or(Ended)?;
        own.responses.rewind();
        self.restart_waits();
        Ok(Held::new(client, wire, false))
    }

    /// So that each holder gets its turn.
    fn restart_waits(&mut self) {
        self.remote.values_mut().for_each(|remote| remote.waiting_since = None);
    }

    /// The connection could not go there, so what is ready there comes here.
    pub(super) fn give_up_moving(&mut self, own: &mut Own<'a>, key: Key) {
        let ready =
            self.at(key).filter(|(_, remote)| remote.ready.is_some()).map(|(stream, _)| stream);
        for stream in Vec::from_iter(ready) {
            self.claim(own, stream, FetchReason::MoveFailed);
        }
    }
}
