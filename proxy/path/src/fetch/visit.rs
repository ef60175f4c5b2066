//! A visit that moves no connection, and the response that a target sends over the backbone.

use std::sync::Arc;
use std::time::Duration;

use offramp_cluster::protocol::{Answer, InlineResponse, Offer, Promise, ToEntry, ToTarget};
use offramp_cluster::{Heard, Session, Visit};
use offramp_http::Fields;
use offramp_policy::{FetchReason, Report};
use offramp_session::OfferId;
use offramp_transport::{Body, Interim, Response};
use tokio::sync::mpsc::UnboundedReceiver;

/// Keeps an offer's response at its target. When this is dropped, the target forgets it.
pub struct Claim {
    pub visit: Arc<Visit>,
    /// `None` if the target keeps nothing.
    pub offer: Option<OfferId>,
}

impl Claim {
    /// For an offer that has been declined with `answer`.
    pub fn after(visit: Arc<Visit>, offer: OfferId, answer: &Answer) -> Self {
        Self { visit, offer: matches!(answer, Answer::Parked(..)).then_some(offer) }
    }

    /// The response that `answer` brings or has parked, and why it comes in place of a handoff.
    pub async fn collect(
        self,
        answer: Answer,
        patience: Duration,
    ) -> (Option<Response>, FetchReason) {
        let (response, reason) = match answer {
            Answer::Refused(reason) => return (None, reason),
            Answer::Referred(_) => return (None, FetchReason::NoTarget),
            Answer::Inline(inline, reason) => (response(inline), reason),
            Answer::Parked(ticket, reason) => {
                (self.visit.link.claim(ticket, patience).await, reason)
            }
        };
        let reason = if response.is_some() { reason } else { FetchReason::TargetFailed };
        (response, reason)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.offer.into_iter().for_each(|offer| self.visit.send(ToTarget::Forget(offer)));
    }
}

fn response(inline: InlineResponse) -> Option<Response> {
    let InlineResponse { status, fields, body } = inline;
    Some(Response::new(status.try_into().ok()?, Fields::from_pairs(fields)?, Body::Full(body)))
}

/// A visit of one offer.
pub struct Question {
    pub claim: Claim,
    pub inbox: UnboundedReceiver<Heard>,
}

impl Question {
    pub fn ask(link: Arc<Session>, offer: Offer) -> Self {
        let (visit, inbox) = link.open_visit();
        visit.send(ToTarget::Offer(0, 0, Box::new(offer)));
        Self { claim: Claim { visit: Arc::new(visit), offer: Some(0) }, inbox }
    }

    /// Waits for as long as the target shows that it is alive.
    pub async fn answer(
        &mut self,
        interim: Option<&Interim>,
    ) -> Result<Box<Promise>, (Answer, Report)> {
        while self.claim.visit.link.is_responsive() || !self.inbox.is_empty() {
            match self.inbox.recv().await {
                Some(Heard::Message(ToEntry::Ready { ready, .. })) => return Ok(ready.promise),
                Some(Heard::Message(ToEntry::Declined(_, refusal))) => {
                    self.claim.offer.take_if(|_| !matches!(refusal.0, Answer::Parked(..)));
                    return Err(refusal);
                }
                Some(Heard::Message(ToEntry::Interim(_, head))) => {
                    interim.zip(head.unpack()).into_iter().for_each(|(to, head)| to.send(head));
                }
                Some(_) => {}
                None => break,
            }
        }
        Err((Answer::Refused(FetchReason::TargetFailed), Report::default()))
    }
}
