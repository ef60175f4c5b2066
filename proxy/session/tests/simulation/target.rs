//! A model of a target's drivers, at the end of one link.

use std::collections::BTreeMap;
use std::time::Instant;

use offramp_session::target::{Action, Event, TargetSession};
use offramp_session::{Cause, End, OfferId, Progress, Ready, Stage, StreamId, ToEntry, ToTarget};

use crate::Model;
use crate::client::{Input, Part, Socket};
use crate::link::Channel;
use crate::world::World;

pub struct Target {
    pub inbox: Channel<ToTarget<Model>>,
    pub outbox: Channel<ToEntry<Model>>,
    /// Until then it does nothing, and its entry suspects it.
    pub hung_until: Instant,
    pub is_lost: bool,
    pub visit: Option<Visit>,
}

#[derive(Default)]
pub struct Visit {
    session: TargetSession<Model>,
    offers: BTreeMap<OfferId, Offered>,
    sending: Vec<Sending>,
    socket: Option<Socket>,
    custody: Custody,
    is_released: bool,
    is_over: bool,
}

#[derive(Clone, Copy, Default)]
enum Custody {
    #[default]
    Staying,
    LeavingBy(Instant),
    DrainedAt(Instant),
    ClosedAt(Instant),
}

enum Offered {
    Preparing(Part, Instant),
    /// With the offset at which it pauses or ends.
    Ready(Part, u64),
    Begun,
    Parked(Part),
}

struct Sending {
    /// `None` if the entry carries it.
    offer: Option<OfferId>,
    part: Part,
    until: u64,
    sent: u64,
}

impl Target {
    pub fn new(now: Instant) -> Self {
        let (inbox, outbox) = (Channel::new(), Channel::new());
        Self { inbox, outbox, hung_until: now, is_lost: false, visit: None }
    }

    pub fn parked(&self, offer: OfferId) -> Option<Part> {
        let Offered::Parked(part) = self.visit.as_ref()?.offers.get(&offer)? else { return None };
        Some(*part)
    }

    pub fn is_holding(&self) -> bool {
        self.visit.as_ref().is_some_and(|visit| visit.socket.is_some())
    }

    pub fn die(&mut self, world: &mut World) {
        self.visit.take().and_then(|visit| visit.socket).map(|socket| world.client.let_go(socket));
        self.inbox = Channel::new();
        self.inbox.lose(0, world.now);
    }

    pub fn turn(&mut self, world: &mut World) {
        if !world.has_come(self.hung_until) {
            return;
        }
        while let Some(message) = self.inbox.receive(world.now) {
            if let Some(ToTarget::Offer(..)) = message {
                self.visit.get_or_insert_default();
            }
            if let Some(visit) = &mut self.visit {
                visit.handle(
                    world,
                    &mut self.outbox,
                    message.map_or(Event::LinkLost, Event::Message),
                );
            }
            self.visit.take_if(|visit| visit.is_over);
        }
        if let Some(visit) = &mut self.visit {
            visit.answer_offers(world, &mut self.outbox);
            visit.drive_socket(world, &mut self.outbox);
        }
        if let Some(visit) = self.visit.take_if(|visit| visit.is_over || visit.session.is_idle()) {
            assert!(visit.offers.is_empty() && visit.socket.is_none(), "a visit ends too soon");
        }
        self.inbox.due().map(|due| world.has_come(due));
    }
}

impl Visit {
    fn handle(
        &mut self,
        world: &mut World,
        outbox: &mut Channel<ToEntry<Model>>,
        event: Event<Model>,
    ) {
        self.session.handle(event, world.now);
        while let Some(action) = self.session.poll_action() {
            world.note_activity();
            match action {
                Action::Send(message) => {
                    let hold = if message.is_urgent(world.is_multiplexed) { 0 } else { 50 };
                    let due = world.arrival() + world.up_to(hold);
                    outbox.send(message, due);
                }
                Action::Prepare(offer, _, part) => {
                    let most = if world.chance(0.2) { 300 } else { 10 };
                    let due = world.now + world.up_to(most);
                    assert!(self.offers.insert(offer, Offered::Preparing(part, due)).is_none());
                }
                Action::Interim(..) => assert!(self.socket.is_some()),
                Action::Begin(offer) => {
                    assert!(self.socket.is_some(), "a response begins with no socket");
                    let Some(Offered::Ready(part, until)) =
                        self.offers.insert(offer, Offered::Begun)
                    else {
                        panic!("a response begins that is not ready");
                    };
                    self.sending.push(Sending { offer: Some(offer), part, until, sent: 0 });
                }
                Action::Park(offer) => {
                    let part = match self.offers[&offer] {
                        Offered::Ready(part, _) => part,
                        _ => self.sending.iter().find(|it| it.offer == Some(offer)).unwrap().part,
                    };
                    self.sending.retain(|sending| sending.offer != Some(offer));
                    self.offers.insert(offer, Offered::Parked(part));
                }
                Action::Discard(offer) => {
                    assert!(self.offers.remove(&offer).is_some(), "an offer is discarded twice");
                    self.sending.retain(|sending| sending.offer != Some(offer));
                }
                Action::Restore(_) if world.chance(0.1) => {
                    self.session.handle(Event::RestoreFailed, world.now)
                }
                Action::Restore(socket) => {
                    (self.socket, self.custody) =
                        (Some(world.client.restore(socket)), Custody::Staying);
                    self.session.handle(Event::Restored, world.now);
                }
                Action::Leave(by) => match &mut self.custody {
                    Custody::LeavingBy(earlier) => *earlier = by.min(*earlier),
                    custody => *custody = Custody::LeavingBy(by),
                },
                Action::Carry(part) => {
                    self.sending.push(Sending { offer: None, part, until: part.len, sent: 0 })
                }
                Action::Release => {
                    world.note("released");
                    self.is_released = true;
                }
                Action::Orphaned => {
                    (self.is_released, self.custody) = (true, Custody::Staying);
                    self.sending.retain(|sending| sending.offer.is_some());
                    for stream in world.client.open_streams() {
                        if !self.session.has_offer(world.on_wire(stream)) {
                            world.client.cut(stream);
                        }
                    }
                }
                Action::Abort => {
                    self.is_over = true;
                    self.socket.take().map(|socket| world.client.let_go(socket));
                }
            }
        }
    }

    fn answer_offers(&mut self, world: &mut World, outbox: &mut Channel<ToEntry<Model>>) {
        for offer in Vec::from_iter(self.offers.keys().copied()) {
            let Some(&Offered::Preparing(part, due)) = self.offers.get(&offer) else { continue };
            if !world.has_come(due) {
                continue;
            }
            if world.chance(0.1) {
                self.handle(world, outbox, Event::Interim(offer, ()));
            }
            let event = if world.chance(0.2) {
                self.offers.insert(offer, Offered::Parked(part));
                let is_parked = world.chance(0.5);
                Event::Declined { offer, refusal: is_parked, is_parked }
            } else {
                let will_pause = part.left() > 1000 && world.chance(0.2);
                let len = if will_pause { part.left() / 2 } else { part.left() };
                self.offers.insert(offer, Offered::Ready(part, part.offset + len));
                let len = Some(len).filter(|_| will_pause || world.chance(0.8));
                Event::Ready(offer, Ready { promise: (), len, will_pause })
            };
            self.handle(world, outbox, event);
        }
    }

    fn drive_socket(&mut self, world: &mut World, outbox: &mut Channel<ToEntry<Model>>) {
        if self.socket.is_none() {
            return;
        }
        if let Custody::ClosedAt(due) = self.custody {
            if world.has_come(due) {
                let is_known_to_client = world.chance(0.8);
                world.client.is_closed |= is_known_to_client || self.session.is_orphaned();
                self.handle(world, outbox, Event::Closed { is_known_to_client });
            }
            return;
        }
        while let Some((stream, input)) = world.client.unread.pop_front() {
            if let Input::Reset = input {
                self.end(world, outbox, stream, End::Failed(Cause::ClientLeft));
            } else if self.session.is_orphaned() {
                world.client.cut(stream);
            }
            self.handle(world, outbox, Event::Client((stream, input)));
        }
        let has_work = !self.sending.is_empty()
            || self.offers.values().any(|it| matches!(it, Offered::Preparing(..)));
        if world.client.is_closed
            || (self.is_released && !has_work && world.client.open_streams().is_empty())
        {
            while let Some(sending) = self.sending.first() {
                self.end(world, outbox, sending.part.stream, End::Failed(Cause::ClientLeft));
            }
            self.custody = Custody::ClosedAt(world.arrival());
            world.is_closing = true;
            world.note_activity();
            return self.handle(world, outbox, Event::Closing);
        }
        match self.custody {
            Custody::DrainedAt(due) if world.has_come(due) => return self.give_back(world, outbox),
            Custody::DrainedAt(_) => return,
            _ => self.send(world, outbox),
        }
        if let Custody::LeavingBy(by) = self.custody
            && (!has_work || world.has_come(by))
        {
            self.custody = Custody::DrainedAt(world.arrival());
            world.note_activity();
            self.handle(world, outbox, Event::Draining);
        }
    }

    fn send(&mut self, world: &mut World, outbox: &mut Channel<ToEntry<Model>>) {
        for stream in Vec::from_iter(self.sending.iter().map(|sending| sending.part.stream)) {
            if world.client.has_reset(stream) {
                self.end(world, outbox, stream, End::Failed(Cause::ClientLeft));
            }
        }
        let mut ended = Vec::new();
        for Sending { part, until, sent, .. } in &mut self.sending {
            // A head needs no window.
            let until =
                if world.client.is_blocked(part.stream, world.now) { part.offset } else { *until };
            if part.offset < until || !part.has_begun {
                *sent += world.client.receive(self.socket.as_mut().unwrap(), part, until);
                world.note_activity();
            }
        }
        for Sending { part, until, .. } in
            self.sending.iter().filter(|it| it.part.offset == it.until)
        {
            ended.push((part.stream, if *until == part.len { End::Complete } else { End::Paused }));
        }
        for (stream, end) in ended {
            if end == End::Complete && self.session.is_orphaned() && !world.client.is_closed {
                world.note("finished by an orphan");
            }
            self.end(world, outbox, stream, end);
        }
    }

    fn end(
        &mut self,
        world: &mut World,
        outbox: &mut Channel<ToEntry<Model>>,
        stream: StreamId,
        end: End,
    ) {
        let Some(index) = self.sending.iter().position(|it| it.part.stream == stream) else {
            return;
        };
        let progress = Progress { sent: self.sending.remove(index).sent, stage: Stage::Ended(end) };
        self.handle(world, outbox, Event::Progress(world.on_wire(stream), progress));
    }

    fn give_back(&mut self, world: &mut World, outbox: &mut Channel<ToEntry<Model>>) {
        let begun = self.sending.iter().filter(|sending| sending.part.has_begun);
        for (stream, sent) in
            Vec::from_iter(begun.map(|sending| (sending.part.stream, sending.sent)))
        {
            self.handle(
                world,
                outbox,
                Event::Progress(world.on_wire(stream), Progress { sent, stage: Stage::Sending }),
            );
        }
        self.sending.retain(|sending| sending.offer.is_some());
        let socket = world.client.let_go(self.socket.take().unwrap());
        if world.chance(0.02) {
            world.may_lose_connection = true;
            return self.handle(world, outbox, Event::Closed { is_known_to_client: false });
        }
        self.is_released = false;
        self.handle(world, outbox, Event::Frozen(socket));
    }
}
