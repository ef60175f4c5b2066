//! The patterns by which a request's host picks a site.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HostPattern {
    Any,
    /// `*.example.com`, held as `.example.com`.
    Below(String),
    Exact(String),
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pattern = text.trim_end_matches('.').to_ascii_lowercase();
        let is_name = |name: &str| {
            !name.is_empty()
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
        };
        let bare = pattern.trim_start_matches('[').trim_end_matches(']');
        match pattern.strip_prefix("*.") {
            _ if pattern == "*" => Ok(Self::Any),
            Some(name) if is_name(name) => Ok(Self::Below(format!(".{name}"))),
            _ if is_name(&pattern) => Ok(Self::Exact(pattern)),
            _ => match bare.parse::<std::net::Ipv6Addr>() {
                Ok(address) => Ok(Self::Exact(format!("[{address}]"))),
                Err(_) => Err("expected a name such as \"www.example.com\", \"*.example.com\" or \
                     \"*\", in ASCII, with no scheme or port"
                    .into()),
            },
        }
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("*"),
            Self::Below(suffix) => write!(f, "*{suffix}"),
            Self::Exact(name) => f.write_str(name),
        }
    }
}
