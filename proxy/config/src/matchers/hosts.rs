//! Finds the pattern that fits a host most closely.

use std::collections::HashMap;

use crate::HostPattern;

pub struct HostMap<T> {
    exact: HashMap<String, T>,
    /// By the suffix, with its dot.
    below: HashMap<String, T>,
    /// No longer suffix need be looked up, however long a host is.
    longest_suffix: usize,
    any: Option<T>,
}

impl<T> HostMap<T> {
    pub fn new<'a>(entries: impl IntoIterator<Item = (&'a HostPattern, T)>) -> Self {
        let mut map =
            Self { exact: HashMap::new(), below: HashMap::new(), longest_suffix: 0, any: None };
        for (pattern, value) in entries {
            match pattern {
                HostPattern::Any => map.any = Some(value),
                HostPattern::Exact(name) => drop(map.exact.insert(name.clone(), value)),
                HostPattern::Below(suffix) => {
                    map.longest_suffix = map.longest_suffix.max(suffix.len());
                    map.below.insert(suffix.clone(), value);
                }
            }
        }
        map
    }

    /// `host` is lower case, without a port.
    pub fn get(&self, host: &str) -> Option<&T> {
        if let Some(exact) = self.exact.get(host) {
            return Some(exact);
        }
        let first = host.len().saturating_sub(self.longest_suffix);
        let mut dots = (first..host.len()).filter(|at| host.as_bytes()[*at] == b'.');
        dots.find_map(|at| self.below.get(&host[at..])).or(self.any.as_ref())
    }
}
