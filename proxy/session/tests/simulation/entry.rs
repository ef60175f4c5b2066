//! A model of an entry's drivers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use offramp_policy::{MoveRules, Trips, WaitPrice, Waiting};
use offramp_session::entry::{
    Action, EntrySession, Event, Link, Local, Outcome, Settled, View, VisitKey,
};
use offramp_session::{Cause, End, OfferId, Stage, StreamId, ToEntry, ToTarget};

use crate::Model;
use crate::client::{Input, Part, Socket};
use crate::target::Target;
use crate::world::World;

pub struct Entry {
    pub session: EntrySession<Model>,
    socket: Option<Socket>,
    leaving_by: Option<Instant>,
    drained_at: Option<Instant>,
    last_offer: OfferId,
    offers: BTreeMap<OfferId, (VisitKey, Part)>,
    claims: Vec<(OfferId, VisitKey, Part)>,
    own: Vec<Own>,
    /// For each request that has ended, the bytes that the entry would log.
    pub records: BTreeMap<StreamId, u64>,
    pub is_stopping: bool,
    pub is_over: bool,
}

struct Own {
    part: Part,
    ready_at: Instant,
    /// What was left when the entry began to carry it.
    carried: Option<Part>,
    /// The stream is to be reset.
    is_cut: bool,
}

impl Entry {
    pub fn new(world: &mut World) -> Self {
        let (leaving_by, drained_at, last_offer, offers, claims, own, records) = Default::default();
        let (session, socket) = (EntrySession::new(world.now), Some(world.client.connect()));
        let (is_stopping, is_over) = (false, false);
        Self {
            session,
            socket,
            leaving_by,
            drained_at,
            last_offer,
            offers,
            claims,
            own,
            records,
            is_stopping,
            is_over,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.offers.is_empty() && self.claims.is_empty() && self.own.is_empty()
    }

    /// Its kernel resets a connection that is here.
    pub fn die(&mut self, world: &mut World) {
        world.client.is_closed |=
            self.socket.take().map(|socket| world.client.let_go(socket)).is_some();
        self.is_over = true;
        (self.offers, self.claims, self.own) = Default::default();
    }

    pub fn turn(&mut self, world: &mut World, targets: &mut [Target]) {
        for key in 0..targets.len() {
            while let Some(message) =
                targets[key].outbox.receive(world.now).filter(|_| !self.is_over)
            {
                let visit = key as VisitKey;
                if let Some(ToEntry::Ready { has_begun: false, .. }) = &message
                    && self.session.holder() == Some(visit)
                {
                    world.note("crossed a move");
                }
                if let Some(ToEntry::NotTaken | ToEntry::Returned(_)) = &message {
                    world.note(if matches!(message, Some(ToEntry::NotTaken)) {
                        "not taken"
                    } else {
                        "returned"
                    });
                }
                let event = message
                    .map_or(Event::LinkLost(visit), |message| Event::Message(visit, message));
                self.handle(world, targets, event);
            }
            targets[key].outbox.due().map(|due| world.has_come(due));
        }
        if self.is_over {
            return;
        }
        if self.is_stopping {
            self.handle(world, targets, Event::Stopping);
        }
        self.collect_claims(world, targets);
        if self.socket.is_some() {
            self.drive_socket(world, targets);
        }
        self.review(world, targets);
        if self.drained_at.is_some_and(|due| world.has_come(due)) && !self.is_over {
            assert!(self.session.destination().is_some(), "a connection drains for nothing");
            (self.leaving_by, self.drained_at) = (None, None);
            world.note_activity();
            let event = match world.chance(0.05) {
                true => Event::FreezeFailed,
                false => Event::Frozen(world.client.let_go(self.socket.take().unwrap())),
            };
            self.handle(world, targets, event);
        }
        self.session.poll_timeout().map(|due| world.has_come(due));
    }

    fn review(&mut self, world: &mut World, targets: &mut [Target]) {
        let now = world.now;
        let is_due =
            |own: &&Own| own.ready_at <= now && !world.client.is_blocked(own.part.stream, now);
        let waiting = Vec::from_iter(
            self.own.iter().filter(is_due).filter(|own| own.carried.is_none()).map(|own| {
                let Part { stream, has_begun, .. } = own.part;
                // A cut waits for the return, as if it were long.
                let bytes = if own.is_cut { 1 << 30 } else { own.part.left() };
                (stream, Waiting { bytes, waited: now - own.ready_at, has_begun })
            }),
        );
        let trips = Trips { client: world.delay * 4, backbone: world.delay * 2, cold_rounds: 0 };
        let view = View {
            rules: world.is_multiplexed.then(|| MoveRules {
                min_size: 4096,
                price: WaitPrice::default(),
                weighs_wait: world.weighs_wait,
            }),
            flow_idle: Duration::from_secs(3600),
            longest_pause: Duration::from_secs(2),
            link: &|key| Link { trips, is_responsive: targets[key as usize].hung_until <= now },
            local: Local {
                is_blocked: Some(&|stream| {
                    world.is_multiplexed && world.client.is_blocked(stream, now)
                }),
                left: self.own.iter().filter(is_due).map(|own| own.part.left()).sum(),
                is_draining: world.is_multiplexed && self.drained_at.is_some(),
                has_heads: self.own.iter().filter(is_due).any(|own| !own.part.has_begun),
                waiting: &waiting,
                is_carrying: self.own.iter().any(|own| own.carried.is_some()),
                ..Local::default()
            },
        };
        self.session.review(&view, now);
        self.perform_all(world, targets);
        self.own.iter().for_each(|own| _ = world.has_come(own.ready_at));
    }

    fn drive_socket(&mut self, world: &mut World, targets: &mut [Target]) {
        if world.client.is_closed {
            return self.handle(world, targets, Event::Close(Cause::ClientLeft));
        }
        while let Some(input) = world.client.unread.pop_front() {
            self.on_input(world, input);
            self.perform_all(world, targets);
        }
        if self.drained_at.is_some() {
            return;
        }
        for mut own in std::mem::take(&mut self.own) {
            let Own { part, ready_at, is_cut, .. } = &mut own;
            if *is_cut {
                world.client.cut(part.stream);
            } else if *ready_at <= world.now && !world.client.is_blocked(part.stream, world.now) {
                let until = part.len;
                world.client.receive(self.socket.as_mut().unwrap(), part, until);
                world.note_activity();
            }
            match *is_cut || (part.has_begun && part.left() == 0) {
                true => self.record(*part),
                false => self.own.push(own),
            }
        }
        if self.leaving_by.is_some_and(|by| self.own.is_empty() || world.has_come(by)) {
            self.drained_at = Some(world.arrival());
        }
    }

    fn on_input(&mut self, world: &mut World, (stream, input): (StreamId, Input)) {
        match input {
            Input::Request(len) => {
                self.decide(world, Part { stream, has_begun: false, offset: 0, len })
            }
            Input::Reset => {
                let own =
                    self.own.extract_if(.., |own| own.part.stream == stream).map(|own| own.part);
                Vec::from_iter(own).into_iter().for_each(|part| self.record(part));
                self.session.handle(Event::Cancelled(stream), world.now);
            }
        }
    }

    fn decide(&mut self, world: &mut World, part: Part) {
        if world.chance(0.3) {
            return self.fetch(world, part, false);
        }
        let (offer, visit) = (self.last_offer + 1, world.pick_link());
        self.last_offer = offer;
        self.offers.insert(offer, (visit, part));
        let stream = world.on_wire(part.stream);
        self.session.handle(Event::Offer { offer, stream, visit, request: part }, world.now);
    }

    fn fetch(&mut self, world: &mut World, part: Part, is_cut: bool) {
        if world.client.has_reset(part.stream) {
            return self.record(part);
        }
        let ready_at = world.now + world.up_to(30);
        self.own.push(Own { part, ready_at, carried: None, is_cut });
    }

    fn record(&mut self, part: Part) {
        assert!(
            self.records.insert(part.stream, part.offset).is_none(),
            "{part:?} is recorded twice"
        );
    }

    fn collect_claims(&mut self, world: &mut World, targets: &mut [Target]) {
        for (offer, key, part) in std::mem::take(&mut self.claims) {
            let target = &mut targets[key as usize];
            match target.parked(offer) {
                _ if target.is_lost => self.fetch(world, part, part.has_begun),
                Some(parked) => {
                    assert_eq!(parked, part, "the entry is wrong about what is left");
                    target.inbox.send(ToTarget::Forget(offer), world.arrival());
                    self.fetch(world, part, false);
                }
                None => {
                    self.claims.push((offer, key, part));
                    continue;
                }
            }
            world.note_activity();
        }
    }

    fn handle(&mut self, world: &mut World, targets: &mut [Target], event: Event<Model>) {
        self.session.handle(event, world.now);
        self.perform_all(world, targets);
    }

    fn perform_all(&mut self, world: &mut World, targets: &mut [Target]) {
        while let Some(action) = self.session.poll_action() {
            match action {
                Action::Send(key, message) => {
                    targets[key as usize].inbox.send(message, world.arrival())
                }
                Action::Interim(offer, ()) | Action::Ready(offer, ..) | Action::Begin(offer) => {
                    assert!(self.offers.contains_key(&offer), "an offer is heard of after its end");
                }
                Action::Settle(settled) => self.on_settled(world, settled),
                Action::Leave(by) => {
                    self.leaving_by = Some(self.leaving_by.map_or(by, |it| it.min(by)))
                }
                Action::Stay => (self.leaving_by, self.drained_at) = (None, None),
                Action::Carry(stream) => {
                    assert!(world.is_multiplexed, "an HTTP/1 response is carried");
                    let own = self.own.iter_mut().find(|own| own.part.stream == stream).unwrap();
                    own.carried = Some(own.part);
                    world.note("carried");
                    self.session.handle(Event::Carry(own.part, own.part.left()), world.now);
                }
                Action::Carried(stream, progress) => {
                    let Some(index) = self.own.iter().position(|own| own.part.stream == stream)
                    else {
                        continue;
                    };
                    let own = &mut self.own[index];
                    own.part = own.carried.unwrap().after(progress.sent);
                    if let Stage::Ended(_) = progress.stage {
                        let part = self.own.remove(index).part;
                        self.record(part);
                    }
                }
                Action::Client(input) => self.on_input(world, input),
                Action::Restore(socket) => {
                    self.socket = Some(world.client.restore(socket));
                    self.own.iter_mut().for_each(|own| own.carried = None);
                }
                Action::End(cause) => self.end(world, targets, cause),
                Action::CheckFlow => panic!("a connection is left at a target"),
                Action::Speak | Action::Taken | Action::ReadAcknowledged => {}
            }
            world.note_activity();
        }
    }

    fn on_settled(&mut self, world: &mut World, Settled { offer, sent, outcome }: Settled<Model>) {
        let (key, part) = self.offers.remove(&offer).expect("an offer is settled twice");
        let part = sent.map_or(part, |sent| part.after(sent));
        match outcome {
            Outcome::Declined(true) => self.claims.push((offer, key, part)),
            Outcome::Declined(false) => {
                world.note("declined");
                self.decide(world, part);
            }
            Outcome::Claim(_) => {
                world.note(if sent.is_some() {
                    "claimed after its start"
                } else {
                    "claimed before its start"
                });
                self.claims.push((offer, key, part));
            }
            Outcome::Withdrawn(_) => {
                world.note("withdrawn");
                self.fetch(world, part, false);
            }
            Outcome::Stalled => {
                world.note("stalled");
                self.fetch(world, part, true);
            }
            Outcome::Ended(End::Paused) => {
                world.note("paused");
                self.decide(world, part);
            }
            Outcome::Ended(_) => self.record(part),
        }
    }

    fn end(&mut self, world: &mut World, targets: &mut [Target], cause: Option<Cause>) {
        match cause {
            Some(Cause::TargetLost) => {
                world.note("holder lost");
                assert!(
                    world.may_lose_connection,
                    "a target that had no connection has taken one along"
                );
            }
            Some(Cause::TargetAborted) => world.note("target aborted"),
            _ => assert!(world.client.is_closed, "a client is left waiting"),
        }
        assert!(self.offers.is_empty(), "an offer outlives its connection");
        for (offer, key, part) in std::mem::take(&mut self.claims) {
            targets[key as usize].inbox.send(ToTarget::Forget(offer), world.arrival());
            self.record(part);
        }
        std::mem::take(&mut self.own).into_iter().for_each(|own| self.record(own.part));
        self.socket.take().map(|socket| world.client.let_go(socket));
        (self.is_over, world.client.is_closed) = (true, true);
    }
}
