//! The entry's end of one visit: its messages, checked by the state machine.

use std::sync::Arc;
use std::time::Duration;

use offramp_policy::{FetchReason, Report};
use tokio::sync::mpsc;
use tracing::debug;

use offramp_cluster::protocol::{
    Answer, EntryState, InlineResponse, Leg, Offer, Ready, ToEntry, ToTarget, VisitId,
};
use offramp_cluster::{Session, wire_len};
use offramp_http::Fields;
use offramp_transport::{Body, Interim, Response};

/// Dropping it cancels the visit, unless that has ended.
pub struct Visit {
    session: Arc<Session>,
    id: VisitId,
    inbox: mpsc::UnboundedReceiver<ToEntry>,
    state: EntryState,
    /// What the target said along with its last answer.
    pub report: Report,
    /// What it said before that, if it may send only a part.
    pub leg: Option<Leg>,
    /// What the present request alone would have put on each link, and all of its messages.
    request_bytes: usize,
    control_bytes: usize,
    is_handoff: bool,
}

impl Visit {
    /// Makes an offer, and waits for the answer for as long as the target shows that it is alive.
    pub async fn offer(
        session: &Arc<Session>,
        offer: Offer,
        interim: Option<Interim>,
    ) -> (Self, Answer) {
        let (id, inbox) = session.open_visit();
        let (request_bytes, control_bytes) = (wire_len(&offer.head), wire_len(&offer));
        session.send(id, ToTarget::Offer(offer));
        let mut visit = Self {
            session: session.clone(),
            id,
            inbox,
            state: EntryState::Offered,
            report: Report::default(),
            leg: None,
            request_bytes,
            control_bytes,
            is_handoff: false,
        };
        let answer = tokio::select! {
            biased;
            Some(answer) = visit.answer(interim) => answer,
            () = session.suspected() => Answer::Refused(FetchReason::TargetFailed),
        };
        (visit, answer)
    }

    async fn answer(&mut self, interim: Option<Interim>) -> Option<Answer> {
        loop {
            match (self.receive().await?, &interim) {
                (ToEntry::Answer(answer, _), _) => return Some(answer),
                (ToEntry::Interim(head), Some(interim)) => {
                    head.unpack().into_iter().for_each(|head| interim.send(head))
                }
                _ => {}
            }
        }
    }

    /// As [`collect`]. The visit keeps the response parked meanwhile.
    pub async fn collect(
        &self,
        answer: Answer,
        patience: Duration,
    ) -> (Option<Response>, FetchReason) {
        if self.leg.as_ref().is_some_and(|leg| !leg.is_last()) {
            return (None, FetchReason::MoveFailed);
        }
        collect(&self.session, answer, patience).await
    }

    pub fn is_on(&self, session: &Arc<Session>) -> bool {
        Arc::ptr_eq(&self.session, session)
    }

    /// Does nothing if the visit's state does not allow `message`.
    pub fn send(&mut self, message: ToTarget) {
        if self.state.emit(&message) {
            if let ToTarget::Again(_) = message {
                self.leg = None;
            }
            self.control_bytes += wire_len(&message);
            self.is_handoff |= matches!(message, ToTarget::Move { .. });
            self.session.send(self.id, message);
        }
    }

    fn note(&mut self, message: &ToEntry) {
        match message {
            ToEntry::Next(head) => {
                self.settle_costs();
                self.request_bytes = wire_len(head);
            }
            ToEntry::Leg(leg) => self.leg = Some(leg.clone()),
            ToEntry::Paused(_) => self.settle_costs(),
            ToEntry::Answer(answer, report) => {
                self.report = *report;
                self.is_handoff = matches!(answer, Answer::Serving(_));
            }
            _ => {}
        }
        self.control_bytes += wire_len(message);
    }

    fn settle_costs(&mut self) {
        let control_bytes = std::mem::take(&mut self.control_bytes);
        if std::mem::take(&mut self.is_handoff) {
            *self.session.last_costs.lock() = Some((control_bytes, self.request_bytes));
        }
    }

    /// `None` if the link is lost.
    pub async fn receive(&mut self) -> Option<ToEntry> {
        loop {
            let message = self.inbox.recv().await?;
            if self.state.handle(&message) {
                self.note(&message);
                return Some(message);
            }
            debug!("ignored a message that a visit in state {:?} does not allow", self.state);
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.send(ToTarget::Cancel);
        self.settle_costs();
        self.session.end_visit(self.id);
    }
}

/// The response that `answer` brings or promises in place of a handoff, and the reason.
pub async fn collect(
    session: &Session,
    answer: Answer,
    patience: Duration,
) -> (Option<Response>, FetchReason) {
    let (response, reason) = match answer {
        Answer::Refused(reason) => return (None, reason),
        Answer::Referred(_) => return (None, FetchReason::NoTarget),
        Answer::Inline(inline, reason) => (response(inline), reason),
        Answer::Parked(ticket, reason) => (session.claim(ticket, patience).await, reason),
        Answer::Ready(Ready { ticket, .. }) => {
            (session.claim(ticket, patience).await, FetchReason::MoveFailed)
        }
        Answer::Serving(_) => (None, FetchReason::TargetFailed),
    };
    let reason = if response.is_some() { reason } else { FetchReason::TargetFailed };
    (response, reason)
}

fn response(inline: InlineResponse) -> Option<Response> {
    let InlineResponse { status, fields, body } = inline;
    Some(Response::new(status.try_into().ok()?, Fields::from_pairs(fields)?, Body::Full(body)))
}
