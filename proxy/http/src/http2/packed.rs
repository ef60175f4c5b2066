//! A stream's request, as one node tells it to another.

use http::{Method, StatusCode, Version};
use serde::{Deserialize, Serialize};

use crate::fields::Pairs;
use crate::{Fields, Framing, Rejection, Request};

/// The order of its fields is part of the peer protocol.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PackedRequest {
    method: String,
    authority: String,
    target: Vec<u8>,
    fields: Pairs,
    len: Option<u64>,
    head_len: usize,
}

impl PackedRequest {
    pub fn of(request: &Request) -> Self {
        Self {
            method: request.method.as_str().into(),
            authority: request.authority.clone(),
            target: request.target.clone(),
            fields: request.fields.to_pairs(),
            len: request.framing.length(),
            head_len: request.head_len,
        }
    }

    pub fn unpack(self) -> Result<Request, Rejection> {
        const DAMAGED: Rejection = Rejection::bad("The request could not be passed on.");
        Ok(Request {
            method: Method::from_bytes(self.method.as_bytes()).map_err(|_| DAMAGED)?,
            authority: self.authority,
            target: self.target,
            version: Version::HTTP_2,
            fields: Fields::from_pairs(self.fields).ok_or(DAMAGED)?,
            framing: self.len.map_or(Framing::Chunked, Framing::Length),
            keeps_alive: true,
            upgrade: None,
            is_secure: true,
            head_len: self.head_len,
            wire_len: 0,
        })
    }

    /// The rejection of a stream, from its status alone.
    pub fn rejection(status: u16) -> Rejection {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_REQUEST);
        let known =
            [Rejection::TOO_LARGE, Rejection::CONNECT].into_iter().find(|known| known.0 == status);
        known.unwrap_or(Rejection(status, "The request is not served."))
    }
}
