//! What an entry knows of the other nodes' part in one HTTP/2 connection.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::time::{Duration, Instant};

use offramp_cluster::protocol::streams::Moving;
use offramp_cluster::protocol::{Leg, Ready};
use offramp_http::http2::StreamId;
use tokio::time::{Sleep, sleep};

use super::visit::Visit;
use crate::entry::steering::Steering;
use crate::fetch::{Reach, Trail};
use crate::node::metrics::Counted;
use crate::plan::Booking;
use crate::plan::Mobility;
use crate::request::{Connection, Exchange};
use crate::serve::http2::{Held, Own, Streams, Undecided};

/// What a body of unknown length is taken for, once it has been long enough for a handoff.
const UNKNOWN_LEN: u64 = 1 << 20;

/// Names a visit among one connection's.
pub type Key = u32;

pub struct Roaming<'a> {
    pub connection: &'a Connection,
    pub visits: BTreeMap<Key, Visit>,
    pub next_key: Key,
    /// The streams that targets have been offered, and have not finished.
    pub remote: BTreeMap<StreamId, Remote<'a>>,
    pub away: Option<Away>,
    /// Where the connection is about to go from here.
    pub destination: Option<Key>,
    pub reach: Reach,
    /// The last offer was made under `auto`.
    pub weighs_wait: bool,
    pub started: Instant,
    pub timer: Pin<Box<Sleep>>,
}

pub struct Remote<'a> {
    pub visit: Key,
    /// `None` once the target has begun the response.
    pub pending: Option<Box<Pending<'a>>>,
    /// `None` until the target has it ready.
    pub ready: Option<Ready>,
    pub len: Option<u64>,
    pub sent: u64,
    /// Set if others could go on with it.
    pub leg: Option<Leg>,
    /// Set once such a one has begun.
    pub begun: Option<Box<(Exchange<'a>, Booking)>>,
    pub is_starved: bool,
    /// Since when it could have been sent, were the connection there.
    pub waiting_since: Option<Instant>,
    /// Since when the client has had no room for it.
    pub blocked_since: Option<Instant>,
}

/// What is needed in case the target does not send the response after all.
pub struct Pending<'a> {
    pub undecided: Undecided<'a>,
    pub trail: Trail<'a>,
    pub is_black_hole: bool,
    /// What the client had acknowledged when the offer went to the holder.
    pub acknowledged: Option<u32>,
}

pub struct Away {
    pub visit: Key,
    pub steering: Steering,
    /// Kept until the target has taken it.
    pub sent: Option<Box<Moving>>,
    /// The streams that had no window when it left, and have got none since.
    pub blocked: Vec<StreamId>,
    /// When the target last had something to send.
    pub active_at: Instant,
    /// Since when it has had no response of its own.
    pub idle_since: Option<Instant>,
    /// The deadline that the target has been given.
    pub recalled_by: Option<Instant>,
    pub upload_since: Option<Instant>,
    pub flow_checked_at: Instant,
    pub is_released: bool,
    /// Set while a response needs this process.
    pub dependent: Option<Counted>,
}

impl<'a> Remote<'a> {
    /// Whether its target will leave a part of it to others.
    pub fn will_pause(&self) -> bool {
        self.leg.as_ref().is_some_and(|leg| !leg.is_last())
    }

    pub fn note_sent(&mut self, sent: u64) {
        self.sent = sent;
        self.begun.iter_mut().for_each(|begun| begun.1.sent = sent);
    }

    /// Has the rest decided anew. False if it cannot go on without its target.
    pub fn go_on(self, own: &mut Own<'a>, stream: StreamId, mobility: Mobility<'static>) -> bool {
        let (Some(leg), Some(begun)) = (self.leg, self.begun) else { return false };
        let (mut exchange, _) = *begun;
        exchange.resume_after(&leg.span, self.sent);
        own.answers.go_on(stream, exchange, mobility);
        true
    }

    pub fn has_begun(&self) -> bool {
        self.pending.is_none()
    }

    pub fn left(&self) -> u64 {
        self.len.map_or(UNKNOWN_LEN, |len| len.saturating_sub(self.sent))
    }
}

impl<'a> Roaming<'a> {
    pub fn new(own: &mut Own<'a>, held: &Held) -> Box<Self> {
        own.cancelled = Some(Vec::new());
        Box::new(Self {
            connection: own.connection(),
            visits: BTreeMap::new(),
            next_key: 0,
            remote: BTreeMap::new(),
            away: None,
            destination: None,
            reach: Reach::of(&held.client.socket),
            weighs_wait: true,
            started: Instant::now(),
            timer: Box::pin(sleep(Duration::ZERO)),
        })
    }

    pub fn is_over(&self) -> bool {
        self.visits.is_empty()
    }

    /// The visit that has the connection.
    pub fn holder(&self) -> Option<Key> {
        self.away.as_ref().map(|away| away.visit)
    }

    pub fn at(&self, key: Key) -> impl Iterator<Item = (StreamId, &Remote<'a>)> {
        self.remote
            .iter()
            .filter(move |(_, remote)| remote.visit == key)
            .map(|(stream, remote)| (*stream, remote))
    }

    pub fn streams_at(&self, key: Key) -> Vec<StreamId> {
        self.at(key).map(|(stream, _)| stream).collect()
    }
}
