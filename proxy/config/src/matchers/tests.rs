//! Each matcher agrees with trying its entries in turn.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use proptest::collection::{hash_set, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::HostPattern;

/// Only the first six bits vary, so that prefixes often overlap.
fn address() -> impl Strategy<Value = IpAddr> {
    (any::<bool>(), 0..64_u32).prop_map(|(is_v6, bits)| match is_v6 {
        true => Ipv6Addr::from_bits(u128::from(bits) << 122).into(),
        false => Ipv4Addr::from_bits(bits << 26).into(),
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn globs_find_the_first_match(patterns in vec("[abc*]{0,5}", 0..12), text in "[abc]{0,6}") {
        let first = patterns.iter().position(|pattern| glob(pattern.as_bytes(), text.as_bytes()));
        prop_assert_eq!(Globs::of(&patterns).first_match(text.as_bytes()), first);
    }

    #[test]
    fn prefixes_find_the_first_that_counts(
        patterns in vec(r"[ab]{0,4}\*", 0..20),
        text in "[ab]{0,6}",
        counted: u32,
    ) {
        let counts = |number: usize| counted >> number & 1 == 1;
        let fits = |number: &usize| glob(patterns[*number].as_bytes(), text.as_bytes());
        let first = (0..patterns.len()).filter(fits).find(|number| counts(*number));
        prop_assert_eq!(Globs::of(&patterns).first_match_among(text.as_bytes(), counts), first);
    }

    #[test]
    fn hosts_find_the_closest_fit(
        patterns in hash_set(r"\*|(\*\.)?[ab](\.[ab]){0,2}", 0..8),
        host in r"[ab]{1,2}(\.[ab]){0,3}",
    ) {
        let patterns: Vec<HostPattern> = patterns.iter().map(|text| text.parse().unwrap()).collect();
        let fit = |pattern: &&HostPattern| match pattern {
            HostPattern::Any => Some(0),
            HostPattern::Below(suffix) => host.ends_with(suffix).then_some(suffix.len()),
            HostPattern::Exact(name) => (*name == host).then_some(usize::MAX),
        };
        let closest = patterns.iter().filter(|pattern| fit(pattern).is_some()).max_by_key(fit);
        let map = HostMap::new(patterns.iter().zip(&patterns));
        prop_assert_eq!(map.get(&host).copied(), closest);
    }

    #[test]
    fn networks_hold_what_any_prefix_does(
        prefixes in vec((address(), 0..8_u8), 0..8),
        address in address(),
    ) {
        let prefixes: Vec<IpNet> =
            prefixes.into_iter().map(|(first, len)| IpNet::new(first, len).unwrap()).collect();
        let is_held = prefixes.iter().any(|prefix| prefix.contains(&address));
        prop_assert_eq!(Networks::new(&prefixes).contains(address), is_held);
    }
}
