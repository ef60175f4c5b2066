//! Links as nginx's `secure_link_md5` checks them: the MD5 of an expression, in base64url.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use md5::{Digest, Md5};
use serde::Deserialize;
use subtle::ConstantTimeEq;

use super::{Asked, Denial};
use crate::Secret;
use crate::matchers::normal_path;
use crate::route::{Part, parts};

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

    pub(super) fn sign(&self, secret: &Secret, asked: &Asked<'_>, expires: &[u8]) -> String {
        let mut hash = Md5::new();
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
        let (hash, expires) = (
            hash.split(|byte| b"=%".contains(byte)).next().unwrap_or_default(),
            expires.unwrap_or_default(),
        );
        let is_right =
            |secret: &Secret| self.sign(secret, asked, expires).as_bytes().ct_eq(hash).into();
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
