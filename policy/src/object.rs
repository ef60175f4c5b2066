//! How the policy names an object, and what it knows of one.

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

/// A hash of a cache key, the same on every node and in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectId(pub u64);

impl ObjectId {
    pub fn of(key: &[u8]) -> Self {
        Self(SipHasher13::new().hash(key))
    }
}

/// What a response tells of its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    /// The body's length, if it is known before the body is sent.
    pub size: Option<u64>,
    /// Differs when the object's validators do.
    pub version: u64,
    /// The seconds for which a copy would stay fresh. `None` if no copy may be stored.
    pub fresh_for: Option<u64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes of different releases must agree on it. This is SipHash-1-3 with a zero key.
    #[test]
    fn id_is_stable() {
        assert_eq!(ObjectId::of(b""), ObjectId(0xd1fb_a762_150c_532c));
    }
}
