//! One life of the link to a peer, as the visits that use it see it.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use offramp_policy::RouteFeedback;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::bulk::Claims;
use super::round_trip::RoundTrip;
use super::sites::{Described, named_site};
use super::wire::{Hello, Up, VERSION};
use crate::admin;
use crate::census::Fate;
use crate::protocol::{Ticket, ToEntry, ToTarget, VisitId};
use offramp_transport::{Endpoints, Response};

/// What a visit hears at its entry. Its inbox closes if the link is lost.
pub enum Heard {
    Message(ToEntry),
    /// The peer has stopped answering pings, or answers again.
    Responsiveness,
}

/// The entry's end of a visit. The link stays open while there is one.
pub struct Visit {
    pub link: Arc<Session>,
    id: VisitId,
}

impl Visit {
    pub fn send(&self, mut message: ToTarget) {
        // It is held until the offer is on its way, so that both ends see one order.
        let mut described = self.link.described.lock();
        if let Some(description) = named_site(&mut message).and_then(|site| described.tell(site)) {
            let _ = self.link.outbox.send(Up::Site(description));
        }
        // If the link is lost, the visit learns that from its inbox.
        let _ = self.link.outbox.send(Up::Visit(self.id, message));
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.link.visits.lock().as_mut().map(|visits| visits.remove(&self.id));
    }
}

pub struct Session {
    outbox: mpsc::UnboundedSender<Up>,
    /// `None` once the link is lost.
    visits: Mutex<Option<HashMap<VisitId, mpsc::UnboundedSender<Heard>>>>,
    described: Mutex<Described>,
    next_visit: AtomicU64,
    /// `None` once the link is closed.
    claims: Mutex<Option<Claims>>,
    /// The process at the other end has been replaced.
    pub(super) replaced: CancellationToken,
    /// The service addresses that it has withdrawn, each with its alias there.
    pub detours: Mutex<Vec<(SocketAddr, SocketAddr)>>,
    responsive: watch::Sender<bool>,
    /// The address from which it was dialled, and by which the peer knows this node.
    pub(super) source: IpAddr,
    pub(super) is_border: bool,
    starts_warm: bool,
    round_trip: Mutex<RoundTrip>,
    /// In percent, as the peer last announced it.
    pub(super) load: AtomicU8,
    admin_calls: Mutex<HashMap<u64, oneshot::Sender<admin::Answer>>>,
    /// Who waits for the answers to a census, in the order of asking.
    censuses: Mutex<VecDeque<oneshot::Sender<Vec<(Endpoints, Fate)>>>>,
}

impl Session {
    pub(super) fn new(
        outbox: mpsc::UnboundedSender<Up>,
        claims: Claims,
        source: IpAddr,
        theirs: &Hello,
        round_trip: Duration,
    ) -> Self {
        Self {
            outbox,
            visits: Mutex::new(Some(HashMap::new())),
            described: Mutex::default(),
            next_visit: AtomicU64::new(0),
            claims: Mutex::new(Some(claims)),
            replaced: CancellationToken::new(),
            detours: Mutex::default(),
            responsive: watch::Sender::new(true),
            source,
            is_border: theirs.is_border,
            starts_warm: theirs.starts_warm(),
            round_trip: Mutex::new(RoundTrip::new(round_trip)),
            load: AtomicU8::new(0),
            censuses: Mutex::default(),
            admin_calls: Mutex::default(),
        }
    }

    /// The version of the peer protocol, which both ends of a link speak.
    pub fn version(&self) -> u8 {
        VERSION
    }

    pub fn starts_warm(&self) -> bool {
        self.starts_warm
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip.lock().get()
    }

    pub(super) fn visits_so_far(&self) -> u64 {
        self.next_visit.load(Ordering::Relaxed)
    }

    pub fn open_visit(self: Arc<Self>) -> (Visit, mpsc::UnboundedReceiver<Heard>) {
        let id = self.next_visit.fetch_add(1, Ordering::Relaxed);
        let (sender, inbox) = mpsc::unbounded_channel();
        self.visits.lock().as_mut().map(|visits| visits.insert(id, sender));
        (Visit { link: self, id }, inbox)
    }

    pub(super) fn have_checked(&self, sites: Vec<Bytes>) {
        let _ = self.outbox.send(Up::Checked(sites));
    }

    /// What the peer knows of these connections. `None` if it does not answer.
    pub async fn census(
        &self,
        connections: Vec<Endpoints>,
        patience: Duration,
    ) -> Option<Vec<(Endpoints, Fate)>> {
        let (sender, answer) = oneshot::channel();
        self.censuses.lock().push_back(sender);
        self.outbox.send(Up::Census(connections)).ok()?;
        tokio::time::timeout(patience, answer).await.ok()?.ok()
    }

    pub(super) fn take_fates(&self, fates: Vec<(Endpoints, Fate)>) {
        let _ = self.censuses.lock().pop_front().map(|waiting| waiting.send(fates));
    }

    /// `None` if the peer does not answer.
    pub async fn call_admin(&self, call: admin::Call, patience: Duration) -> Option<admin::Answer> {
        let (number, (sender, answer)) =
            (self.next_visit.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        self.admin_calls.lock().extract_if(|_, waiting| waiting.is_closed()).for_each(drop);
        self.admin_calls.lock().insert(number, sender);
        self.outbox.send(Up::Admin(number, call)).ok()?;
        tokio::time::timeout(patience, answer).await.ok()?.ok()
    }

    pub(super) fn take_admin_answer(&self, number: u64, answer: admin::Answer) {
        let _ = self.admin_calls.lock().remove(&number).map(|waiting| waiting.send(answer));
    }

    pub fn teach(&self, feedback: RouteFeedback) {
        let _ = self.outbox.send(Up::Feedback(feedback));
    }

    /// Takes a parked response. `None` if the peer fails first.
    pub async fn claim(&self, ticket: Ticket, patience: Duration) -> Option<Response> {
        let claims = self.claims.lock().clone()?;
        tokio::select! {
            response = tokio::time::timeout(patience, claims.claim(ticket, patience)) => response.ok()?,
            () = self.suspected() => None,
        }
    }

    pub fn is_responsive(&self) -> bool {
        *self.responsive.borrow()
    }

    /// Completes when the peer stops answering pings. A peer that waits for a slow origin still does.
    pub async fn suspected(&self) {
        let _ = self.responsive.subscribe().wait_for(|responsive| !responsive).await;
    }

    pub(super) fn ping(&self) {
        self.round_trip.lock().ping(Instant::now());
        let _ = self.outbox.send(Up::Ping);
    }

    pub(super) fn pong(&self) {
        self.round_trip.lock().pong(Instant::now());
    }

    /// Returns whether that is a change.
    pub(super) fn set_responsive(&self, responsive: bool) -> bool {
        let change = |value: &mut bool| std::mem::replace(value, responsive) != responsive;
        let has_changed = self.responsive.send_if_modified(change);
        if has_changed && let Some(visits) = self.visits.lock().as_ref() {
            visits.values().for_each(|visit| drop(visit.send(Heard::Responsiveness)));
        }
        has_changed
    }

    pub(super) fn deliver(&self, id: VisitId, message: ToEntry) {
        if let Some(visit) = self.visits.lock().as_ref().and_then(|visits| visits.get(&id)) {
            let _ = visit.send(Heard::Message(message));
        }
    }

    pub(super) fn has_visits(&self) -> bool {
        self.visits.lock().as_ref().is_some_and(|visits| !visits.is_empty())
    }

    pub(super) fn close(&self) {
        self.set_responsive(false);
        *self.visits.lock() = None;
        *self.claims.lock() = None;
    }
}
