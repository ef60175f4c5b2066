//! A route's `signed`: its keys, and the check of a URL against them.

mod container;
mod jwks;
mod link;
mod parameters;
mod token;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use container::Container;
pub use parameters::{TOKEN, take_parameter};
use token::{Key, Keys};

use crate::matchers::climbs;
use crate::secrets::{self, MIN_SECRET_LEN};
use crate::url::path_of;
use crate::validate::Invalid;
use crate::{Problem, Secret};

/// A browser has a cookie for each folder above a URL at most, and each may cost a signature's check.
pub const MAX_COOKIES: usize = 16;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(
    deny_unknown_fields,
    default,
    expecting = "a table such as { secret_file = \"video.key\" }"
)]
pub struct Signed {
    /// One on each line. The first signs.
    pub secret_file: Option<PathBuf>,
    pub jwks_file: Option<PathBuf>,
    pub issuer: Option<String>,
    pub audience: Option<String>,
    /// With it, the secrets are for such links, and not for tokens.
    pub secure_link: Option<link::Expression>,
    pub hash_param: String,
    pub expires_param: String,
    #[serde(skip)]
    secrets: Vec<Secret>,
    #[serde(skip)]
    keys: Arc<Keys>,
    /// Why each of the other keys in `jwks_file` is not used.
    #[serde(skip)]
    passed_over: Vec<String>,
}

impl Default for Signed {
    fn default() -> Self {
        Self {
            secret_file: None,
            jwks_file: None,
            issuer: None,
            audience: None,
            secure_link: None,
            hash_param: "md5".into(),
            expires_param: "expires".into(),
            secrets: Vec::new(),
            keys: Arc::default(),
            passed_over: Vec::new(),
        }
    }
}

/// A URL with its token taken out, and who asks for it.
pub struct Asked<'a> {
    pub scheme: &'a str,
    pub authority: &'a str,
    pub host: &'a str,
    pub target: &'a [u8],
    pub client: IpAddr,
}

/// What was taken out.
#[derive(Default)]
pub struct Presented {
    /// The target as the client sent it.
    pub sent: Vec<u8>,
    /// The token in the URL.
    pub token: Option<Vec<u8>>,
    /// The tokens in cookies.
    pub cookies: Vec<Vec<u8>>,
    pub hash: Option<Vec<u8>>,
    pub expires: Option<Vec<u8>>,
}

/// What a new signature is good for.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// The URL with its query, and no other.
    Url,
    /// Each file in a folder that the URL is in. It has no query, unless any is allowed.
    Folder { path: &'a str, has_any_query: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Missing,
    /// With what is wrong with it.
    Invalid(&'static str),
    ExpiredToken,
    ExpiredLink,
}

impl Asked<'_> {
    fn path(&self) -> &[u8] {
        path_of(self.target)
    }

    fn query(&self) -> &[u8] {
        self.target.get(self.path().len() + 1..).unwrap_or_default()
    }

    /// An origin would resolve a `..` or cut at a `#`, and send something else than was signed.
    fn is_plain(&self) -> bool {
        !climbs(self.path()) && !self.target.contains(&b'#')
    }
}

/// The start of `path` that `typed` names, with or without escapes. It has no final slash.
fn folder_of<'a>(path: &'a str, typed: &str) -> Option<&'a str> {
    let decoded = |segment: &str| Vec::from_iter(percent_decode_str(segment));
    let (mut segments, mut len) = (path.split_inclusive('/'), 0);
    for typed in typed.trim_end_matches('/').split('/') {
        let segment = segments.next()?.strip_suffix('/')?;
        if decoded(segment) != decoded(typed) && decoded(segment) != typed.as_bytes() {
            return None;
        }
        len += segment.len() + 1;
    }
    // An empty one is more likely a shell's unset variable than the root.
    (!typed.is_empty()).then(|| &path[..len - 1])
}

impl Signed {
    /// `now` is in seconds since 1970. Returns a `Set-Cookie` value if the token asks to be renewed.
    pub fn verify(
        &self,
        asked: &Asked<'_>,
        presented: &Presented,
        now: u64,
    ) -> Result<Option<String>, Denial> {
        if !asked.is_plain() {
            return Err(Denial::Invalid("The path is not in its plain form."));
        }
        let link = self.secure_link.as_ref().zip(presented.hash.as_ref()).map(|(link, hash)| {
            link.verify(&self.secrets, asked, hash, presented.expires.as_deref(), now)
                .map(|()| None)
        });
        let tokens = presented.token.iter().chain(&presented.cookies);
        let tokens = tokens.map(|token| self.keys.verify(self, asked, &presented.sent, token, now));
        // Any valid one counts: a live player keeps asking by a URL whose own token has expired.
        let mut first_denial = None;
        for verdict in link.into_iter().chain(tokens) {
            match verdict {
                Ok(renewal) => return Ok(renewal),
                Err(denial) => first_denial = first_denial.or(Some(denial)),
            }
        }
        Err(first_denial.unwrap_or(Denial::Missing))
    }

    /// The URL with a token or a link's parameters. It is refused from `expires` on.
    pub fn sign(
        &self,
        asked: &Asked<'_>,
        scope: Scope<'_>,
        expires: u64,
    ) -> Result<String, Problem> {
        if !asked.is_plain() {
            return Err(Problem::new("a path with a `..` segment in it cannot be signed"));
        }
        let origin = format!("{}://{}", asked.scheme, asked.authority);
        let target = String::from_utf8_lossy(asked.target);
        let mark = if target.contains('?') { '&' } else { '?' };
        match (self.secure_link.as_ref().zip(self.secrets.first()), scope) {
            (Some(_), Scope::Folder { .. }) => {
                Err(Problem::new("a secure_link is good for one path only")
                    .help("for a prefix, use tokens: remove `secure_link` from the route"))
            }
            (Some((link, secret)), Scope::Url) => {
                for (variable, harm) in [("expires", "never expire"), ("path", "fit every path")] {
                    if !link.has(variable) {
                        return Err(Problem::new(format!("the route's secure_link has no {{{variable}}}, so the link would {harm}"))
                            .help("write such as \"{expires}{path} {secret}\""));
                    }
                }
                let (hash, expires) = link.sign(secret, asked, expires);
                let Self { hash_param, expires_param, .. } = self;
                Ok(format!("{origin}{target}{mark}{hash_param}={hash}&{expires_param}={expires}"))
            }
            (None, Scope::Url) => {
                let token = self.keys.sign(self, Container::claim_for_url(asked), expires)?;
                Ok(format!("{origin}{target}{mark}{TOKEN}={token}"))
            }
            (None, Scope::Folder { has_any_query: false, .. }) if target.contains('?') => {
                Err(Problem::new("a token for a folder cannot be bound to this URL's query")
                    .help("leave out the query or --prefix, or allow every query with --any-query"))
            }
            // In the path, it stays in the URLs that a playlist's relative ones lead to.
            (None, Scope::Folder { path, has_any_query }) => {
                let folder = folder_of(target.split('?').next().unwrap_or_default(), path)
                    .ok_or_else(|| {
                        Problem::new(format!("{path:?} is not a folder that the URL is in"))
                            .help("give the start of its path, such as /paid/film")
                    })?;
                let start = format!("{folder}/");
                let start = Asked { target: start.as_bytes(), ..*asked };
                let container = Container::claim_for_folder(&start, has_any_query);
                let token = self.keys.sign(self, container, expires)?;
                let rest = &target[folder.len()..];
                let folder = if folder.is_empty() { "/" } else { folder };
                Ok(format!("{origin}{folder};{TOKEN}={token}{rest}"))
            }
        }
    }

    pub fn needs_client(&self) -> bool {
        self.secure_link.as_ref().is_some_and(|link| link.has("client"))
    }

    pub(crate) fn describe(&self) -> String {
        let links = if self.secure_link.is_some() { self.secrets.len() } else { 0 };
        let kinds = [("a secure_link", links), ("a token", self.keys.all.len())].into_iter();
        let named = |(kind, keys)| (keys > 0).then(|| format!("{kind} (keys: {keys})"));
        let kinds = Vec::from_iter(kinds.filter_map(named)).join(" or ");
        match self.passed_over.join("; ") {
            none if none.is_empty() => kinds,
            reasons => format!("{kinds} (passed over in jwks_file: {reasons})"),
        }
    }

    pub(crate) fn check(&self, at: &str) -> Result<(), Invalid> {
        if self.secret_file.is_none() && (self.jwks_file.is_none() || self.secure_link.is_some()) {
            return Err(Invalid::new(at, "`signed` has no key").help(
                "add secret_file = \"video.key\", or for tokens with public keys, jwks_file",
            ));
        }
        let is_name = |name: &String| {
            !name.is_empty()
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        if !is_name(&self.hash_param)
            || !is_name(&self.expires_param)
            || self.hash_param.eq_ignore_ascii_case(&self.expires_param)
        {
            let cause = "`hash_param` and `expires_param` must be two names of parameters";
            return Err(Invalid::new(at, cause).help("write such as \"md5\" and \"expires\""));
        }
        Ok(())
    }

    pub(crate) fn read_keys(&mut self, folder: &Path, at: &str) -> Result<(), Invalid> {
        let invalid = |key: &str, problem: Problem| Invalid { key: format!("{at}.{key}"), problem };
        let mut keys = Keys::default();
        if let Some(file) = &self.secret_file {
            let is_for_tokens = self.secure_link.is_none();
            let min_len = if is_for_tokens { MIN_SECRET_LEN } else { 1 };
            self.secrets = secrets::read_each(&folder.join(file), min_len)
                .map_err(|problem| invalid("secret_file", problem))?;
            let shared = self.secrets.iter().filter(|_| is_for_tokens);
            keys.all.extend(shared.filter_map(|secret| Key::shared(None, secret.expose())));
        }
        if let Some(file) = &self.jwks_file {
            self.passed_over = jwks::read(&folder.join(file), &mut keys)
                .map_err(|problem| invalid("jwks_file", problem))?;
        }
        self.keys = keys.into();
        Ok(())
    }
}

#[cfg(test)]
mod tests;
