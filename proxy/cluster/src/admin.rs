//! An operator's call to the API of another node. The order of fields is the wire format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Call {
    pub method: String,
    pub target: String,
    pub body: Bytes,
    pub operator: Operator,
}

/// A status, and JSON.
pub type Answer = (u16, Bytes);

/// Whoever a call is from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operator {
    pub author: Author,
    pub is_read_only: bool,
}

/// Someone who edits. Two sessions under one name are two authors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Author {
    pub name: String,
    pub session: u64,
}
