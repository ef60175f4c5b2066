//! A response that changes senders. It pauses between two slices, and its rest takes the path again,
//! as a request for that range whose head is dropped. It has one record.

use offramp_cache::Span;
use offramp_transport::Response;

use crate::request::Exchange;

pub struct Resumed {
    /// What is left to send.
    pub rest: Span,
    /// The offset of its first byte. Only its entry keeps that.
    pub begun_at: Option<u64>,
    pub empty_legs: u32,
}

impl Resumed {
    pub fn at_target(rest: Span) -> Box<Self> {
        Box::new(Self { rest, begun_at: None, empty_legs: 0 })
    }
}

impl Exchange<'_> {
    /// At an entry, for a leg of `span` that has paused after `sent` bytes.
    pub(crate) fn resume_after(&mut self, span: &Span, sent: u64) {
        let begun_at = self.resumed.as_ref().map_or(Some(span.range.start), |it| it.begun_at);
        let earlier = self.resumed.as_ref().map_or(0, |resumed| resumed.empty_legs);
        let empty_legs = if sent == 0 { earlier + 1 } else { 0 };
        self.resumed = Some(Box::new(Resumed { rest: span.after(sent), begun_at, empty_legs }));
    }

    /// Whether `response` is what a response that has begun goes on with, if one has.
    #[inline]
    pub(crate) fn goes_on_with(&self, response: &Response) -> bool {
        self.resumed.as_ref().is_none_or(|resumed| {
            let rest = &resumed.rest;
            let span = Span::of(response.status(), &response.head.fields());
            span.is_some_and(|span| (&span.range, span.version) == (&rest.range, rest.version))
                && response.body.length() == Some(rest.range.end - rest.range.start)
        })
    }
}
