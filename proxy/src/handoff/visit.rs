//! The entry's end of one visit: its messages, checked by the state machine.

use std::sync::Arc;
use std::time::Duration;

use offramp_policy::FetchReason;
use tokio::sync::mpsc;
use tracing::debug;

use super::protocol::{
    Answer, EntryState, InlineResponse, Offer, Ready, ToEntry, ToTarget, VisitId,
};
use crate::cluster::Session;
use crate::http::{Body, Response, fields};

/// Dropping it cancels the visit, unless that has ended.
pub struct Visit {
    session: Arc<Session>,
    id: VisitId,
    inbox: mpsc::UnboundedReceiver<ToEntry>,
    state: EntryState,
}

impl Visit {
    /// Makes an offer, and waits for the answer for as long as the target shows that it is alive.
    pub async fn offer(session: &Arc<Session>, offer: Offer) -> (Self, Answer) {
        let (id, inbox) = session.open_visit();
        session.send(id, ToTarget::Offer(offer));
        let mut visit = Self { session: session.clone(), id, inbox, state: EntryState::Offered };
        let answer = tokio::select! {
            biased;
            Some(ToEntry::Answer(answer)) = visit.receive() => answer,
            () = session.suspected() => Answer::Refused(FetchReason::TargetFailed),
        };
        (visit, answer)
    }

    /// The response that `answer` brings or promises in place of a handoff, and the reason.
    pub async fn collect(
        &self,
        answer: Answer,
        patience: Duration,
    ) -> (Option<Response>, FetchReason) {
        let (response, reason) = match answer {
            Answer::Refused(reason) => return (None, reason),
            Answer::Inline(inline, reason) => (response(inline), reason),
            Answer::Parked(ticket, reason) => (self.session.claim(ticket, patience).await, reason),
            Answer::Ready(Ready { ticket, .. }) => {
                (self.session.claim(ticket, patience).await, FetchReason::MoveFailed)
            }
            Answer::Serving(_) => (None, FetchReason::TargetFailed),
        };
        let reason = if response.is_some() { reason } else { FetchReason::TargetFailed };
        (response, reason)
    }

    pub(super) fn is_on(&self, session: &Arc<Session>) -> bool {
        Arc::ptr_eq(&self.session, session)
    }

    /// Does nothing if the visit's state does not allow `message`.
    pub(super) fn send(&mut self, message: ToTarget) {
        if self.state.emit(&message) {
            self.session.send(self.id, message);
        }
    }

    /// `None` if the link is lost.
    pub(super) async fn receive(&mut self) -> Option<ToEntry> {
        loop {
            let message = self.inbox.recv().await?;
            if self.state.handle(&message) {
                return Some(message);
            }
            debug!("ignored a message that a visit in state {:?} does not allow", self.state);
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.send(ToTarget::Cancel);
        self.session.end_visit(self.id);
    }
}

fn response(inline: InlineResponse) -> Option<Response> {
    let mut response = Response::new(Body::Full(inline.body));
    *response.status_mut() = inline.status.try_into().ok()?;
    *response.headers_mut() = fields::from_pairs(inline.fields)?;
    Some(response)
}
