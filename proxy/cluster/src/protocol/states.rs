//! The state of a visit at each end. `handle` and `emit` return false for a message that the
//! state does not allow, and then change nothing.

use super::{Answer, Ticket, ToEntry, ToTarget};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryState {
    /// Waiting for the answer to the offer.
    Offered,
    /// The target is ready. The connection is still ours.
    Ready(Ticket),
    /// The state has been sent, and nothing has been heard since.
    Moved,
    /// The target is sending a later response.
    Away,
    /// The target holds the connection, and waits for our decision on a request, or on the rest of a response.
    Deciding,
    OfferedAgain,
    Recalled,
    /// The connection is ours, and the target may still keep a response for us.
    Declined,
    /// The connection is ours again, and the target has forgotten the visit.
    Returned,
    /// The target has closed the connection.
    Closed,
    /// We left while the target might hold the connection. It can never be resumed.
    Abandoned,
}

impl EntryState {
    /// Whether the entry may send on the client's connection.
    pub fn owns_connection(self) -> bool {
        matches!(self, Self::Offered | Self::Ready(_) | Self::Declined | Self::Returned)
    }

    #[must_use]
    pub fn handle(&mut self, message: &ToEntry) -> bool {
        use Answer::{Inline, Parked, Ready, Referred, Refused, Serving};
        *self = match (*self, message) {
            (Self::Offered, ToEntry::Answer(Ready(ready), _)) => Self::Ready(ready.ticket),
            (Self::Offered, ToEntry::Interim(_)) => Self::Offered,
            (Self::Offered, ToEntry::Answer(Parked(..), _)) => Self::Declined,
            (Self::Offered, ToEntry::Answer(Inline(..) | Refused(_) | Referred(_), _)) => {
                Self::Returned
            }
            (Self::Moved, ToEntry::NotTaken) => Self::Declined,
            (Self::Offered | Self::OfferedAgain, ToEntry::Leg(_))
            | (Self::Moved | Self::Away, ToEntry::Cut(_)) => *self,
            (Self::Moved | Self::Away, ToEntry::Next(_) | ToEntry::Paused(_)) => Self::Deciding,
            (Self::OfferedAgain, ToEntry::Answer(Serving(_), _)) => Self::Away,
            (
                Self::OfferedAgain,
                ToEntry::Answer(Inline(..) | Parked(..) | Refused(_) | Referred(_), _),
            ) => Self::Deciding,
            (Self::Recalled, ToEntry::Returned(_)) => Self::Returned,
            (state, ToEntry::Closed | ToEntry::Aborted) if !state.owns_connection() => Self::Closed,
            _ => return false,
        };
        true
    }

    #[must_use]
    pub fn emit(&mut self, message: &ToTarget) -> bool {
        *self = match (*self, message) {
            (Self::Ready(ready), ToTarget::Move { ticket, .. }) if ready == *ticket => Self::Moved,
            (Self::Deciding, ToTarget::Again(_)) => Self::OfferedAgain,
            (Self::Deciding, ToTarget::Recall) => Self::Recalled,
            (Self::Moved | Self::Away, ToTarget::Release) => *self,
            (Self::Returned | Self::Closed | Self::Abandoned, _) => return false,
            (state, ToTarget::Cancel) if state.owns_connection() => Self::Returned,
            (_, ToTarget::Cancel) => Self::Abandoned,
            _ => return false,
        };
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TargetState {
    /// Working out the answer to the offer.
    Preparing,
    Ready(Ticket),
    /// Keeping a response until the entry has claimed it.
    Parked,
    /// The state has arrived, and the client has sent no further request.
    Arrived,
    Serving,
    /// Waiting for the entry's decision on a request.
    Reported,
    PreparingAgain,
    Returning,
    Done,
}

impl TargetState {
    /// Whether the target may send on the client's connection.
    pub fn owns_connection(self) -> bool {
        !matches!(self, Self::Preparing | Self::Ready(_) | Self::Parked | Self::Done)
    }

    #[must_use]
    pub fn handle(&mut self, message: &ToTarget) -> bool {
        *self = match (*self, message) {
            (Self::Ready(ready), ToTarget::Move { ticket, .. }) if ready == *ticket => {
                Self::Arrived
            }
            (Self::Reported, ToTarget::Again(_)) => Self::PreparingAgain,
            (Self::Reported, ToTarget::Recall) => Self::Returning,
            (state, ToTarget::Release) if state.owns_connection() => state,
            (_, ToTarget::Cancel) => Self::Done,
            _ => return false,
        };
        true
    }

    #[must_use]
    pub fn emit(&mut self, message: &ToEntry) -> bool {
        use Answer::{Inline, Parked, Ready, Referred, Refused, Serving};
        *self = match (*self, message) {
            (Self::Preparing, ToEntry::Answer(Ready(ready), _)) => Self::Ready(ready.ticket),
            (Self::Preparing, ToEntry::Interim(_)) => Self::Preparing,
            (Self::Preparing, ToEntry::Answer(Parked(..), _))
            | (Self::Arrived, ToEntry::NotTaken) => Self::Parked,
            (Self::Preparing, ToEntry::Answer(Inline(..) | Refused(_) | Referred(_), _)) => {
                Self::Done
            }
            (Self::Preparing | Self::PreparingAgain, ToEntry::Leg(_))
            | (Self::Arrived | Self::Serving, ToEntry::Cut(_)) => *self,
            (Self::Arrived | Self::Serving, ToEntry::Next(_) | ToEntry::Paused(_)) => {
                Self::Reported
            }
            (Self::PreparingAgain, ToEntry::Answer(Serving(_), _)) => Self::Serving,
            (
                Self::PreparingAgain,
                ToEntry::Answer(Inline(..) | Parked(..) | Refused(_) | Referred(_), _),
            ) => Self::Reported,
            (Self::Returning, ToEntry::Returned(_)) => Self::Done,
            (state, ToEntry::Closed | ToEntry::Aborted) if state.owns_connection() => Self::Done,
            _ => return false,
        };
        true
    }
}
