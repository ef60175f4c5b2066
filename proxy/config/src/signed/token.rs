//! The tokens of RFC 9246: JSON Web Tokens that name the URLs which they are good for.

use std::fmt;
use std::sync::Arc;

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde_json::{Map, Value, json};

use super::container::Container;
use super::{Asked, Denial, Signed, TOKEN};
use crate::Problem;
use crate::url::path_of;

/// A player sends one token with every segment, and a signature or a pattern costs more than a hit.
const REMEMBERED: usize = 2048;
/// A token that has one of these must be refused by a node that does not enforce it.
const UNENFORCED: [&str; 2] = ["jti", "cdniip"];
const UNDERSTOOD: [&str; 11] =
    ["iss", "sub", "aud", "exp", "nbf", "iat", "cdniv", "cdniuc", "cdniets", "cdnistt", "cdnistd"];

type Claims = Map<String, Value>;

pub struct Keys {
    pub all: Vec<Key>,
    verified: quick_cache::sync::Cache<Vec<u8>, Arc<Verified>>,
}

pub struct Key {
    id: Option<String>,
    verifies: DecodingKey,
    /// Only a shared secret can.
    signs: Option<EncodingKey>,
}

struct Verified {
    claims: Claims,
    container: Container,
}

impl Key {
    pub fn shared(id: Option<String>, secret: &[u8]) -> Option<Self> {
        let signs = Some(EncodingKey::from_secret(secret).ok()?);
        Some(Self { id, verifies: DecodingKey::from_secret(secret).ok()?, signs })
    }

    pub fn public(id: Option<String>, verifies: DecodingKey) -> Self {
        Self { id, verifies, signs: None }
    }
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
    /// `sent` is the target with its token still in it.
    pub(super) fn verify(
        &self,
        settings: &Signed,
        asked: &Asked<'_>,
        sent: &[u8],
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
        if !verified.container.covers(asked) {
            Err(Denial::Invalid("The token is for another URL."))
        } else if time("exp").is_some_and(|end| now as f64 >= end) {
            Err(Denial::ExpiredToken)
        } else if time("nbf").is_some_and(|start| (now as f64) < start) {
            Err(Denial::Invalid("The token is not valid yet."))
        } else {
            Ok(self.renewal(&verified.claims, asked, sent, now))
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
        let may_fit = |key: &&Key| key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        let open = |key: &Key| jsonwebtoken::decode(token, &key.verifies, &validation).ok();
        Ok(self.all.iter().filter(may_fit).find_map(open).ok_or(FORGED)?.claims)
    }

    /// A token for segments may ask to be followed by one in a cookie, which lasts for `cdniets` more.
    fn renewal(&self, claims: &Claims, asked: &Asked<'_>, sent: &[u8], now: u64) -> Option<String> {
        let seconds =
            claims.get("cdniets")?.as_u64().filter(|_| claims.get("cdnistt") == Some(&json!(1)))?;
        let depth = claims.get("cdnistd").and_then(Value::as_u64).unwrap_or(0) as usize;
        let path = cookie_path(path_of(sent), depth)?;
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

    /// `container` is the token's `cdniuc`.
    pub(super) fn sign(
        &self,
        settings: &Signed,
        container: String,
        expires: u64,
    ) -> Result<String, Problem> {
        let mut claims = Claims::from_iter([("exp".into(), expires.into())]);
        claims.insert("cdniuc".into(), container.into());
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
        let is_known = |names: &str| names.split(',').all(|name| UNDERSTOOD.contains(&name.trim()));
        let is_understood = |critical: &Value| critical.as_str().is_some_and(is_known);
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
            || !["exp", "nbf"].iter().filter_map(|time| claims.get(*time)).all(Value::is_number)
        {
            return Err(Denial::Invalid("The token has a claim that cannot be enforced here."));
        }
        let container = claims.get("cdniuc").and_then(Value::as_str).and_then(Container::parse);
        Ok(Self { container: container.ok_or(Denial::Invalid("The token names no URL."))?, claims })
    }
}

/// The first `depth` segments of a path as the client sent it, since the client compares them byte for
/// byte (RFC 6265, 5.1.4). `None` if there are fewer.
///
/// A cookie's `Path` is ASCII with no `;`, so it ends before a segment that has other bytes, as one
/// with a token in it does. The renewed token still names the URLs that it is good for.
fn cookie_path(sent: &[u8], depth: usize) -> Option<String> {
    let segments = Vec::from_iter(sent.split(|byte| *byte == b'/').skip(1));
    let is_fit = |segment: &&&[u8]| segment.is_ascii() && !segment.contains(&b';');
    let fit = Vec::from_iter(segments.get(..depth)?.iter().take_while(is_fit).copied());
    String::from_utf8(fit.join(&b'/')).ok()
}
