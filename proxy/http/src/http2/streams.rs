//! The state of each of a connection's streams, open or not (RFC 9113, 5.1).

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::frame::MAX_31_BITS;
use super::{MAX_STREAMS, StreamId, WIDE_WINDOW};

/// How many resets, and how many gaps in the numbers, are remembered.
const REMEMBERED: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stream {
    pub id: StreamId,
    /// The response's final head has been sent.
    pub is_answered: bool,
    /// The response has not ended.
    pub is_sending: bool,
    /// A change of settings can take it below 0.
    pub send_window: i64,
    /// `None` once the request has ended.
    pub upload: Option<Upload>,
    /// Bytes of the request's body that have not been released.
    pub held: u32,
    pub is_wide: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub window: u32,
    /// Bytes that have been passed on, of which the client has not been told.
    pub released: u32,
    /// By `Content-Length`.
    pub left: Option<u64>,
}

/// What a stream is that is not open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Absent {
    Idle,
    /// The client went on to a higher number without using it.
    Skipped,
    /// We ended it, and the client may have sent more before it knew.
    Abandoned,
    Closed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Streams {
    /// In the order of their numbers.
    pub open: VecDeque<Stream>,
    /// The highest number that the client has used.
    pub last: StreamId,
    /// The same, before the clock last moved. The client has seen no answer on any higher one.
    pub last_of_earlier_reads: StreamId,
    /// Set once a GOAWAY has named the last stream that is served.
    pub last_served: Option<StreamId>,
    abandoned: VecDeque<StreamId>,
    /// The used numbers on both sides of each gap.
    gaps: VecDeque<(StreamId, StreamId)>,
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() >= REMEMBERED {
        list.pop_front();
    }
    list.push_back(item);
}

impl Streams {
    #[inline]
    fn position(&self, id: StreamId) -> Option<usize> {
        self.open.binary_search_by_key(&id, |stream| stream.id).ok()
    }

    #[inline]
    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.open.get(self.position(id)?)
    }

    #[inline]
    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.position(id).and_then(|position| self.open.get_mut(position))
    }

    /// One that has ended still counts while its bytes wait.
    pub fn wide_uploads(&self) -> usize {
        let wide = self.open.iter().filter(|stream| stream.is_wide);
        wide.filter(|stream| stream.upload.is_some() || stream.held > 0).count()
    }

    pub fn absent(&self, id: StreamId) -> Absent {
        if id.is_multiple_of(2) || id > self.last {
            Absent::Idle
        } else if self.last_served.is_some_and(|last| id > last) || self.abandoned.contains(&id) {
            Absent::Abandoned
        } else if self.gaps.iter().any(|(before, after)| *before < id && id < *after) {
            Absent::Skipped
        } else {
            Absent::Closed
        }
    }

    /// The client has used an idle number.
    pub fn begin(&mut self, id: StreamId) {
        if id > self.last + 2 {
            remember(&mut self.gaps, (self.last, id));
        }
        self.last = id;
    }

    /// It must be the last that has begun.
    pub fn insert(&mut self, stream: Stream) {
        self.open.push_back(stream);
    }

    /// Returns whether it was open.
    pub fn remove(&mut self, id: StreamId) -> bool {
        self.position(id).and_then(|position| self.open.remove(position)).is_some()
    }

    /// Returns whether it was open.
    pub fn abandon(&mut self, id: StreamId) -> bool {
        remember(&mut self.abandoned, id);
        self.remove(id)
    }

    #[inline]
    pub fn close_if_ended(&mut self, id: StreamId) {
        if let Some(position) = self.position(id)
            && matches!(self.open[position], Stream { is_sending: false, upload: None, .. })
        {
            self.open.remove(position);
        }
    }

    pub fn is_sound(&self) -> bool {
        let is_in_range = |stream: &Stream| {
            let room_of = |upload: &Upload| u64::from(upload.window) + u64::from(upload.released);
            let room = stream.upload.as_ref().map_or(0, room_of);
            stream.id <= self.last
                && stream.send_window.unsigned_abs() <= MAX_31_BITS.into()
                && room + u64::from(stream.held) <= WIDE_WINDOW.into()
        };
        self.last <= MAX_31_BITS
            && self.open.len() <= MAX_STREAMS
            && self.open.iter().is_sorted_by(|one, next| one.id < next.id)
            && self.open.iter().all(is_in_range)
    }
}
