//! A request for an object that is stored whole.

use offramp_policy::Held;

use super::asking::{Found, Sender, Supply};
use super::{Engine, Want};

impl Engine<'_> {
    pub(super) fn serve_whole(&mut self, want: Want<'_>) {
        let request = want.request;
        let entry = usize::from(request.border);
        let is_hit = self.hits(entry, want);
        let mut sender = Sender::Entry;
        if !is_hit || self.may_shed(want) {
            let held = if is_hit { Held::Whole } else { Held::Nothing { slice: None } };
            let plan = self.plan(want, 0..request.bytes, &held);
            sender = self.find_sender(want, plan);
        }
        match sender {
            Sender::Entry => {
                let own = Found { node: entry, supply: Supply::Copy };
                self.supply_whole(&own, want, request.bytes);
                self.ledger.send(entry, request.bytes);
            }
            Sender::Target(target) => {
                self.supply_whole(&target, want, request.bytes);
                self.hand_off(target.node, request, request.bytes);
            }
            Sender::Fetching(fetch) => {
                let found = self.resolve(entry, want, &fetch.sources, &[]);
                self.fetch_whole(entry, want, &found, fetch.store);
                self.ledger.fetch();
                self.ledger.send(entry, request.bytes);
            }
        }
    }

    /// Brings the body to the border `node`.
    pub(super) fn fetch_whole(&mut self, node: usize, want: Want<'_>, found: &Found, store: bool) {
        let request = want.request;
        let stores = store && request.is_storable;
        let bytes = if stores { want.len } else { request.bytes };
        self.supply_whole(found, want, bytes);
        self.ledger.transfer(found.node, node, self.settings.costs.fetch(bytes), request);
        if stores && self.caches[node].insert(request.subject.object, want.piece(), bytes) {
            self.borders[node].policy.stored(request.subject, false);
        }
    }

    /// Has the node get ready so many bytes of it. Only the agent may still lack it.
    fn supply_whole(&mut self, found: &Found, want: Want<'_>, bytes: u64) {
        match found.supply {
            Supply::Origin => self.ledger.ask_origin(bytes),
            Supply::Behind { .. } if !self.caches[found.node].get(want.piece()) => {
                self.ledger.ask_origin(want.len);
                self.caches[found.node].insert(want.request.subject.object, want.piece(), want.len);
            }
            _ if want.is_range => self.top_up(found.node, want, want.piece(), want.len),
            _ => {}
        }
    }
}
