//! A route's `signed`: its keys, and the check of a URL against them.

mod link;
mod parameters;
mod token;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

pub use parameters::{TOKEN, take_parameter};
use token::Keys;

use crate::matchers::climbs;
use crate::validate::Invalid;
use crate::{Problem, Saved, Secret};

/// As long as HS256's hash (RFC 7518, 3.2).
const MIN_SECRET_LEN: usize = 32;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(
    deny_unknown_fields,
    default,
    expecting = "a table such as { secret_file = \"video.key\" }"
)]
#[non_exhaustive]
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
    pub token: Option<Vec<u8>>,
    pub hash: Option<Vec<u8>>,
    pub expires: Option<Vec<u8>>,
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
        self.target.split(|byte| *byte == b'?').next().unwrap_or_default()
    }
}

impl Signed {
    /// `now` is in seconds since 1970. Returns a `Set-Cookie` value if the token asks to be renewed.
    pub fn verify(
        &self,
        asked: &Asked<'_>,
        presented: &Presented,
        now: u64,
    ) -> Result<Option<String>, Denial> {
        // An origin would resolve these, and send something else than was signed.
        if climbs(asked.path()) || asked.target.contains(&b'#') {
            return Err(Denial::Invalid("The path is not in its plain form."));
        }
        match (&self.secure_link, &presented.hash, &presented.token) {
            (Some(link), Some(hash), _) => link
                .verify(&self.secrets, asked, hash, presented.expires.as_deref(), now)
                .map(|()| None),
            (_, _, Some(token)) => self.keys.verify(self, asked, token, now),
            _ => Err(Denial::Missing),
        }
    }

    /// The URL with a token or a link's parameters. With `prefix`, it is good for all that begins with that path.
    pub fn sign(
        &self,
        asked: &Asked<'_>,
        prefix: Option<&str>,
        expires: u64,
    ) -> Result<String, Problem> {
        let (origin, target) = (
            format!("{}://{}", asked.scheme, asked.authority),
            String::from_utf8_lossy(asked.target),
        );
        let mark = if target.contains('?') { '&' } else { '?' };
        match (self.secure_link.as_ref().zip(self.secrets.first()), prefix) {
            (Some(_), Some(_)) => Err(Problem::new("a secure_link is good for one path only")
                .help("for a prefix, use tokens: remove `secure_link` from the route")),
            (Some((link, secret)), None) => {
                let hash = link.sign(secret, asked, expires.to_string().as_bytes());
                let expires = if link.has("expires") {
                    format!("&{}={expires}", self.expires_param)
                } else {
                    String::new()
                };
                Ok(format!("{origin}{target}{mark}{}={hash}{expires}", self.hash_param))
            }
            (None, None) => Ok(format!(
                "{origin}{target}{mark}{TOKEN}={}",
                self.keys.sign(self, asked, None, expires)?
            )),
            // In the path, it stays in the URLs that a playlist's relative ones lead to.
            (None, Some(prefix)) => {
                let folder = prefix.trim_end_matches('/');
                let rest = target
                    .strip_prefix(folder)
                    .filter(|rest| rest.starts_with('/') && !folder.is_empty());
                let rest = rest.ok_or_else(|| {
                    Problem::new(format!("{prefix:?} is not a folder that the URL is in"))
                })?;
                Ok(format!(
                    "{origin}{folder};{TOKEN}={}{rest}",
                    self.keys.sign(self, asked, Some(&format!("{folder}/")), expires)?
                ))
            }
        }
    }

    pub fn needs_client(&self) -> bool {
        self.secure_link.as_ref().is_some_and(|link| link.has("client"))
    }

    pub(crate) fn describe(&self) -> String {
        let kinds = [
            ("a secure_link", if self.secure_link.is_some() { self.secrets.len() } else { 0 }),
            ("a token", self.keys.len()),
        ];
        let kinds = kinds
            .into_iter()
            .filter(|(_, keys)| *keys > 0)
            .map(|(kind, keys)| format!("{kind} (keys: {keys})"));
        Vec::from_iter(kinds).join(" or ")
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
            return Err(Invalid::new(
                at,
                "`hash_param` and `expires_param` must be two names of parameters",
            )
            .help("write such as \"md5\" and \"expires\""));
        }
        Ok(())
    }

    pub(crate) fn read_keys(&mut self, folder: &Path, at: &str) -> Result<(), Invalid> {
        let read = |key: &str, file: &Path| {
            Saved::read(&folder.join(file))
                .map_err(|problem| Invalid { key: format!("{at}.{key}"), problem })
        };
        let mut keys = Keys::default();
        if let Some(file) = &self.secret_file {
            let invalid = |cause: &str| {
                let help = format!(
                    "make one with: head -c 32 /dev/urandom | base64 > {}",
                    folder.join(file).display()
                );
                Invalid::new(format!("{at}.secret_file"), format!("{} {cause}", file.display()))
                    .help(help)
            };
            let text = read("secret_file", file)
                .map_err(|unread| Invalid {
                    problem: Problem { help: invalid("").problem.help, ..unread.problem },
                    ..unread
                })?
                .text;
            self.secrets = text
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty())
                .map(|line| Secret(line.into()))
                .collect();
            if self.secrets.is_empty() {
                return Err(invalid("is empty"));
            }
            for secret in self.secrets.iter().filter(|_| self.secure_link.is_none()) {
                if secret.0.len() < MIN_SECRET_LEN || keys.add_secret(&secret.0).is_err() {
                    return Err(invalid("has a secret of under 32 bytes"));
                }
            }
        }
        if let Some(file) = &self.jwks_file {
            keys.add_set(&read("jwks_file", file)?.text).map_err(|why| {
                Invalid::new(
                    format!("{at}.jwks_file"),
                    format!("{} is not a set of keys: {why}", file.display()),
                )
                .help("it must be JSON such as {\"keys\": [{\"kty\": \"EC\", ...}]} (RFC 7517)")
            })?;
        }
        self.keys = keys.into();
        Ok(())
    }
}

#[cfg(test)]
mod tests;
