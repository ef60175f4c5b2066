//! One run: what the client asks for, what goes wrong, and what must hold at the end.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use offramp_session::StreamId;
use offramp_session::entry::VisitKey;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::client::{Client, Fate, Input, Stream};
use crate::entry::Entry;
use crate::target::Target;

/// No run takes nearly as many turns unless its nodes pass something to and fro for ever.
const MAX_TURNS: u32 = 100_000;

pub struct World {
    random: Pcg64Mcg,
    pub now: Instant,
    /// When some node has something to do next.
    due: Option<Instant>,
    /// The usual time of a message.
    pub delay: Duration,
    pub is_multiplexed: bool,
    pub weighs_wait: bool,
    pub client: Client,
    /// The present link to each target. A lost one is made anew.
    links: [VisitKey; 2],
    /// The entry has died, or a node or link that had the connection has failed.
    pub may_lose_connection: bool,
    /// A holder has begun to close, and so may not read a further request.
    pub is_closing: bool,
    seen: BTreeSet<&'static str>,
}

#[derive(Clone, Copy)]
enum Incident {
    Request,
    Cancel,
    Block,
    Leave,
    LoseLink,
    KillTarget,
    HangTarget,
    KillEntry,
    StopEntry,
}

impl World {
    pub fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    pub fn up_to(&mut self, millis: u64) -> Duration {
        Duration::from_micros(self.random.random_range(0..=millis * 1000))
    }

    /// When something arrives that is sent now.
    pub fn arrival(&mut self) -> Instant {
        self.now + self.delay.mul_f64(self.random.random_range(0.5..2.0))
    }

    /// If it has not come, there will be a turn then.
    pub fn has_come(&mut self, due: Instant) -> bool {
        if due > self.now {
            self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
        }
        due <= self.now
    }

    pub fn note_activity(&mut self) {
        self.has_come(self.now + Duration::from_millis(2));
    }

    pub fn note(&mut self, situation: &'static str) {
        self.seen.insert(situation);
    }

    pub fn pick_link(&mut self) -> VisitKey {
        self.links[self.random.random_range(0..2)]
    }

    /// The number by which the sessions know a stream.
    pub fn on_wire(&self, stream: StreamId) -> StreamId {
        if self.is_multiplexed { stream } else { 0 }
    }

    fn script(&mut self) -> Vec<(Instant, Incident)> {
        use Incident::*;
        let span = [20, 200, 3000][self.random.random_range(0..3)];
        let mut incidents = vec![Request; self.random.random_range(1..12)];
        let troubles = [
            Cancel, Cancel, Block, Block, Leave, LoseLink, LoseLink, KillTarget, HangTarget,
            KillEntry, StopEntry,
        ];
        for _ in 0..self.random.random_range(0..4) {
            incidents.push(troubles[self.random.random_range(0..troubles.len())]);
        }
        incidents.into_iter().map(|incident| (self.now + self.up_to(span), incident)).collect()
    }

    /// Returns whether it has happened, or must wait.
    fn stage(&mut self, incident: Incident, entry: &mut Entry, targets: &mut Vec<Target>) -> bool {
        let open = self.client.open_streams();
        let stream = open.get(self.random.random_range(0..open.len().max(1))).copied();
        let (which, now) = (self.random.random_range(0..2), self.now);
        let key = self.links[which];
        match (incident, stream) {
            (Incident::Request, _) if self.client.is_closed => {}
            (Incident::Request, Some(_)) if !self.is_multiplexed => return false,
            (Incident::Request, _) => {
                let stream = self.client.streams.len() as StreamId + 1;
                let len = [0, 2000, 60_000, 1_000_000, 6_000_000][self.random.random_range(0..5)];
                self.client.streams.insert(stream, Stream::default());
                self.client.unread.push_back((stream, Input::Request(len)));
            }
            (Incident::Cancel, Some(stream)) if self.is_multiplexed => {
                self.client.streams.get_mut(&stream).unwrap().fate = Fate::Cancelled;
                self.client.unread.push_back((stream, Input::Reset));
            }
            (Incident::Block, Some(stream)) => {
                let until = now + self.up_to(5000);
                self.client.streams.get_mut(&stream).unwrap().blocked_until = Some(until);
            }
            (Incident::Cancel | Incident::Block, _) => {}
            (Incident::Leave, _) => (self.client.is_closed, self.is_closing) = (true, true),
            (Incident::HangTarget, _) => targets[key as usize].hung_until = now + self.up_to(1500),
            (Incident::LoseLink | Incident::KillTarget, _) => {
                self.may_lose_connection |= entry.session.holder() == Some(key);
                self.lose(&mut targets[key as usize]);
                if let Incident::KillTarget = incident {
                    targets[key as usize].die(self);
                }
                self.links[which] = targets.len() as VisitKey;
                targets.push(Target::new(now));
            }
            (Incident::KillEntry, _) => {
                self.may_lose_connection = true;
                entry.die(self);
                targets.iter_mut().for_each(|target| self.lose(target));
            }
            (Incident::StopEntry, _) => entry.is_stopping = true,
        }
        true
    }

    /// Each end finds out in its own time.
    fn lose(&mut self, target: &mut Target) {
        target.is_lost = true;
        target.inbox.lose(self.random.random_range(0..3), self.now + self.up_to(100));
        target.outbox.lose(self.random.random_range(0..3), self.now + self.up_to(100));
    }
}

/// Returns the situations that it has come to.
pub fn run(seed: u64) -> BTreeSet<&'static str> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut world = World {
        now: Instant::now(),
        due: None,
        delay: Duration::from_micros([200, 3000, 30_000][random.random_range(0..3)]),
        is_multiplexed: random.random_bool(0.7),
        weighs_wait: random.random_bool(0.5),
        client: Client::default(),
        links: [0, 1],
        may_lose_connection: false,
        is_closing: false,
        seen: BTreeSet::new(),
        random,
    };
    let mut script = world.script();
    let (mut entry, mut targets) =
        (Entry::new(&mut world), vec![Target::new(world.now), Target::new(world.now)]);
    let mut has_lost_link = false;
    for turn in 0.. {
        assert!(turn < MAX_TURNS, "the run does not end");
        script.retain(|(due, incident)| {
            !(world.has_come(*due) && world.stage(*incident, &mut entry, &mut targets))
        });
        // The connection may go to a target whose loss the entry has yet to notice.
        let holder = entry.session.holder();
        world.may_lose_connection |= holder.is_some_and(|key| targets[key as usize].is_lost);
        has_lost_link |= targets.iter().any(|target| target.is_lost);
        entry.turn(&mut world, &mut targets);
        targets.iter_mut().for_each(|target| target.turn(&mut world));
        for until in Vec::from_iter(world.client.streams.values().filter_map(|it| it.blocked_until))
        {
            world.has_come(until);
        }
        let is_done = script.is_empty() && world.client.open_streams().is_empty();
        if is_done && !world.client.is_closed && entry.is_idle() && world.client.unread.is_empty() {
            world.client.is_closed = true;
            world.note_activity();
        }
        let Some(due) = world.due.take() else { break };
        world.now = due;
    }
    check_end(&world, &entry, &targets, has_lost_link);
    world.seen
}

fn check_end(world: &World, entry: &Entry, targets: &[Target], has_lost_link: bool) {
    let client = &world.client;
    assert!(entry.is_over && entry.is_idle(), "nothing happens any more: {:?}", client.streams);
    assert!(!client.has_socket() && !targets.iter().any(Target::is_holding), "a socket is left");
    assert!(targets.iter().all(|target| target.visit.is_none()), "a visit is left");
    if world.may_lose_connection {
        return;
    }
    for (id, stream) in &client.streams {
        let is_excused = match stream.fate {
            Fate::Whole | Fate::Cancelled => true,
            Fate::Cut => stream.blocked_until.is_some() || has_lost_link,
            Fate::Open => world.is_closing,
        };
        assert!(is_excused, "stream {id} is lost with no fault: {stream:?}");
        let recorded = entry.records.get(id).copied();
        assert!(recorded.is_some() || !stream.has_head, "stream {id} has no record");
        assert_eq!(recorded.unwrap_or(0), stream.got, "the record of stream {id} is wrong");
    }
}
