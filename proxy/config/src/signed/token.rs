//! The tokens of RFC 9246: JSON Web Tokens that name the URLs which they are good for.

use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::{AlgorithmParameters, JwkSet};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use regex::bytes::{Regex, RegexBuilder};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::{Asked, Denial, MIN_SECRET_LEN, Signed, TOKEN};
use crate::Problem;

/// A player sends one token with every segment, and a signature or a pattern costs more than a hit.
const REMEMBERED: usize = 2048;
const MAX_PATTERN: usize = 64 << 10;
/// A token that has one of these must be refused by a node that does not enforce it.
const UNENFORCED: [&str; 2] = ["jti", "cdniip"];
const UNDERSTOOD: [&str; 11] =
    ["iss", "sub", "aud", "exp", "nbf", "iat", "cdniv", "cdniuc", "cdniets", "cdnistt", "cdnistd"];

type Claims = Map<String, Value>;

pub struct Keys {
    all: Vec<Key>,
    verified: quick_cache::sync::Cache<Vec<u8>, Arc<Verified>>,
}

struct Key {
    id: Option<String>,
    verifies: DecodingKey,
    /// Only a shared secret can.
    signs: Option<EncodingKey>,
}

struct Verified {
    claims: Claims,
    container: Container,
}

enum Container {
    Hash(String),
    Pattern(Regex),
}

impl Default for Keys {
    fn default() -> Self {
        Self { all: Vec::new(), verified: quick_cache::sync::Cache::new(REMEMBERED) }
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Keys({})", self.all.len())
    }
}

/// Two readings of the same files are equal, as far as a config's comparison needs.
impl PartialEq for Keys {
    fn eq(&self, other: &Self) -> bool {
        self.all.iter().map(|key| &key.id).eq(other.all.iter().map(|key| &key.id))
    }
}

impl Keys {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn add_secret(&mut self, secret: &[u8]) -> jsonwebtoken::errors::Result<()> {
        self.all.push(Key {
            id: None,
            verifies: DecodingKey::from_secret(secret)?,
            signs: Some(EncodingKey::from_secret(secret)?),
        });
        Ok(())
    }

    pub fn add_set(&mut self, json: &str) -> Result<(), Box<dyn std::error::Error>> {
        let set: JwkSet = serde_json::from_str(json)?;
        for key in &set.keys {
            let (verifies, mut signs) = (DecodingKey::from_jwk(key)?, None);
            if let AlgorithmParameters::OctetKey(_) = key.algorithm {
                let secret = Some(verifies.try_get_as_bytes()?)
                    .filter(|secret| secret.len() >= MIN_SECRET_LEN);
                signs =
                    Some(EncodingKey::from_secret(secret.ok_or("a secret has under 32 bytes")?)?);
            }
            self.all.push(Key { id: key.common.key_id.clone(), verifies, signs });
        }
        if set.keys.is_empty() { Err("it is empty".into()) } else { Ok(()) }
    }

    pub(super) fn verify(
        &self,
        settings: &Signed,
        asked: &Asked<'_>,
        token: &[u8],
        now: u64,
    ) -> Result<Option<String>, Denial> {
        let verified = match self.verified.get(token) {
            Some(verified) => verified,
            None => {
                let verified = Arc::new(Verified::of(settings, self.open(token)?)?);
                self.verified.insert(token.to_vec(), verified.clone());
                verified
            }
        };
        let time = |claim: &str| verified.claims.get(claim).and_then(Value::as_f64);
        let url = normal_url(asked);
        let is_covered = match &verified.container {
            Container::Hash(hash) => *hash == hash_of(&url),
            Container::Pattern(pattern) => pattern.is_match(&url),
        };
        if !is_covered {
            Err(Denial::Invalid("The token is for another URL."))
        } else if time("exp").is_some_and(|end| now as f64 >= end) {
            Err(Denial::ExpiredToken)
        } else if time("nbf").is_some_and(|start| (now as f64) < start) {
            Err(Denial::Invalid("The token is not valid yet."))
        } else {
            Ok(self.renewal(&verified.claims, asked, now))
        }
    }

    /// Its claims, if one of the keys has signed it.
    fn open(&self, token: &[u8]) -> Result<Claims, Denial> {
        const FORGED: Denial = Denial::Invalid("The token's signature is wrong.");
        let header = jsonwebtoken::decode_header(token).map_err(|_| FORGED)?;
        // The library refuses an algorithm of another family than the key's. The claims are judged here.
        let mut validation = Validation::new(header.alg);
        (validation.validate_exp, validation.validate_aud) = (false, false);
        validation.required_spec_claims.clear();
        let mut keys = self
            .all
            .iter()
            .filter(|key| key.id.is_none() || header.kid.is_none() || key.id == header.kid);
        keys.find_map(|key| jsonwebtoken::decode(token, &key.verifies, &validation).ok())
            .map(|opened| opened.claims)
            .ok_or(FORGED)
    }

    /// A token for segments may ask to be followed by one in a cookie, which lasts for `cdniets` more.
    fn renewal(&self, claims: &Claims, asked: &Asked<'_>, now: u64) -> Option<String> {
        let seconds =
            claims.get("cdniets")?.as_u64().filter(|_| claims.get("cdnistt") == Some(&json!(1)))?;
        let depth = claims.get("cdnistd").and_then(Value::as_u64).unwrap_or(0) as usize;
        let segments =
            Vec::from_iter(str::from_utf8(asked.path()).ok()?.split('/').skip(1).take(depth));
        let path = Some(segments.join("/"))
            .filter(|path| segments.len() == depth && !path.contains(';'))?;
        let mut claims = claims.clone();
        claims.insert("exp".into(), now.saturating_add(seconds).into());
        let secure = if asked.scheme == "https" { "; Secure" } else { "" };
        Some(format!("{TOKEN}={}; Path=/{path}; HttpOnly{secure}", self.seal(&claims)?))
    }

    fn seal(&self, claims: &Claims) -> Option<String> {
        let (id, key) = self.all.iter().find_map(|key| Some((&key.id, key.signs.as_ref()?)))?;
        let mut header = Header::new(Algorithm::HS256);
        (header.kid, header.typ) = (id.clone(), None);
        jsonwebtoken::encode(&header, claims, key).ok()
    }

    pub(super) fn sign(
        &self,
        settings: &Signed,
        asked: &Asked<'_>,
        prefix: Option<&str>,
        expires: u64,
    ) -> Result<String, Problem> {
        let container = match prefix {
            Some(prefix) => {
                let start = normal_url(&Asked { target: prefix.as_bytes(), ..*asked });
                format!("regex:{}.*", regex::escape(&String::from_utf8_lossy(&start)))
            }
            None => format!("hash:sha-256;{}", hash_of(&normal_url(asked))),
        };
        let mut claims = Claims::from_iter([
            ("exp".into(), expires.into()),
            ("cdniuc".into(), container.into()),
        ]);
        for (claim, value) in [("iss", &settings.issuer), ("aud", &settings.audience)] {
            claims.extend(value.clone().map(|value| (claim.into(), value.into())));
        }
        self.seal(&claims).ok_or_else(|| {
            Problem::new("the route has only public keys, which cannot sign")
                .help("sign where the private key is, or add a secret_file")
        })
    }
}

impl Verified {
    /// All that does not hang on the time or the URL.
    fn of(settings: &Signed, claims: Claims) -> Result<Self, Denial> {
        let is_for_us = |audience: &Value| {
            let own = Value::from(settings.audience.clone());
            !own.is_null()
                && (*audience == own || audience.as_array().is_some_and(|all| all.contains(&own)))
        };
        let is_understood = |critical: &Value| {
            critical
                .as_str()
                .is_some_and(|names| names.split(',').all(|name| UNDERSTOOD.contains(&name.trim())))
        };
        // RFC 9246, 2.1.1: a token that names an issuer is good only where that one is known.
        if claims.get("iss") != settings.issuer.clone().map(Value::from).as_ref() {
            return Err(Denial::Invalid("The token's issuer is not the route's."));
        }
        if !claims.get("aud").map_or(settings.audience.is_none(), is_for_us) {
            return Err(Denial::Invalid("The token is for another audience."));
        }
        if UNENFORCED.iter().any(|claim| claims.contains_key(*claim))
            || claims.get("cdniv").is_some_and(|version| *version != 1)
            || !claims.get("cdnicrit").is_none_or(is_understood)
            || ["exp", "nbf"]
                .iter()
                .any(|time| claims.get(*time).is_some_and(|time| !time.is_number()))
        {
            return Err(Denial::Invalid("The token has a claim that cannot be enforced here."));
        }
        let container = claims.get("cdniuc").and_then(Value::as_str).and_then(Container::parse);
        Ok(Self { container: container.ok_or(Denial::Invalid("The token names no URL."))?, claims })
    }
}

impl Container {
    fn parse(claim: &str) -> Option<Self> {
        if let Some(hash) = claim.strip_prefix("hash:sha-256;") {
            return Some(Self::Hash(hash.into()));
        }
        let whole = format!("^(?:{})$", claim.strip_prefix("regex:")?);
        RegexBuilder::new(&whole)
            .unicode(false)
            .size_limit(MAX_PATTERN)
            .dfa_size_limit(MAX_PATTERN)
            .build()
            .ok()
            .map(Self::Pattern)
    }
}

fn hash_of(url: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(url))
}

/// Escapes are in upper case, and none stands for a letter (RFC 3986, 6.2.2).
fn normal_url(asked: &Asked<'_>) -> Vec<u8> {
    let (mut url, mut rest) =
        (format!("{}://{}", asked.scheme, asked.authority).into_bytes(), asked.target);
    while let Some((&byte, after)) = rest.split_first() {
        let escape = rest
            .get(..3)
            .filter(|escape| byte == b'%' && escape[1..].iter().all(u8::is_ascii_hexdigit));
        let Some(escape) = escape else {
            url.push(byte);
            rest = after;
            continue;
        };
        match percent_encoding::percent_decode(escape).next() {
            Some(plain) if plain.is_ascii_alphanumeric() || b"-._~".contains(&plain) => {
                url.push(plain)
            }
            _ => url.extend(escape.to_ascii_uppercase()),
        }
        rest = &rest[3..];
    }
    url
}
