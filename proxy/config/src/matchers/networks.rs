//! A set of address prefixes.

use std::net::IpAddr;

use ipnet::IpNet;

/// The first and last address of each prefix, in order and with no overlap.
#[derive(Default)]
pub struct Networks(Vec<(IpAddr, IpAddr)>);

impl Networks {
    pub fn new(networks: &[IpNet]) -> Self {
        let mut all: Vec<_> =
            networks.iter().map(|network| (network.network(), network.broadcast())).collect();
        all.sort_unstable();
        let mut merged: Vec<(IpAddr, IpAddr)> = Vec::new();
        for (first, last) in all {
            match merged.last_mut() {
                Some((_, end)) if first <= *end => *end = last.max(*end),
                _ => merged.push((first, last)),
            }
        }
        Self(merged)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let candidate = self.0.partition_point(|(_, last)| *last < address);
        self.0.get(candidate).is_some_and(|(first, _)| *first <= address)
    }
}
