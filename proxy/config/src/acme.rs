//! `[acme]`, and a site's `acme`: certificates that the array gets by itself (RFC 8555).

use std::path::PathBuf;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use crate::validate::Invalid;
use crate::{Config, HostPattern, Site};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Authority {
    pub directory: String,
    /// In place of the system's authorities, for the directory's own certificate.
    pub ca_file: Option<PathBuf>,
}

impl Default for Authority {
    fn default() -> Self {
        Self { directory: "https://acme-v02.api.letsencrypt.org/directory".into(), ca_file: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Acme {
    /// An address of e-mail.
    pub contact: Option<String>,
}

pub fn of_site<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Acme>, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::Boolean(is_on) => Ok(is_on.then(Acme::default)),
        Value::String(contact) if contact.contains('@') && !contact.contains([' ', ':']) => {
            Ok(Some(Acme { contact: Some(contact) }))
        }
        other => Err(Error::custom(format!(
            "{other} is neither true nor an address such as \"admin@example.com\""
        ))),
    }
}

pub fn check(config: &Config, site: &Site, at: &str) -> Result<(), Invalid> {
    let invalid = |cause: &str| Invalid::at(at, "acme", cause);
    let is_name = |host: &&HostPattern| matches!(host, HostPattern::Exact(name) if !name.starts_with('[') && name.parse::<std::net::IpAddr>().is_err());
    if site.acme.is_none() {
        return Ok(());
    }
    if let Some(host) = site.hosts.iter().find(|host| !is_name(host)) {
        return Err(invalid(&format!("an authority cannot check \"{host}\" over HTTP"))
            .help("list each name in `hosts`, with no wildcard and no address"));
    }
    if !site.cert_files.is_empty() {
        return Err(invalid("a site has `acme` or `cert_file`, not both").help("remove one"));
    }
    if config.node.role == crate::Role::Border
        && (config.tls.is_none() || config.node.listen.is_empty())
    {
        return Err(invalid("`acme` needs [tls], and a plain port for the authority's check")
            .help("give node.listen port 80, and add [tls] with listen on port 443"));
    }
    if !config.acme.directory.starts_with("https://") {
        return Err(Invalid::new("acme.directory", "`directory` is not an https URL")
            .help("write such as \"https://acme-staging-v02.api.letsencrypt.org/directory\""));
    }
    Ok(())
}
