//! What a route asks of whichever node fetches, stores or sends a response.

use std::borrow::Cow;
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::{Deserialize, Serialize};

use super::{Coding, FieldRules, Route};
use crate::Site;
use crate::matchers::{climbs, normal_path};
use crate::url::path_of;

const IN_PATH: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'?').add(b'<').add(b'>').add(b'\\');

/// An entry sends it to its targets, so the order of its fields is part of the peer protocol.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Treatment {
    pub(crate) strip_prefix: String,
    pub(crate) add_prefix: String,
    pub ttl: Option<Duration>,
    pub bypass: bool,
    /// Names of fields in lower case, and of cookies after `cookie=`, in order.
    pub key: Vec<String>,
    pub compress: Vec<Coding>,
    pub request: FieldRules,
    pub response: FieldRules,
    pub pace: Option<Pace>,
    /// The entry takes tokens out of the site's requests, so no other reading of one may be used.
    pub has_tokens: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pace {
    pub bytes_per_second: u64,
    /// So many bytes of a response go at once.
    pub after: u64,
}

/// What follows `folder` in `path`, if that is the folder itself or lies in it.
fn after_folder<'a>(path: &'a [u8], folder: &str) -> Option<&'a [u8]> {
    path.strip_prefix(folder.as_bytes()).filter(|rest| rest.is_empty() || rest.starts_with(b"/"))
}

impl Treatment {
    pub(crate) fn of(site: &Site, route: &Route) -> Self {
        let headers = route.key_headers.iter().map(|name| name.to_ascii_lowercase());
        let cookies = route.key_cookies.iter().map(|name| format!("cookie={name}"));
        let mut key = Vec::from_iter(headers.chain(cookies));
        key.sort();
        key.dedup();
        let pace = |rate: Option<u64>, after: u64| {
            rate.map(|bytes_per_second| Pace { bytes_per_second, after })
        };
        Self {
            strip_prefix: route.strip_prefix.clone(),
            add_prefix: route.add_prefix.clone(),
            ttl: route.ttl,
            bypass: route.bypass,
            key,
            compress: route.compress.as_ref().unwrap_or(&site.compress).0.clone(),
            request: FieldRules::of([&site.request_headers, &route.request_headers]),
            response: FieldRules::of_response(
                [&site.response_headers, &route.response_headers],
                route.redirect.as_ref().map(|_| route.status.unwrap_or(302)),
            ),
            pace: pace(route.pace, route.pace_after).or(pace(site.pace, site.pace_after)),
            has_tokens: site.routes.iter().any(|route| route.signed.is_some()),
        }
    }

    /// Whether the origin gets another request than the client has sent.
    pub fn changes_requests(&self) -> bool {
        self.changes_paths() || !self.request.is_empty()
    }

    pub fn changes_paths(&self) -> bool {
        !self.strip_prefix.is_empty() || !self.add_prefix.is_empty()
    }

    /// The target with its prefix changed. `None` if it lacks the prefix, or could climb out of the new one.
    pub fn rewrite<'a>(&self, target: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        if !self.changes_paths() {
            return Some(target.into());
        }
        let (path, query) = target.split_at(path_of(target).len());
        let prefix = self.strip_prefix.as_bytes();
        let rest = match path.strip_prefix(prefix).filter(|_| !climbs(path)) {
            Some(rest) => rest.to_vec(),
            None => {
                let prefix = Vec::from_iter(percent_encoding::percent_decode(prefix));
                percent_encode(normal_path(path).strip_prefix(&prefix[..])?, IN_PATH)
                    .to_string()
                    .into_bytes()
            }
        };
        let start = self.add_prefix.trim_end_matches('/').as_bytes();
        let slash = if rest.starts_with(b"/") { "" } else { "/" };
        let is_whole_path = rest.is_empty()
            && !start.is_empty()
            && !self.add_prefix.ends_with('/')
            && !self.strip_prefix.ends_with('/');
        let path =
            if is_whole_path { start.to_vec() } else { [start, slash.as_bytes(), &rest].concat() };
        (!climbs(&path)).then(|| [&path, query].concat().into())
    }

    /// The reverse, for a path that the origin names in its answer to one for `sent`. `None` if no path of
    /// this route leads there.
    pub fn public_path(&self, path: &str, sent: &[u8]) -> Option<String> {
        let [stripped, added] =
            [&self.strip_prefix, &self.add_prefix].map(|prefix| prefix.trim_end_matches('/'));
        let has_prefix = |path: &[u8]| after_folder(path, stripped).is_some();
        // An origin that has been told of the prefix writes it itself.
        if added.is_empty() && has_prefix(path.as_bytes()) && !has_prefix(sent) {
            return Some(path.into());
        }
        let rest = str::from_utf8(after_folder(path.as_bytes(), added)?).ok()?;
        let needs_slash =
            rest.is_empty() && (stripped.is_empty() || self.strip_prefix.ends_with('/'));
        // `//a` would be another host.
        Some(format!("{stripped}{rest}{}", if needs_slash { "/" } else { "" }))
            .filter(|public| !public.starts_with("//") && !public.starts_with("/\\"))
    }

    /// The same for a cookie's `Path`, which stands for all below it.
    pub fn public_cookie_path(&self, path: &str, sent: &[u8]) -> Option<String> {
        let has_all =
            after_folder(self.add_prefix.as_bytes(), path.trim_end_matches('/')).is_some();
        match self.strip_prefix.trim_end_matches('/') {
            "" if has_all => Some("/".into()),
            stripped if has_all => Some(stripped.into()),
            _ => self.public_path(path, sent),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefix_is_changed_in_any_spelling_and_no_path_climbs_out_of_it() {
        let cases = [
            ("/api", "", "/api/a%2Fb?c=/../d", Some("/a%2Fb?c=/../d")),
            ("/api", "", "/api?c", Some("/?c")),
            ("/api/", "", "//%61pi/x/../a%20b", Some("/a%20b")),
            ("/files", "/bucket/public/", "/files/a", Some("/bucket/public/a")),
            ("", "/bucket", "/", Some("/bucket/")),
            ("/logo.png", "/img/v2.png", "/logo.png?a", Some("/img/v2.png?a")),
            ("/files", "/bucket", "/files/../secret", None),
            ("/files", "/bucket", "/files/%2e%2e%2fsecret", None),
            ("/files", "/bucket", "/files/..;/secret", None),
            ("/files", "/bucket", "/files/..\\secret", None),
            ("/files", "/bucket/", "/files../secret", None),
            ("", "/bucket", "/../secret", Some("/bucket/secret")),
        ];
        for (strip, add, target, expected) in cases {
            let treatment = Treatment {
                strip_prefix: strip.into(),
                add_prefix: add.into(),
                ..Treatment::default()
            };
            assert_eq!(
                treatment.rewrite(target.as_bytes()).as_deref(),
                expected.map(str::as_bytes),
                "{target}"
            );
        }
    }
}
