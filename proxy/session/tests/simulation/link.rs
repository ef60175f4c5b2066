//! One direction of a link. It keeps the order of its messages, and may lose all from some one on.

use std::collections::VecDeque;
use std::time::Instant;

pub struct Channel<T> {
    /// `None` tells of the loss.
    under_way: VecDeque<(Instant, Option<T>)>,
    is_lost: bool,
}

impl<T> Channel<T> {
    pub fn new() -> Self {
        Self { under_way: VecDeque::new(), is_lost: false }
    }

    /// The message takes along all that were to come later.
    pub fn send(&mut self, message: T, due: Instant) {
        if !self.is_lost {
            self.under_way.iter_mut().for_each(|(earlier, _)| *earlier = due.min(*earlier));
            self.under_way.push_back((due, Some(message)));
        }
    }

    /// The first `kept` messages still arrive.
    pub fn lose(&mut self, kept: usize, noticed_at: Instant) {
        if !std::mem::replace(&mut self.is_lost, true) {
            self.under_way.truncate(kept);
            self.under_way.push_back((noticed_at, None));
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.under_way.front().map(|(due, _)| *due)
    }

    pub fn receive(&mut self, now: Instant) -> Option<Option<T>> {
        self.under_way.pop_front_if(|(due, _)| *due <= now).map(|(_, message)| message)
    }
}
