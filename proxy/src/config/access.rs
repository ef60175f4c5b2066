//! `[access]`: who is refused, what passes the cache by, and which proxies are believed.

use std::net::IpAddr;

use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{HostPattern, values};
use crate::http::Request;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Access {
    #[serde(deserialize_with = "values::networks")]
    pub trusted_proxies: Vec<IpNet>,
    #[serde(deserialize_with = "values::networks")]
    pub deny_clients: Vec<IpNet>,
    #[serde(deserialize_with = "values::list")]
    pub deny_hosts: Vec<HostPattern>,
    pub deny_paths: PathPatterns,
    #[serde(deserialize_with = "values::networks")]
    pub direct_clients: Vec<IpNet>,
    #[serde(deserialize_with = "values::list")]
    pub direct_hosts: Vec<HostPattern>,
    pub direct_paths: PathPatterns,
}

type Lists<'a> = (&'a [IpNet], &'a [HostPattern], &'a PathPatterns);

fn is_listed((clients, hosts, paths): Lists<'_>, client: IpAddr, host: &str, path: &str) -> bool {
    clients.iter().any(|network| network.contains(&client))
        || hosts.iter().any(|pattern| pattern.fit(host).is_some())
        || paths.matches(path)
}

impl Access {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }

    /// A hash of the lists that can tell one of a client's requests from another. 0 if all are empty.
    pub(crate) fn digest(&self) -> u64 {
        let hosts = [&self.deny_hosts, &self.direct_hosts].map(|hosts| {
            hosts.iter().map(|host| host.to_string().into_bytes()).collect::<Vec<_>>()
        });
        let lists = [&hosts[0], &hosts[1], &self.deny_paths.0, &self.direct_paths.0];
        let bytes = postcard::to_stdvec(&lists).unwrap_or_default();
        if lists.iter().all(|list| list.is_empty()) {
            0
        } else {
            offramp_policy::ObjectId::of(&bytes).0
        }
    }

    fn denied(&self) -> Lists<'_> {
        (&self.deny_clients, &self.deny_hosts, &self.deny_paths)
    }

    fn direct(&self) -> Lists<'_> {
        (&self.direct_clients, &self.direct_hosts, &self.direct_paths)
    }

    /// Whether a deny list or a direct list matches.
    pub(crate) fn lists(&self, client: IpAddr, host: &str, path: &str) -> bool {
        is_listed(self.denied(), client, host, path) || is_listed(self.direct(), client, host, path)
    }

    pub(crate) fn denies(&self, client: IpAddr, request: &Request) -> bool {
        is_listed(self.denied(), client, request.host(), request.target.path())
    }

    pub(crate) fn is_direct(&self, client: IpAddr, request: &Request) -> bool {
        is_listed(self.direct(), client, request.host(), request.target.path())
    }
}

/// Each is a prefix or, if it has a `*`, a pattern for the whole path.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PathPatterns(Vec<Vec<u8>>);

impl From<Vec<String>> for PathPatterns {
    fn from(patterns: Vec<String>) -> Self {
        let whole = |pattern: &String| {
            percent_decode_str(pattern).chain((!pattern.contains('*')).then_some(b'*')).collect()
        };
        Self(patterns.iter().map(whole).collect())
    }
}

impl<'de> Deserialize<'de> for PathPatterns {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let patterns: Vec<String> = values::list(deserializer)?;
        match patterns
            .iter()
            .find(|pattern| !pattern.starts_with(['/', '*']) || pattern.contains('?'))
        {
            Some(wrong) => Err(Error::custom(format!(
                "{wrong:?} is not a path such as \"/admin/\" or \"*.php\", with no query"
            ))),
            None => Ok(patterns.into()),
        }
    }
}

impl PathPatterns {
    /// Origins differ in how they read a path, so it counts if any reading of it matches.
    pub fn matches(&self, path: &str) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let decoded: Vec<u8> = percent_decode_str(path).collect();
        let readings = [resolve(&decoded, false), resolve(&decoded, true), decoded];
        self.0.iter().any(|pattern| readings.iter().any(|reading| glob(pattern, reading)))
    }
}

/// Takes out empty and dot segments. With `loosely`, it does so as Windows and Java servers do:
/// a backslash is a slash, and a segment ends at its `;`.
fn resolve(path: &[u8], loosely: bool) -> Vec<u8> {
    let (mut kept, mut is_folder): (Vec<&[u8]>, bool) = (Vec::new(), false);
    for segment in path.split(|&byte| byte == b'/' || (loosely && byte == b'\\')) {
        let segment = segment.split(|&byte| loosely && byte == b';').next().unwrap_or_default();
        is_folder = matches!(segment, b"" | b"." | b"..");
        match segment {
            b".." => drop(kept.pop()),
            _ if is_folder => {}
            _ => kept.push(segment),
        }
    }
    kept.extend(is_folder.then_some(&b""[..]));
    [&b"/"[..], &kept.join(&b'/')].concat()
}

/// Whether all of `text` matches `pattern`, in which `*` stands for any bytes.
pub fn glob(pattern: &[u8], text: &[u8]) -> bool {
    let mut parts = pattern.split(|&byte| byte == b'*');
    let Some(rest) = text.strip_prefix(parts.next().unwrap_or_default()) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let after = |rest: &'_ [u8], part: &[u8]| {
        rest.windows(part.len()).position(|window| window == part).map(|at| at + part.len())
    };
    let middle = rest.strip_suffix(last);
    middle
        .and_then(|middle| {
            parts
                .filter(|part| !part.is_empty())
                .try_fold(middle, |rest, part| Some(&rest[after(rest, part)?..]))
        })
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_path_slips_past() {
        let patterns =
            PathPatterns::from(vec!["/admin/".to_owned(), "*.php".into(), "/a/*/c*".into()]);
        let caught = [
            "/admin/x",
            "//admin/",
            "/%61dmin/x",
            "/x/../admin/.",
            "/x/%2e%2e/admin/",
            "/admin%2fx",
            "/x/..;/admin/",
            "/admin;a/x",
            "/admin\\x",
            "/admin/../x",
            "/x/y.php",
            "/a/b/c",
        ];
        caught.iter().for_each(|path| assert!(patterns.matches(path), "{path}"));
        ["/", "/administrator", "/x/admin/", "/x.php5", "/a/c"]
            .iter()
            .for_each(|path| assert!(!patterns.matches(path), "{path}"));
    }
}
