//! What an operator sets, and how it is spelled.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Deserializer};
use serde::{Deserialize, Serialize, Serializer};

/// Who may be given a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Off,
    /// Other borders.
    Peers,
    /// Those, and the origin's agent.
    #[default]
    Origin,
}

impl Mode {
    pub const ALL: [Self; 3] = [Self::Off, Self::Peers, Self::Origin];

    pub const fn name(self) -> &'static str {
        ["off", "peers", "origin"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Router {
    #[default]
    Adaptive,
    Nearest,
    Carp,
    Soap,
    Adc,
    QLearning,
}

impl Router {
    pub const ALL: [Self; 6] =
        [Self::Adaptive, Self::Nearest, Self::Carp, Self::Soap, Self::Adc, Self::QLearning];

    pub const fn name(self) -> &'static str {
        ["adaptive", "nearest", "carp", "soap", "adc", "q-learning"][self as usize]
    }

    /// Whether it needs to know who holds a copy. The others find one by themselves.
    pub const fn locates(self) -> bool {
        matches!(self, Self::Adaptive | Self::Nearest)
    }
}

fn named<T: Copy>(text: &str, all: &[T], name: fn(T) -> &'static str) -> Result<T, String> {
    let found = all.iter().copied().find(|value| name(*value).eq_ignore_ascii_case(text.trim()));
    let names = || Vec::from_iter(all.iter().copied().map(name)).join(", ");
    found.ok_or_else(|| format!("expected one of: {}", names()))
}

impl FromStr for Mode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        named(text, &Self::ALL, Self::name)
    }
}

impl FromStr for Router {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        named(text, &Self::ALL, Self::name)
    }
}

/// How many of an object's misses are handed off before it is fetched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Threshold {
    Count(u32),
    /// As many as together cost less than one fetch.
    #[default]
    Auto,
}

impl Threshold {
    pub const NEVER: Self = Self::Count(0);
    const FORMS: &str = "a count, or \"auto\"";

    /// Whether the client's wait is part of what a handoff costs.
    pub const fn weighs_wait(self) -> bool {
        !matches!(self, Self::Count(_))
    }
}

impl FromStr for Threshold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            text if text.eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            text => text.parse().map(Self::Count).map_err(|_| format!("expected {}", Self::FORMS)),
        }
    }
}

impl fmt::Display for Threshold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(count) => count.fmt(f),
            Self::Auto => f.pad("auto"),
        }
    }
}

impl Serialize for Threshold {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Count(count) => serializer.serialize_u32(*count),
            Self::Auto => serializer.serialize_str("auto"),
        }
    }
}

impl<'de> Deserialize<'de> for Threshold {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            Count(u32),
            Text(String),
        }

        let threshold = Written::deserialize(deserializer).ok().and_then(|written| match written {
            Written::Count(count) => Some(Self::Count(count)),
            Written::Text(text) => text.parse().ok(),
        });
        threshold.ok_or_else(|| de::Error::custom(format!("a threshold is {}", Self::FORMS)))
    }
}

/// The bounds, in objects, of what `adc` and `soap` remember.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Tables {
    pub single: usize,
    pub multiple: usize,
    /// How many objects selective caching takes the cache to have room for.
    pub caching: usize,
}

impl Default for Tables {
    fn default() -> Self {
        Self { single: 200_000, multiple: 200_000, caching: 100_000 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    pub mode: Mode,
    pub threshold: Threshold,
    /// The count past which `auto` fetches, whatever that costs.
    pub max_handoffs: u32,
    pub min_size: u64,
    pub router: Router,
    /// How many nodes a search may ask.
    pub max_hops: u8,
    pub tables: Tables,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            threshold: Threshold::default(),
            max_handoffs: 100,
            min_size: 4096,
            router: Router::default(),
            max_hops: 3,
            tables: Tables::default(),
        }
    }
}
