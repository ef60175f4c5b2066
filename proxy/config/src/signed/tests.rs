use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::*;
use crate::text::tests::as_saved;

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
    let claims =
        json!({ "exp": NOW + 1, "cdniuc": "regex:.*", "cdnistt": 1, "cdniets": 30, "cdnistd": 1 });
    let first = Presented { sent: b"/a/b/c".into(), ..with_secret(OLD, &claims) };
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
    assert!(signed.sign(&asked("/a"), Scope::Url, NOW).is_err());
}

/// Takes the signature out of a target, as a node does, and checks it.
fn fetch(signed: &Signed, sent: &str, now: u64) -> Result<Option<String>, Denial> {
    let mut target = sent.trim_start_matches("https://v.example").as_bytes().to_vec();
    let presented = Presented {
        sent: target.clone(),
        token: take_parameter(&mut target, TOKEN),
        hash: take_parameter(&mut target, "md5"),
        expires: take_parameter(&mut target, "expires"),
        cookies: Vec::new(),
    };
    signed.verify(&asked(str::from_utf8(&target).unwrap()), &presented, now)
}

fn with_link(expression: &str) -> Signed {
    settings(&format!("secret_file = 'key'\nsecure_link = '{expression}'"), &Value::Null)
}

fn md5(text: &str) -> String {
    URL_SAFE_NO_PAD.encode(md5::Md5::digest(text))
}

#[test]
fn signature_ends_on_time_and_fits_only_its_query() {
    let (tokens, links) =
        (settings("secret_file = 'key'", &Value::Null), with_link("{expires}{path} {secret}"));
    let folder = Scope::Folder { path: "/a", has_any_query: false };
    for (signed, scope, target) in [
        (&tokens, Scope::Url, "/a/b"),
        (&tokens, Scope::Url, "/a/b?id=1"),
        (&tokens, folder, "/a/b"),
        (&links, Scope::Url, "/a/b"),
        (&links, Scope::Url, "/a/b?id=1"),
    ] {
        let url = signed.sign(&asked(target), scope, NOW + 1).unwrap();
        assert_eq!(
            [NOW, NOW + 1].map(|now| fetch(signed, &url, now).is_ok()),
            [true, false],
            "{url}"
        );
        let longer = format!("{url}{}id=2", if url.contains('?') { '&' } else { '?' });
        let others = [
            longer.replace("expires=0", "expires="),
            longer,
            url.replace("id=1", "id=2"),
            url.replace("id=1&", ""),
        ];
        for other in others.iter().filter(|other| **other != url) {
            assert!(fetch(signed, other, NOW).is_err(), "{other}");
        }
    }
    let any = tokens.sign(
        &asked("/a/b?id=1"),
        Scope::Folder { path: "/a", has_any_query: true },
        NOW + 1,
    );
    assert!(fetch(&tokens, &any.unwrap().replace("id=1", "_HLS_msn=7"), NOW).is_ok());
}

#[test]
fn links_are_shared_with_nginx() {
    let signed = with_link("{expires}{path} {secret}");
    let theirs = format!("/a%20b?start=5&md5={}&expires=1000", md5(&format!("1000/a b {OLD}")));
    assert_eq!(
        [NOW, NOW + 1].map(|now| fetch(&signed, &theirs, now)),
        [Ok(None), Err(Denial::ExpiredLink)]
    );
    for (target, hashed) in [("/a?", "01000/a"), ("/a?b=%7e&", "?b=~ 01000 01000/a")] {
        assert_eq!(
            signed.sign(&asked(&target[..target.len() - 1]), Scope::Url, NOW + 1).unwrap(),
            format!(
                "https://v.example{target}md5={}&expires=01000",
                md5(&format!("{hashed} {NEW}"))
            )
        );
    }
}

#[test]
fn digits_cannot_move_between_a_path_and_the_expiry() {
    let signed = with_link("{path}{expires} {secret}");
    let url = signed.sign(&asked("/part1"), Scope::Url, NOW + 1).unwrap();
    assert!(fetch(&signed, &url, NOW).is_ok());
    for (path, expires) in [("/part", "101000"), ("/part10", "1000")] {
        let moved = url.replace("/part1", path).replace("=01000", &format!("={expires}"));
        assert!(fetch(&signed, &moved, NOW).is_err(), "{moved}");
    }
}

#[test]
fn token_over_any_spelling_of_its_url_is_good() {
    let signed = settings("secret_file = 'key'", &Value::Null);
    let is_good = |container: &str, target: &str| {
        signed
            .verify(&asked(target), &with_secret(NEW, &json!({ "cdniuc": container })), NOW)
            .is_ok()
    };
    for (written, sent) in [
        ("https://v.example/caf%C3%A9%5B1%5D", "/caf%c3%a9[1]"),
        ("https://v.example/caf%C3%A9", "/café"),
        ("https://v.example/caf%c3%a9", "/caf%c3%a9"),
        ("https://v.example/it's?a[]=|", "/it's?a[]=|"),
        ("https://v.example/café", "/café"),
        ("https://v.example/café%20noir", "/caf%C3%A9%20noir"),
        ("https://v.example/café noir", "/caf%C3%A9%20noir"),
        ("https://v.example./a", "/a"),
        ("https://v.example:443/a", "/a"),
    ] {
        let hash = format!("hash:sha-256;{}", URL_SAFE_NO_PAD.encode(Sha256::digest(written)));
        for container in [hash, format!("regex:{}", regex::escape(written))] {
            assert!(is_good(&container, sent), "{written} as {container}");
            assert!(!is_good(&container, &format!("{sent}x")), "{written} as {container}");
        }
    }
    for (pattern, sent) in [("/[^p].*", "/%70aid"), ("/a/b", "/a%2Fb"), (":80/a", "/a")] {
        assert!(!is_good(&format!("regex:https://v\\.example{pattern}"), sent), "{pattern}");
    }
}

#[test]
fn cookie_path_is_one_that_the_next_request_matches() {
    let signed = settings("secret_file = 'key'", &Value::Null);
    let claims = json!({ "cdniuc": "regex:.*", "cdnistt": 1, "cdniets": 30, "cdnistd": 2 });
    let token = String::from_utf8(with_secret(NEW, &claims).token.unwrap()).unwrap();
    for (sent, expected) in [
        ("/live/a%20%c3%a9/b/c?T", Some("/live/a%20%c3%a9")),
        ("/live/a/b;T/c", Some("/live/a")),
        ("/live/a;T/b", Some("/live")),
        ("/live/a;b/c?T", Some("/live")),
        ("/é/a/b?T", Some("/")),
        ("/live?T", None),
    ] {
        let cookie = fetch(&signed, &sent.replace('T', &format!("{TOKEN}={token}")), NOW).unwrap();
        let path =
            cookie.as_ref().and_then(|cookie| cookie.split("; ").nth(1)?.strip_prefix("Path="));
        assert_eq!(path, expected, "{sent}");
    }
}

#[test]
fn unusable_keys_of_a_set_are_passed_over() {
    let [old, new, short] = [OLD, NEW, "short"].map(|secret| URL_SAFE_NO_PAD.encode(secret));
    let unusable = [
        json!({ "kty": "oct", "k": old, "use": "enc" }),
        json!({ "kty": "oct", "k": old, "key_ops": ["wrapKey"] }),
        json!({ "kty": "oct", "k": old, "alg": "A256GCM" }),
        json!({ "kty": "oct", "k": short }),
        json!({ "kty": "RSA", "n": old, "e": "AQAB" }),
        json!({ "kty": "EC", "crv": "P-521", "x": old, "y": old }),
        json!({ "kty": "EC", "crv": "P-256", "x": "!", "y": "!" }),
        json!({ "kty": "OKP", "crv": "X25519", "x": old }),
        json!({ "kty": "oct", "k": old, "kid": 7 }),
        json!(null),
    ];
    let read = |bytes: &[u8]| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let mut signed = Signed { jwks_file: Some(file.path().into()), ..Signed::default() };
        signed
            .read_keys(Path::new(""), "")
            .map(|()| signed)
            .map_err(|invalid| invalid.problem.cause)
    };
    for key in &unusable {
        let cause = read(json!({ "keys": [key] }).to_string().as_bytes()).unwrap_err();
        assert!(cause.contains("has no usable key: key 1 "), "{key}: {cause}");
    }
    let set = json!({ "keys": ([&unusable[..], &[json!({ "kty": "oct", "k": new })]].concat()) });
    for bytes in as_saved(&format!("# ours\n\n  // and theirs\n{set:#} \n")) {
        let (signed, claims) = (read(&bytes).unwrap(), json!({ "cdniuc": "regex:.*" }));
        let is_good =
            |secret| signed.verify(&asked("/a"), &with_secret(secret, &claims), NOW).is_ok();
        assert_eq!([NEW, OLD].map(is_good), [true, false]);
        assert!(
            signed.describe().contains("(keys: 1) (passed over in jwks_file: key 1 is not for")
        );
    }
    assert!(read(b"# ours\r\r{\"keys\": [,]}").unwrap_err().contains("at line 3"));
}
