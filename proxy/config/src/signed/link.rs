//! Links as nginx's `secure_link_md5` checks them: the MD5 of an expression, in base64url.
//!
//! nginx's hash does not cover the query, so its links fit any. A link whose expiry is written with a
//! leading zero is exact: it fits only the query that it was made for. The zero is hashed with the
//! rest of the expiry, so nobody can take it off, and nginx reads the number as usual.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use md5::{Digest, Md5};
use serde::Deserialize;
use subtle::ConstantTimeEq;

use super::{Asked, Denial};
use crate::Secret;
use crate::matchers::normal_path;
use crate::route::{Part, parts};
use crate::url::normal_target;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Expression(Vec<Part>);

impl TryFrom<String> for Expression {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let expression = Self(parts(&text, &["secret", "expires", "path", "client", "host"])?);
        if !expression.has("secret") {
            return Err("`secure_link` lacks {secret}; write such as \"{expires}{path} {secret}\", and put the secret in secret_file".into());
        }
        Ok(expression)
    }
}

impl Expression {
    pub fn has(&self, variable: &'static str) -> bool {
        self.0.contains(&Part::Variable(variable))
    }

    /// The hash and the expiry of an exact link that is refused from `expires` on.
    pub(super) fn sign(
        &self,
        secret: &Secret,
        asked: &Asked<'_>,
        expires: u64,
    ) -> (String, String) {
        // A link is still good in the second that it names.
        let last_second = format!("0{}", expires.saturating_sub(1));
        (self.hash(secret, asked, last_second.as_bytes()), last_second)
    }

    /// Whether digits could move between the expiry and a value beside it, and leave the hash as it is.
    /// With `{path}{expires}`, a link to `/part1` would open `/part` for centuries.
    fn has_loose_expiry(&self) -> bool {
        let parts =
            Vec::from_iter(self.0.iter().filter(|part| **part != Part::Literal(String::new())));
        parts.windows(2).any(|pair| {
            matches!(
                pair,
                [Part::Variable("path" | "client" | "host"), Part::Variable("expires")]
                    | [Part::Variable("expires"), Part::Variable("client" | "host")]
            )
        })
    }

    fn hash(&self, secret: &Secret, asked: &Asked<'_>, expires: &[u8]) -> String {
        let mut hash = Md5::new();
        let is_exact = expires.starts_with(b"0") && self.has("expires");
        // An exact link that needs no more than the expression has nginx's hash, so nginx takes it too.
        if is_exact && (!asked.query().is_empty() || self.has_loose_expiry()) {
            hash.update(format!("?{} ", normal_target(asked.query())));
            hash.update([expires, b" "].concat());
        }
        for part in &self.0 {
            match part {
                Part::Literal(text) => hash.update(text),
                Part::Variable("secret") => hash.update(secret.expose()),
                Part::Variable("expires") => hash.update(expires),
                Part::Variable("path") => hash.update(normal_path(asked.path())),
                Part::Variable("client") => hash.update(asked.client.to_string()),
                Part::Variable(_) => hash.update(asked.host),
            }
        }
        URL_SAFE_NO_PAD.encode(hash.finalize())
    }

    pub(super) fn verify(
        &self,
        secrets: &[Secret],
        asked: &Asked<'_>,
        hash: &[u8],
        expires: Option<&[u8]>,
        now: u64,
    ) -> Result<(), Denial> {
        let hash = hash.split(|byte| b"=%".contains(byte)).next().unwrap_or_default();
        let expires = expires.unwrap_or_default();
        let is_right =
            |secret: &Secret| self.hash(secret, asked, expires).as_bytes().ct_eq(hash).into();
        let time = str::from_utf8(expires).ok().and_then(|time| time.parse::<u64>().ok());
        match time {
            _ if !secrets.iter().any(is_right) => {
                Err(Denial::Invalid("The link's signature is wrong."))
            }
            _ if !self.has("expires") => Ok(()),
            Some(time) if time >= now => Ok(()),
            Some(_) => Err(Denial::ExpiredLink),
            None => Err(Denial::Invalid("The link has no time of expiry.")),
        }
    }
}
