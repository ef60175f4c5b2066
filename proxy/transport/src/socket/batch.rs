//! All that is ready for one write: frames of our own, and between them bodies where they lie.

use std::io::IoSlice;

use bytes::Bytes;
use smallvec::SmallVec;

#[derive(Default)]
pub struct Batch {
    pub frames: Vec<u8>,
    /// Each with how much of `frames` goes before it.
    bodies: Vec<(usize, Bytes)>,
    body_len: usize,
}

impl Batch {
    /// After the frames so far.
    #[inline]
    pub fn push(&mut self, body: Bytes) {
        self.body_len += body.len();
        self.bodies.push((self.frames.len(), body));
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.frames.len() + self.body_len
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(super) fn parts(&self) -> SmallVec<[IoSlice<'_>; 32]> {
        let (mut parts, mut start) = (SmallVec::new(), 0);
        for (end, body) in &self.bodies {
            parts.extend([&self.frames[start..*end], body].map(IoSlice::new));
            start = *end;
        }
        parts.push(IoSlice::new(&self.frames[start..]));
        parts
    }

    pub(super) fn clear(&mut self) {
        self.frames.clear();
        self.bodies.clear();
        self.body_len = 0;
    }
}
