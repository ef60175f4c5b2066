use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::*;

const NEW: &str = "a new secret, of thirty-two bytes or more";
const OLD: &str = "an old secret, of thirty-two bytes or more";
const NOW: u64 = 1000;

fn settings(more: &str, jwks: &Value) -> Signed {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("key"), format!("{NEW}\r\n\n{OLD}\n")).unwrap();
    std::fs::write(folder.path().join("jwks"), jwks.to_string()).unwrap();
    let mut signed: Signed = toml::from_str(more).unwrap();
    signed.read_keys(folder.path(), "").map_err(|invalid| invalid.problem).unwrap();
    signed
}

fn asked(target: &str) -> Asked<'_> {
    Asked {
        scheme: "https",
        authority: "v.example",
        host: "v.example",
        target: target.as_bytes(),
        client: [192, 0, 2, 7].into(),
    }
}

fn with_secret(secret: &str, claims: &Value) -> Presented {
    let token = jsonwebtoken::encode(
        &Header::default(),
        claims,
        &EncodingKey::from_secret(secret.as_bytes()).unwrap(),
    );
    Presented { token: Some(token.unwrap().into()), ..Presented::default() }
}

#[test]
fn token_is_good_only_with_every_claim_met() {
    let signed = settings("secret_file = 'key'\nissuer = 'shop'", &Value::Null);
    let cases = [
        (json!({}), "/a/1.ts", true),
        (json!({}), "/%61/1.ts", true),
        (
            json!({ "sub": "x", "iat": 5, "cdniv": 1, "nbf": NOW, "cdnicrit": "exp,nbf" }),
            "/a/1.ts",
            true,
        ),
        (json!({}), "/a/1.ts.bak", false),
        (json!({}), "/b/1.ts?https://v.example/a/1.ts", false),
        (json!({}), "/a/../b/1.ts", false),
        (json!({}), "/a/%2e%2e/b/1.ts", false),
        (json!({}), "/a/film#.ts", false),
        (json!({ "exp": NOW }), "/a/1.ts", false),
        (json!({ "exp": "2000" }), "/a/1.ts", false),
        (json!({ "nbf": NOW + 1 }), "/a/1.ts", false),
        (json!({ "iss": "other" }), "/a/1.ts", false),
        (json!({ "aud": "other" }), "/a/1.ts", false),
        (json!({ "jti": "once" }), "/a/1.ts", false),
        (json!({ "cdniip": "x" }), "/a/1.ts", false),
        (json!({ "cdniv": 2 }), "/a/1.ts", false),
        (json!({ "cdnicrit": "new" }), "/a/1.ts", false),
        (json!({ "cdniuc": null }), "/a/1.ts", false),
    ];
    for (changes, target, expected) in cases {
        let mut claims = json!({ "iss": "shop", "exp": NOW + 1, "cdniuc": "regex:https://v\\.example/a/.*\\.ts" });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        for secret in [NEW, OLD, NEW] {
            assert_eq!(
                signed.verify(&asked(target), &with_secret(secret, &claims), NOW).is_ok(),
                expected,
                "{changes} {target}"
            );
        }
        assert!(
            signed.verify(&asked(target), &with_secret(&NEW.to_uppercase(), &claims), NOW).is_err()
        );
    }
}

#[test]
fn token_that_names_an_issuer_or_an_audience_needs_a_route_that_does() {
    for (key, claim) in [("issuer", "iss"), ("audience", "aud")] {
        let claims = json!({ claim: "shop", "cdniuc": "regex:.*" });
        for (line, expected) in [(format!("{key} = 'shop'"), true), (String::new(), false)] {
            let signed = settings(&format!("secret_file = 'key'\n{line}"), &Value::Null);
            let outcome = signed.verify(&asked("/a"), &with_secret(NEW, &claims), NOW);
            assert_eq!(outcome.is_ok(), expected, "{claim} {line}");
        }
    }
}

#[test]
fn remembered_token_still_expires_and_is_renewed_in_a_cookie() {
    let signed = settings("secret_file = 'key'", &Value::Null);
    let first = with_secret(
        OLD,
        &json!({ "exp": NOW + 1, "cdniuc": "regex:.*", "cdnistt": 1, "cdniets": 30, "cdnistd": 1 }),
    );
    let cookie = signed.verify(&asked("/a/b/c"), &first, NOW).unwrap().unwrap();
    assert_eq!(signed.verify(&asked("/a/b/c"), &first, NOW + 1), Err(Denial::ExpiredToken));
    let token = cookie
        .strip_prefix("URISigningPackage=")
        .unwrap()
        .strip_suffix("; Path=/a; HttpOnly; Secure")
        .unwrap();
    let second = Presented { token: Some(token.into()), ..Presented::default() };
    assert_eq!(
        [29, 30].map(|later| signed.verify(&asked("/a/d"), &second, NOW + later).is_ok()),
        [true, false]
    );
}

#[test]
fn public_key_verifies_and_is_never_taken_for_a_secret() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let point = pair.public_key_raw();
    let [x, y] = [&point[1..33], &point[33..]].map(|part| URL_SAFE_NO_PAD.encode(part));
    let signed = settings(
        "jwks_file = 'jwks'",
        &json!({ "keys": [{ "kty": "EC", "crv": "P-256", "kid": "one", "x": x, "y": y }] }),
    );
    let claims = json!({ "cdniuc": "regex:.*" });
    let verify = |token: String| {
        signed
            .verify(
                &asked("/a"),
                &Presented { token: Some(token.into()), ..Presented::default() },
                NOW,
            )
            .is_ok()
    };
    let encode = |algorithm: Algorithm, key: EncodingKey| {
        jsonwebtoken::encode(&Header::new(algorithm), &claims, &key).unwrap()
    };
    assert!(verify(encode(Algorithm::ES256, EncodingKey::from_ec_der(&pair.serialize_der()))));
    assert!(!verify(encode(Algorithm::HS256, EncodingKey::from_secret(point).unwrap())));
    assert!(!verify(
        [json!({ "alg": "none" }), claims.clone()]
            .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()) + ".")
            .concat()
    ));
    assert!(signed.sign(&asked("/a"), None, NOW).is_err());
}
