//! `request_headers` and `response_headers`: fields to set, add and remove.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use http::{HeaderName, StatusCode};
use offramp_policy::ObjectId;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use super::{Text, is_lasting};
use crate::values;

/// They frame a message or tie a response to its request, so only the node may write them.
const RESERVED: [&str; 15] = [
    "connection",
    "content-length",
    "content-range",
    "expect",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "keep-alive",
    "proxy-connection",
    "range",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "http2-settings",
];

/// nginx's variables, each with what stands for it here.
const OF_NGINX: [(&str, &str); 9] = [
    ("$remote_addr", "{client}"),
    ("$proxy_add_x_forwarded_for", "no rule, since the node adds to X-Forwarded-For"),
    ("$scheme", "{scheme}"),
    ("$host", "{host}"),
    ("$http_host", "{host}"),
    ("$server_name", "{host}"),
    ("$request_method", "{method}"),
    ("$request_uri", "{target}"),
    ("$uri", "{path}"),
];

/// As they are written.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(
    deny_unknown_fields,
    default,
    remote = "Self",
    expecting = "a table such as { set = { Name = \"value\" }, remove = [\"Name\"] }"
)]
pub struct FieldEdits {
    pub set: BTreeMap<String, Lines>,
    pub add: BTreeMap<String, Lines>,
    /// A name that ends in `*` stands for all that begin so.
    #[serde(deserialize_with = "values::list")]
    pub remove: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Lines(#[serde(deserialize_with = "values::list")] pub Vec<Text>);

impl<'de> Deserialize<'de> for FieldEdits {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let edits = Self::deserialize(deserializer)?;
        let removed = edits.remove.iter().map(|name| (name, name.strip_suffix('*')));
        let written = edits.set.keys().chain(edits.add.keys()).map(|name| (name, None));
        for (name, start) in written.chain(removed) {
            let plain = start.unwrap_or(name).to_ascii_lowercase();
            if HeaderName::from_bytes(plain.as_bytes()).is_err() || plain.contains('*') {
                return Err(Error::custom(format!(
                    "{name:?} is not a field's name; write it with no colon or space"
                )));
            }
            let is_hit = |reserved: &&str| {
                if start.is_some() { reserved.starts_with(&plain) } else { *reserved == plain }
            };
            if let Some(reserved) = RESERVED.into_iter().find(is_hit) {
                return Err(Error::custom(format!(
                    "{name:?} would change {reserved}, which only the node may write; leave it out"
                )));
            }
        }
        let mut values = edits.set.values().chain(edits.add.values()).flat_map(|lines| &lines.0);
        if let Some((theirs, ours)) = values.find_map(|text| {
            OF_NGINX.into_iter().find(|(theirs, _)| text.as_written().contains(theirs))
        }) {
            return Err(Error::custom(format!(
                "{theirs} is nginx's, and would be sent as it stands; write {ours}"
            )));
        }
        Ok(edits)
    }
}

/// Whether a field tells caches how long to keep a response.
pub fn is_about_lifetime(name: &[u8]) -> bool {
    ["cache-control", "cdn-cache-control", "expires", "surrogate-control"]
        .iter()
        .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

impl FieldEdits {
    /// Without those that could have a response kept for longer than it says itself.
    fn without_lifetimes(&self) -> Self {
        let forbids = |text: &Text| {
            let value = text.as_written().to_ascii_lowercase();
            let has_seconds = value.contains(|letter| ('1'..='9').contains(&letter));
            ["no-store", "no-cache"].iter().any(|word| value.contains(word))
                || (!has_seconds
                    && ["private", "max-age=0"].iter().any(|word| value.contains(word)))
        };
        let mut edits = self.clone();
        for lines in [&mut edits.set, &mut edits.add] {
            lines.retain(|name, lines| {
                !is_about_lifetime(name.as_bytes()) || lines.0.iter().all(forbids)
            });
        }
        edits.remove.retain(|name| !is_about_lifetime(name.as_bytes()));
        edits
    }
}

/// What they come to: some fields go, and then some are added.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FieldRules {
    /// In lower case.
    dropped: Vec<String>,
    dropped_starts: Vec<String>,
    /// A bit for each length that a dropped name can have, so that most names need no comparison.
    lengths: u64,
    pub fixed: Vec<(String, String)>,
    pub variable: Vec<(String, Text)>,
    /// The rules for errors and temporary redirects, if these set a lifetime.
    brief: Option<Box<Self>>,
    /// The status of the route's own redirect, for which a lifetime is meant too.
    own_redirect: Option<u16>,
    /// `fixed` as each protocol writes it, made at its first use.
    #[serde(skip)]
    pub encoded: [OnceLock<Box<[u8]>>; 2],
    #[serde(skip)]
    drop_id: OnceLock<u64>,
}

impl FieldRules {
    /// Each acts on what those before it have left.
    pub(crate) fn of(layers: [&FieldEdits; 2]) -> Self {
        let mut rules = Self::default();
        for edits in layers {
            let mut gone = Self::default();
            for name in edits.set.keys().chain(&edits.remove) {
                gone.add_dropped(name);
                rules.add_dropped(name);
            }
            rules.fixed.retain(|(name, _)| !gone.drops(name.as_bytes()));
            rules.variable.retain(|(name, _)| !gone.drops(name.as_bytes()));
            for (name, Lines(lines)) in edits.set.iter().chain(&edits.add) {
                for text in lines {
                    if text.is_fixed() {
                        rules.fixed.push((name.clone(), text.as_written().into()));
                    } else {
                        rules.variable.push((name.clone(), text.clone()));
                    }
                }
            }
        }
        rules
    }

    pub(crate) fn of_response(layers: [&FieldEdits; 2], own_redirect: Option<u16>) -> Self {
        let brief = layers.map(FieldEdits::without_lifetimes);
        let brief = (brief.each_ref() != layers).then(|| Self::of(brief.each_ref()).into());
        Self { brief, own_redirect, ..Self::of(layers) }
    }

    /// The rules that hold in place of these for a response with this status, if others do.
    #[inline]
    pub fn in_place_for(&self, status: StatusCode) -> Option<&Self> {
        let brief = self.brief.as_deref()?;
        (!is_lasting(status) && self.own_redirect != Some(status.as_u16())).then_some(brief)
    }

    fn add_dropped(&mut self, name: &str) {
        let name = name.to_ascii_lowercase();
        match name.strip_suffix('*') {
            Some(start) => {
                self.lengths |= u64::MAX << start.len().min(63);
                self.dropped_starts.push(start.into());
            }
            None => {
                self.lengths |= 1 << name.len().min(63);
                self.dropped.push(name);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lengths == 0 && self.fixed.is_empty() && self.variable.is_empty()
    }

    /// The same for rules that drop the same names. `None` if they drop none.
    #[inline]
    pub fn drop_id(&self) -> Option<u64> {
        let names = || format!("{:?} {:?}", self.dropped, self.dropped_starts);
        (self.lengths != 0)
            .then(|| *self.drop_id.get_or_init(|| ObjectId::of(names().as_bytes()).0))
    }

    /// CGI and its heirs read `X_User` as `X-User`, so a client must not get one in that way either.
    #[inline]
    pub fn drops(&self, name: &[u8]) -> bool {
        let is_same = |(own, other): (u8, &u8)| {
            own == other.to_ascii_lowercase() || (own == b'-' && *other == b'_')
        };
        let begins =
            |start: &String| start.len() <= name.len() && start.bytes().zip(name).all(is_same);
        self.lengths >> name.len().min(63) & 1 == 1
            && (self.dropped.iter().any(|whole| whole.len() == name.len() && begins(whole))
                || self.dropped_starts.iter().any(begins))
    }

    /// The names that are added, and those that only go.
    pub(super) fn names(&self) -> [Vec<String>; 2] {
        let fixed = self.fixed.iter().map(|(name, _)| name);
        let variable = self.variable.iter().map(|(name, _)| name);
        let mut added = Vec::from_iter(fixed.chain(variable).cloned());
        added.dedup();
        let mut removed = self.dropped.clone();
        removed.retain(|name| !added.iter().any(|added| added.eq_ignore_ascii_case(name)));
        removed.extend(self.dropped_starts.iter().map(|start| format!("{start}*")));
        [added, removed]
    }
}
