//! Who has an HTTP/2 connection, as each end of its visit sees it. `handle` and `emit` return false
//! for a message that the state does not allow, and then change nothing.

use super::streams::{News, Order, Pass};
use super::{ToEntry, ToTarget};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryCustody {
    /// The connection is not at this target, and that has had no response ready yet.
    Opened,
    /// The connection is not at this target, and this is the pass for the next move.
    Kept(Pass),
    Lent(Pass),
    /// The visit has ended, without the connection.
    Left,
    /// The connection has ended there, or we left while it might be there. It can never be resumed.
    Lost,
}

impl EntryCustody {
    /// Whether the entry may send on the connection, or lend it to another target.
    pub fn owns_connection(self) -> bool {
        matches!(self, Self::Opened | Self::Kept(_) | Self::Left)
    }

    #[must_use]
    pub fn handle(&mut self, message: &ToEntry) -> bool {
        *self = match (*self, message) {
            (Self::Left | Self::Lost, _) => return false,
            (Self::Lent(_), ToEntry::Closed | ToEntry::Aborted) => Self::Lost,
            (state, ToEntry::Streams(news)) => match (state, news) {
                (Self::Opened, News::Ready { pass, .. }) => Self::Kept(*pass),
                (Self::Lent(lent), News::NotTaken(pass) | News::Returned { pass, .. })
                    if lent == *pass =>
                {
                    Self::Kept(lent.wrapping_add(1))
                }
                (_, News::NotTaken(_) | News::Returned { .. }) => return false,
                (
                    _,
                    News::Ready { .. }
                    | News::Declined { .. }
                    | News::Refilled(_)
                    | News::Interim(..),
                ) => state,
                (Self::Lent(_), _) => state,
                _ => return false,
            },
            _ => return false,
        };
        true
    }

    #[must_use]
    pub fn emit(&mut self, message: &ToTarget) -> bool {
        *self = match (*self, message) {
            (Self::Left | Self::Lost, _) => return false,
            (Self::Lent(_), ToTarget::Cancel) => Self::Lost,
            (_, ToTarget::Cancel) => Self::Left,
            (Self::Kept(next), ToTarget::Streams(Order::Take { pass, .. })) if next == *pass => {
                Self::Lent(next)
            }
            (_, ToTarget::Streams(Order::Take { .. })) => return false,
            (state, ToTarget::Streams(_)) | (state @ Self::Lent(_), ToTarget::Release) => state,
            _ => return false,
        };
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TargetCustody {
    /// The connection may come with this pass. The first is one that no other visit has.
    Awaiting(Pass),
    Holding(Pass),
    Done,
}

impl TargetCustody {
    /// Whether the target may send on the connection.
    pub fn owns_connection(self) -> bool {
        matches!(self, Self::Holding(_))
    }

    pub fn pass(self) -> Pass {
        match self {
            Self::Awaiting(pass) | Self::Holding(pass) => pass,
            Self::Done => 0,
        }
    }

    #[must_use]
    pub fn handle(&mut self, message: &ToTarget) -> bool {
        *self = match (*self, message) {
            (Self::Done, _) => return false,
            (_, ToTarget::Cancel) => Self::Done,
            (Self::Awaiting(next), ToTarget::Streams(Order::Take { pass, .. }))
                if next == *pass =>
            {
                Self::Holding(next)
            }
            (_, ToTarget::Streams(Order::Take { .. })) => return false,
            (state, ToTarget::Streams(_) | ToTarget::Release) => state,
            _ => return false,
        };
        true
    }

    #[must_use]
    pub fn emit(&mut self, message: &ToEntry) -> bool {
        *self = match (*self, message) {
            (Self::Done, _) => return false,
            (Self::Holding(_), ToEntry::Closed | ToEntry::Aborted) => Self::Done,
            (
                Self::Holding(held),
                ToEntry::Streams(News::NotTaken(pass) | News::Returned { pass, .. }),
            ) if held == *pass => Self::Awaiting(held.wrapping_add(1)),
            (_, ToEntry::Streams(News::NotTaken(_) | News::Returned { .. })) => return false,
            (state, ToEntry::Streams(_)) => state,
            _ => return false,
        };
        true
    }
}
