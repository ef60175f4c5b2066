//! `[cache]`.

use serde::Deserialize;

use crate::values;

pub const MIN_SLICE: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Cache {
    #[serde(deserialize_with = "values::size")]
    pub memory: u64,
    #[serde(deserialize_with = "values::size")]
    pub disk: u64,
    /// Percentages of `disk`.
    pub high_water: u8,
    pub low_water: u8,
    /// At 0, only whole objects are stored.
    #[serde(deserialize_with = "values::size")]
    pub slice: u64,
}

impl Default for Cache {
    fn default() -> Self {
        let slice = offramp_policy::Extent::DEFAULT_SLICE;
        Self { memory: 256 << 20, disk: 10 << 30, high_water: 95, low_water: 85, slice }
    }
}
