//! An entry's responses while their connection is at a target. Each waits for its return, or is
//! carried there. What the target has not sent when it gives the connection back is sent from here.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::{Buf, Bytes};
use offramp_cluster::protocol::ToClient;
use offramp_http::http2::{MAX_PAYLOAD, StreamId};
use offramp_policy::Waiting;
use offramp_session::{End, Progress, Stage};

use super::Responses;
use super::sending::Sending;

/// How much of one response may wait at the target, or on the way there.
const WINDOW: u64 = 128 << 10;
/// The same for all of a connection's.
const CONNECTION_WINDOW: u64 = 1 << 20;

#[derive(Default)]
pub struct Carriage {
    /// Since when it could have been sent.
    ready_at: Option<Instant>,
    is_carried: bool,
    /// The bytes that have gone to the target, and those of them that it has sent.
    passed: u64,
    confirmed: u64,
    unconfirmed: VecDeque<Bytes>,
    has_ended: bool,
}

impl Sending<'_> {
    fn pump(
        &mut self,
        cx: &mut Context<'_>,
        room: &mut u64,
        send: &mut impl FnMut(ToClient, bool),
    ) {
        let is_hit = self.is_hit;
        let left = self.left();
        let Some(carriage) = self.carriage.as_mut().filter(|carriage| carriage.is_carried) else {
            return;
        };
        while !carriage.has_ended {
            let under_way = carriage.passed - carriage.confirmed;
            let has_passed_all = left.is_some_and(|left| left <= under_way);
            let most = (WINDOW - under_way).min(MAX_PAYLOAD as u64).min(*room);
            let Poll::Ready(next) = self.body.poll_next(cx, most as usize) else { return };
            let next = next.filter(|_| !has_passed_all);
            carriage.has_ended = !matches!(next, Some(Ok(_)));
            let part = match next {
                Some(Ok(bytes)) if bytes.is_empty() => return,
                Some(Ok(bytes)) => {
                    *room -= bytes.len() as u64;
                    carriage.passed += bytes.len() as u64;
                    carriage.unconfirmed.push_back(bytes.clone());
                    ToClient::Piece(self.stream, bytes)
                }
                None if left.is_none() || has_passed_all => {
                    if let Some(trailers) = &self.body.trailers {
                        send(ToClient::Trailers(self.stream, trailers.to_pairs()), is_hit);
                    }
                    ToClient::End(self.stream)
                }
                None if self.may_pause => ToClient::Pause(self.stream),
                _ => ToClient::Cut(self.stream, self.code),
            };
            send(part, is_hit);
        }
    }
}

impl Responses<'_> {
    /// Those that could be sent if the connection were here. `blocked` are the streams with no window.
    /// One of unknown length counts with what has been carried of it.
    pub fn waiting(
        &mut self,
        cx: &mut Context<'_>,
        blocked: &[StreamId],
        now: Instant,
    ) -> Vec<(StreamId, Waiting)> {
        let waiting = self.all.iter_mut().filter_map(|sending| {
            let (has_begun, left) = (sending.head.is_none(), sending.left());
            let is_carried = sending.carriage.as_ref().is_some_and(|carriage| carriage.is_carried);
            let is_ready = match (is_carried, has_begun) {
                (true, _) => left.is_none(),
                // The end of a stream needs no window.
                (false, true) => {
                    (left == Some(0) || !blocked.contains(&sending.stream))
                        && !sending.is_starved(cx)
                }
                (false, false) => true,
            };
            let carriage = sending.carriage.get_or_insert_default();
            carriage.ready_at = is_ready.then(|| carriage.ready_at.unwrap_or(now));
            let waited = now - carriage.ready_at?;
            Some((
                sending.stream,
                Waiting { bytes: left.unwrap_or(carriage.passed), waited, has_begun },
            ))
        });
        waiting.collect()
    }

    /// Starts to carry one, unless that is under way.
    pub fn carry(&mut self, stream: StreamId) -> Option<ToClient> {
        let sending = self.all.iter_mut().find(|sending| sending.stream == stream)?;
        if std::mem::replace(&mut sending.carriage.get_or_insert_default().is_carried, true) {
            return None;
        }
        Some(ToClient::Start { stream, head: sending.block(), left: sending.left() })
    }

    /// Passes on as much of the carried bodies as the target has room for. `send` is told which are hits.
    /// Returns whether that has used up the last room.
    pub fn pump(&mut self, cx: &mut Context<'_>, mut send: impl FnMut(ToClient, bool)) -> bool {
        let mut room = CONNECTION_WINDOW.saturating_sub(self.under_way());
        let had_room = room > 0;
        self.all.iter_mut().for_each(|sending| sending.pump(cx, &mut room, &mut send));
        had_room && room == 0
    }

    fn under_way(&self) -> u64 {
        let carriages = self.all.iter().filter_map(|sending| sending.carriage.as_ref());
        carriages.map(|carriage| carriage.passed - carriage.confirmed).sum()
    }

    /// Whether so much is under way that nothing more is carried.
    pub fn is_carriage_full(&self) -> bool {
        self.under_way() >= CONNECTION_WINDOW
    }

    pub fn is_carrying(&self) -> bool {
        self.all
            .iter()
            .any(|sending| sending.carriage.as_ref().is_some_and(|carriage| carriage.is_carried))
    }

    /// Takes in how far the target has come with a carried one.
    pub fn confirm(&mut self, stream: StreamId, Progress { sent, stage }: Progress) {
        let Some(sending) = self.all.iter_mut().find(|sending| sending.stream == stream) else {
            return;
        };
        let Some(carriage) = &mut sending.carriage else { return };
        let mut news = sent.clamp(carriage.confirmed, carriage.passed) - carriage.confirmed;
        carriage.confirmed += news;
        sending.sent += news;
        sending.head = None;
        if news > 0 {
            sending.blocked_at = None;
        }
        while let Some(piece) = carriage.unconfirmed.front_mut().filter(|_| news > 0) {
            let len = piece.len().min(news as usize);
            piece.advance(len);
            news -= len as u64;
            carriage.unconfirmed.pop_front_if(|piece| piece.is_empty());
        }
        match (stage, self.all.iter().position(|sending| sending.stream == stream)) {
            (Stage::Ended(End::Paused), Some(position)) => self.pause(position),
            (Stage::Ended(end), _) => self.end(stream, end),
            _ => {}
        }
    }

    /// Sets aside those that are not carried, and have nothing more to send from here.
    pub(super) fn find_paused(&mut self, cx: &mut Context<'_>) {
        let is_carried = |sending: &Sending<'_>| {
            sending.carriage.as_ref().is_some_and(|carriage| carriage.is_carried)
        };
        while let Some(position) =
            self.all.iter_mut().position(|sending| !is_carried(sending) && sending.has_paused(cx))
        {
            self.pause(position);
        }
    }

    /// The connection is back.
    pub fn rewind(&mut self) {
        for sending in &mut self.all {
            if let Some(carriage) = sending.carriage.take() {
                sending.body.put_back(Vec::from(carriage.unconfirmed).concat().into());
            }
        }
    }
}
