//! Reads a set of keys (RFC 7517). Those that cannot verify a token are passed over, as its section 5 asks.

use std::ops::RangeInclusive;
use std::path::Path;

use jsonwebtoken::jwk::EllipticCurve::{Ed25519, P256, P384};
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{DecodingKey, DecodingKeyKind};
use serde::Deserialize;
use serde_json::Value;

use super::token::{Key, Keys};
use crate::Problem;
use crate::secrets::MIN_SECRET_LEN;
use crate::text::List;

/// The verifier takes 2,048 to 8,192 bits. Some writers put a zero byte before the modulus.
const MODULUS_LEN: RangeInclusive<usize> = 256..=1025;
const FORM: &str = "it must be JSON such as {\"keys\": [{\"kty\": \"EC\", ...}]} (RFC 7517)";

#[derive(Deserialize)]
#[serde(expecting = "an object with `keys`")]
struct Set {
    keys: Vec<Value>,
}

/// Adds the usable keys, and returns what is wrong with each other one.
pub fn read(file: &Path, keys: &mut Keys) -> Result<Vec<String>, Problem> {
    let list = List::read(file)?;
    // A JSON string never spans lines, so a line that begins like a comment is one.
    let entries = list.entries(|line| if line.starts_with("//") { "" } else { line })?;
    let (mut json, mut last) = (String::new(), 1);
    for (number, line) in entries {
        // The parser's errors then have the file's line numbers.
        json.extend(["\n".repeat(number - last).as_str(), line]);
        last = number;
    }
    let set: Set = serde_json::from_str(&json).map_err(|error| {
        Problem::new(format!("{} is not a set of keys: {error}", file.display())).help(FORM)
    })?;
    let mut passed_over = Vec::new();
    for (written, number) in set.keys.iter().zip(1..) {
        match usable(written) {
            Ok(key) => keys.all.push(key),
            Err(why) => passed_over.push(format!("key {number} {why}")),
        }
    }
    if passed_over.len() == set.keys.len() {
        let why = if set.keys.is_empty() { "it is empty".into() } else { passed_over.join("; ") };
        return Err(Problem::new(format!("{} has no usable key: {why}", file.display()))
            .help("a token needs a signing key: RSA, P-256, P-384, Ed25519 or shared"));
    }
    Ok(passed_over)
}

fn usable(written: &Value) -> Result<Key, &'static str> {
    const DAMAGED: &str = "is damaged";
    let jwk = Jwk::deserialize(written).map_err(|_| DAMAGED)?;
    let is_signing = |operation: &KeyOperations| {
        matches!(operation, KeyOperations::Sign | KeyOperations::Verify)
    };
    if jwk.common.public_key_use.as_ref().is_some_and(|used| *used != PublicKeyUse::Signature)
        || jwk.common.key_operations.as_ref().is_some_and(|all| !all.iter().any(is_signing))
    {
        return Err("is not for signatures");
    }
    // RFC 9864 calls EdDSA by its curve.
    if jwk.common.key_algorithm.is_some() && !jwk.is_supported() && written["alg"] != "Ed25519" {
        return Err("is for an algorithm that is not supported");
    }
    // A point on a curve is a byte for its form, and two coordinates.
    let (lengths, unfit) = match &jwk.algorithm {
        AlgorithmParameters::OctetKey(_) => (MIN_SECRET_LEN..=usize::MAX, "has under 32 bytes"),
        AlgorithmParameters::RSA(_) => (MODULUS_LEN, "does not have 2,048 to 8,192 bits"),
        AlgorithmParameters::EllipticCurve(key) if key.curve == P256 => (65..=65, DAMAGED),
        AlgorithmParameters::EllipticCurve(key) if key.curve == P384 => (97..=97, DAMAGED),
        AlgorithmParameters::OctetKeyPair(key) if key.curve == Ed25519 => (32..=32, DAMAGED),
        _ => return Err("lacks a field, or is of a type that is not supported"),
    };
    let verifies = DecodingKey::from_jwk(&jwk).map_err(|_| "is not in base64url")?;
    let (DecodingKeyKind::SecretOrDer(bytes)
    | DecodingKeyKind::RsaModulusExponent { n: bytes, .. }) = verifies.kind();
    if !lengths.contains(&bytes.len()) {
        return Err(unfit);
    }
    match jwk.algorithm {
        AlgorithmParameters::OctetKey(_) => Key::shared(jwk.common.key_id, bytes).ok_or(DAMAGED),
        _ => Ok(Key::public(jwk.common.key_id, verifies)),
    }
}
