//! Spreads purges. A node sends its own at once. Both ends of a link compare what they know when
//! it comes up, and whenever that changes, so a purge also reaches a node that was down or cut off.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::timeout;

use super::wire::{Reader, Writer};
use crate::Array;
use offramp_cache::purge::{Known, Purge};

const COMPARE_INTERVAL: Duration = Duration::from_secs(2);

/// The order of variants and fields is the wire format.
#[derive(Serialize, Deserialize)]
pub enum Gossip {
    /// With `confirm`, the answer is `Known`.
    New {
        purge: Purge,
        confirm: bool,
    },
    Known(Known),
    /// All that the sender still has of what the receiver lacks, and all that it knows.
    Missing(Vec<Purge>, Known),
    /// The sender knows all that was purged before it started, and has passed that on.
    CaughtUp,
}

/// One end of a link.
pub struct PurgeLink {
    pub name: String,
    send: Box<dyn Fn(Gossip) + Send + Sync>,
    theirs: watch::Sender<Known>,
}

/// The links that are up. Two borders have two between them, and both carry each purge, so that
/// no later request on either overtakes it.
#[derive(Default)]
pub struct PurgeLinks(Mutex<Vec<Weak<PurgeLink>>>);

impl PurgeLinks {
    pub fn spread(&self, purge: &Purge, confirm: bool) -> Vec<Arc<PurgeLink>> {
        let links: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        links.iter().for_each(|link| (link.send)(Gossip::New { purge: purge.clone(), confirm }));
        links
    }

    /// This node is about to ask its agents for the object again, and they may not have heard yet.
    fn pass_to_agents(&self, array: &Array, purge: &Purge, from: &str) {
        let agents = &array.config.load().agents;
        for link in self.0.lock().iter().filter_map(Weak::upgrade) {
            if link.name != from && agents.contains(&link.name) {
                (link.send)(Gossip::New { purge: purge.clone(), confirm: false });
            }
        }
    }
}

fn is_ahead(ours: &Known, theirs: &Known) -> bool {
    ours.iter().any(|(issuer, number)| theirs.get(issuer) < Some(number))
}

impl PurgeLink {
    /// Brings both nodes up to date before the link carries anything else: neither may then be
    /// given an object that it knows to be purged.
    pub(super) async fn open(
        array: &Array,
        name: &str,
        (reader, writer): (&mut Reader, &mut Writer),
        send: impl Fn(Gossip) + Send + Sync + 'static,
    ) -> io::Result<Arc<Self>> {
        let theirs = watch::Sender::default();
        let link = Arc::new(Self { name: name.into(), send: Box::new(send), theirs });
        {
            let mut links = array.purge_links.0.lock();
            links.retain(|link| link.strong_count() > 0);
            links.push(Arc::downgrade(&link));
        }
        let purges = &array.store.purges;
        let ((), theirs): ((), Known) =
            tokio::try_join!(writer.send([purges.known()]), reader.next())?;
        let is_caught_up = *array.is_caught_up.borrow();
        let ours = (purges.missing_from(&theirs), is_caught_up);
        let ((), ((missing, theirs), is_caught_up)) =
            tokio::try_join!(writer.send([ours]), reader.next())?;
        link.handle(array, Gossip::Missing(missing, theirs));
        if is_caught_up {
            array.note_caught_up();
        }
        Ok(link)
    }

    pub(super) fn handle(&self, array: &Array, gossip: Gossip) {
        let purges = &array.store.purges;
        match gossip {
            Gossip::New { purge, confirm } => {
                let is_new = array.learn(&purge);
                if is_new {
                    array.purge_links.pass_to_agents(array, &purge, &self.name);
                }
                let follows_gap = !is_new && !purges.knows(&purge);
                if confirm || follows_gap {
                    (self.send)(Gossip::Known(purges.known()));
                }
            }
            Gossip::Known(theirs) => {
                let ours = purges.known();
                if is_ahead(&ours, &theirs) {
                    let (missing, known) = purges.missing_from(&theirs);
                    (self.send)(Gossip::Missing(missing, known));
                }
                if is_ahead(&theirs, &ours) {
                    (self.send)(Gossip::Known(ours));
                }
                self.theirs.send_replace(theirs);
            }
            Gossip::CaughtUp => array.note_caught_up(),
            Gossip::Missing(missing, theirs) => {
                array.catch_up(&missing, &theirs);
                self.theirs.send_replace(theirs);
            }
        }
    }

    /// Tells the other node what this one knows, whenever that has changed.
    pub(super) async fn compare(&self, array: &Array) -> io::Result<Infallible> {
        let purges = &array.store.purges;
        let (mut told, mut caught_up) = (None, array.is_caught_up.subscribe());
        caught_up.mark_changed();
        loop {
            let has_changed = timeout(COMPARE_INTERVAL, caught_up.changed()).await.is_ok();
            if has_changed && *caught_up.borrow_and_update() {
                let (missing, known) = purges.missing_from(&self.theirs.borrow());
                (self.send)(Gossip::Missing(missing, known));
                (self.send)(Gossip::CaughtUp);
            }
            if told.replace(purges.stamp()) != told && *self.theirs.borrow() != purges.known() {
                (self.send)(Gossip::Known(purges.known()));
            }
        }
    }

    /// Completes once the other node has said that it knows `purge`.
    pub async fn confirmed(&self, purge: &Purge) {
        let has_it = |theirs: &Known| theirs.get(&purge.issuer) >= Some(&purge.number);
        let _ = self.theirs.subscribe().wait_for(has_it).await;
    }
}
