//! A request for a part of an object.

use super::Request;

/// A request, and where in its object it reads. The client was sent `request.bytes` from `offset` on,
/// which is less than it asked for if it left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub request: Request,
    pub offset: u64,
    /// The offset after the last byte that it asked for. `None` is the object's end.
    pub end: Option<u64>,
    /// The object's length, as far as it is known by now.
    pub len: u64,
    /// It was answered 206.
    pub is_range: bool,
}

impl Access {
    /// For an object that is as long as the response.
    pub fn whole(request: Request) -> Self {
        Self { request, offset: 0, end: None, len: request.bytes, is_range: false }
    }

    pub fn range(request: Request, offset: u64, end: Option<u64>, len: u64) -> Self {
        Self { request, offset, end, len, is_range: true }
    }
}
