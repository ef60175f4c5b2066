//! A token's `cdniuc`, which names the URLs that it is good for (RFC 9246, 2.1.15).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use regex::bytes::{Regex, RegexBuilder};
use sha2::{Digest, Sha256};

use super::Asked;
use crate::url::{escaped, is_unreserved, normal_target, with_upper_case_escapes};

const MAX_PATTERN: usize = 64 << 10;
/// A compiled pattern may also have this much for each byte of its text, so that a long folder name fits.
const ROOM_PER_BYTE: usize = 128;

pub enum Container {
    Hash(String),
    Pattern(Regex),
}

impl Container {
    /// The claim for this URL and no other.
    pub fn claim_for_url(asked: &Asked<'_>) -> String {
        format!("hash:sha-256;{}", hash_of(normal_url(asked).as_bytes()))
    }

    /// The claim for each path that begins with the target of `folder`.
    pub fn claim_for_folder(folder: &Asked<'_>, has_any_query: bool) -> String {
        let rest = if has_any_query { ".*" } else { "[^?]*" };
        format!("regex:{}{rest}", regex::escape(&normal_url(folder)))
    }

    pub fn parse(claim: &str) -> Option<Self> {
        if let Some(hash) = claim.strip_prefix("hash:sha-256;") {
            return Some(Self::Hash(hash.into()));
        }
        let pattern = with_upper_case_escapes(claim.strip_prefix("regex:")?.as_bytes());
        RegexBuilder::new(&format!("^(?:{})$", str::from_utf8(&pattern).ok()?))
            .unicode(false)
            .size_limit(MAX_PATTERN + ROOM_PER_BYTE * pattern.len())
            .dfa_size_limit(MAX_PATTERN)
            .build()
            .ok()
            .map(Self::Pattern)
    }

    pub fn covers(&self, asked: &Asked<'_>) -> bool {
        self.matches(normal_url(asked).as_bytes()) || self.covers_another_spelling(asked)
    }

    fn matches(&self, url: &[u8]) -> bool {
        match self {
            Self::Hash(hash) => *hash == hash_of(url),
            Self::Pattern(pattern) => pattern.is_match(url),
        }
    }

    /// Other signers write the URL as it is sent, or as an address bar shows it.
    fn covers_another_spelling(&self, asked: &Asked<'_>) -> bool {
        let mut targets = vec![
            normal_target(asked.target).as_bytes().to_vec(),
            unescaped(asked.target, |_| false),
            unescaped(asked.target, |byte| !byte.is_ascii()),
            unescaped(asked.target, |byte| !byte.is_ascii() || byte == b' '),
        ];
        // A pattern must not see an escaped letter, or `/%70aid` would pass for `/[^p].*`.
        targets.extend(matches!(self, Self::Hash(_)).then(|| asked.target.to_vec()));
        targets.dedup();
        let Asked { scheme, host, authority, .. } = *asked;
        let port = authority.strip_prefix(host).unwrap_or_default();
        let default_port = if scheme == "https" { ":443" } else { ":80" };
        let ports = [port].into_iter().chain(port.is_empty().then_some(default_port));
        let mut origins =
            ports.flat_map(|port| ["", "."].map(|dot| format!("{scheme}://{host}{dot}{port}")));
        origins.any(|origin| {
            targets.iter().any(|target| self.matches(&[origin.as_bytes(), target].concat()))
        })
    }
}

fn hash_of(url: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(url))
}

fn normal_url(asked: &Asked<'_>) -> String {
    [asked.scheme, "://", asked.authority, &normal_target(asked.target)].concat()
}

/// Decodes the escapes of unreserved characters and of each byte that `is_shown`. Other escapes are
/// put in upper case, and no byte is escaped (RFC 3986, 6.2.2).
fn unescaped(mut target: &[u8], is_shown: fn(u8) -> bool) -> Vec<u8> {
    let mut plain = Vec::with_capacity(target.len());
    while let Some(&first) = target.first() {
        let escape = escaped(target);
        match escape {
            Some(byte) if is_unreserved(byte) || is_shown(byte) => plain.push(byte),
            Some(_) => plain.extend(target[..3].to_ascii_uppercase()),
            None => plain.push(first),
        }
        target = &target[if escape.is_some() { 3 } else { 1 }..];
    }
    plain
}
