//! Takes in what a connection's targets say.

use std::task::{Context, Poll};
use std::time::Instant;

use offramp_cluster::protocol::streams::{News, Progress, Stage};
use offramp_cluster::protocol::{Answer, ToEntry};
use offramp_http::Fields;
use offramp_http::http2::{ErrorCode, PackedRequest, StreamId};

use super::roaming::{Key, Roaming};
use crate::entry::Ended;
use crate::node::drops::Cause;
use crate::serve::http2::{Held, Own, Undecided};

impl<'a> Roaming<'a> {
    /// Fails if the connection has ended at a target, or its fate is unknown.
    pub(super) fn receive(
        &mut self,
        cx: &mut Context<'_>,
        own: &mut Own<'a>,
        held: &mut Option<Held>,
    ) -> Result<(), Ended> {
        let mut from = 0;
        while let Some((&key, visit)) = self.visits.range_mut(from..).next() {
            match visit.poll_receive(cx) {
                Poll::Pending => from = key + 1,
                Poll::Ready(Some(ToEntry::Streams(news))) => self.on_news(own, held, key, news)?,
                Poll::Ready(Some(ToEntry::Closed)) => {
                    self.away.iter_mut().for_each(|away| away.steering.end());
                    return Err(Ended);
                }
                Poll::Ready(message) if self.holder() == Some(key) => {
                    if let (Some(ToEntry::Aborted), Some(away)) = (message, &mut self.away) {
                        away.steering.blame = Cause::TargetAborted;
                    }
                    return Err(Ended);
                }
                Poll::Ready(_) => {
                    for stream in self.streams_at(key) {
                        self.abandon(own, stream, ErrorCode::Internal);
                    }
                    self.visits.remove(&key);
                }
            }
        }
        Ok(())
    }

    fn on_news(
        &mut self,
        own: &mut Own<'a>,
        held: &mut Option<Held>,
        key: Key,
        news: News,
    ) -> Result<(), Ended> {
        let is_asked =
            |stream: &StreamId| self.remote.get(stream).is_some_and(|remote| remote.visit == key);
        match news {
            News::Ready { stream, ready, report, len, has_begun, leg, .. } => {
                let Some(remote) =
                    self.remote.get_mut(&stream).filter(|remote| remote.visit == key)
                else {
                    return Ok(());
                };
                let Some(pending) = &mut remote.pending else { return Ok(()) };
                pending.trail.goes_on(&Answer::Ready(ready), report);
                (remote.ready, remote.len, remote.leg) = (Some(ready), len, leg);
                if let Some(away) = self.away.as_mut().filter(|away| away.visit == key) {
                    away.steering.thin_more(pending.acknowledged, len.unwrap_or(0));
                }
                if has_begun {
                    self.note_beginning(stream);
                }
            }
            News::Declined { stream, answer, report } if is_asked(&stream) => {
                self.on_declined(own, stream, answer, report);
            }
            News::Declined { .. } => {}
            News::Taken => {
                if let Some(away) = &mut self.away
                    && let Some(sent) = away.sent.take()
                {
                    away.steering.repeat(&self.connection.node, sent.snapshot.receive_next());
                }
                self.streams_at(key).into_iter().for_each(|stream| self.note_beginning(stream));
            }
            News::NotTaken(_) => {
                let sent = self.away.as_mut().and_then(|away| away.sent.take()).ok_or(Ended)?;
                *held = Some(self.come_home(own, *sent)?);
                self.give_up_moving(own, key);
            }
            News::Returned { progress, connection, .. } => {
                progress.into_iter().for_each(|progress| self.on_progress(own, progress));
                self.visits.get(&key).inspect(|visit| self.connection.node.count_move(&visit.peer));
                *held = Some(self.come_home(own, *connection)?);
            }
            News::Request { stream, request, has_body } => {
                let request =
                    request.map_err(PackedRequest::rejection).and_then(PackedRequest::unpack);
                own.on_request(stream, request, has_body);
            }
            News::Data { stream, bytes, is_last } => own.uploads.push(stream, &bytes, is_last),
            News::Trailers(stream, pairs) => {
                own.uploads.end_with(stream, Fields::from_pairs(pairs).map(Box::new))
            }
            News::Interim(stream, head) => {
                if let Some(head) = head.unpack().filter(|_| is_asked(&stream)) {
                    own.answers.interim.sender(stream).send(head);
                }
            }
            News::Reset(stream) => own.on_reset(stream),
            News::Unblocked(stream) => {
                self.away.iter_mut().for_each(|away| away.blocked.retain(|other| *other != stream));
            }
            News::Refilled(stream) => {
                self.remote.entry(stream).and_modify(|remote| remote.is_starved = false);
            }
            News::Sent(progress) => self.on_progress(own, progress),
        }
        Ok(())
    }

    /// Counts and logs a response that a target has begun, if it had it ready.
    fn note_beginning(&mut self, stream: StreamId) {
        self.note_activity();
        let Some(remote) = self.remote.get_mut(&stream) else { return };
        let (Some(ready), Some(visit)) = (remote.ready, self.visits.get(&remote.visit)) else {
            return;
        };
        if let Some(pending) = remote.pending.take() {
            let Undecided { exchange, offering, .. } = pending.undecided;
            let booking =
                offering.note_handoff(&exchange, &visit.peer, ready.promise, remote.leg.as_ref());
            remote.begun = booking.map(|booking| Box::new((exchange, booking)));
        }
    }

    fn on_progress(&mut self, own: &mut Own<'a>, progress: Progress) {
        self.note_activity();
        let Progress { stream, sent, stage } = progress;
        let Some(remote) = self.remote.get_mut(&stream) else {
            return own.responses.confirm(progress);
        };
        if remote.sent < sent {
            remote.blocked_since = None;
        }
        remote.note_sent(sent);
        remote.is_starved = stage == Stage::Starved;
        if matches!(stage, Stage::Ended | Stage::Paused)
            && let Some(remote) = self.remote.remove(&stream)
        {
            if let Some(away) = self.away.as_mut().filter(|_| remote.len > Some(sent)) {
                away.steering.thin_less(remote.len.unwrap_or(0));
            }
            if stage == Stage::Paused && !remote.go_on(own, stream, own.mobility) {
                own.responses.abort(stream, ErrorCode::Internal);
            }
        }
    }

    fn note_activity(&mut self) {
        if let Some(away) = &mut self.away {
            away.active_at = Instant::now();
        }
    }
}
