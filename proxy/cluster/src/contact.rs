//! Whether this node may have missed a purge. While it may, its cache validates before it serves.

use std::sync::atomic::Ordering::Relaxed;

use offramp_config::Role;

use crate::Array;

impl Array {
    /// For after any change in a link, or in the list of peers.
    pub(crate) fn review_contact(&self) {
        // Two reviews at once must not leave the older one's result.
        let _held = self.reviewing.lock();
        let peers = self.peers.all();
        let nodes = || peers.iter().filter(|peer| peer.proxy.is_none());
        // An agent does not know its borders, so it needs the word of one.
        if self.config.load().node.role == Role::Border
            && nodes().all(|peer| peer.was_linked.load(Relaxed))
        {
            self.note_caught_up();
        }
        // Any peer that answers passes the others' purges on.
        let is_cut_off = nodes().all(|peer| peer.session().is_none())
            && nodes().any(|peer| peer.may_run_unheard.load(Relaxed));
        self.store.purges.doubt.set_cut_off(is_cut_off);
    }

    /// This node knows all that was purged before it started.
    pub(crate) fn note_caught_up(&self) {
        self.store.purges.doubt.end_for_start();
        self.is_caught_up.send_if_modified(|is| !std::mem::replace(is, true));
    }
}
