//! Feeds a connection's bytes to every parser in the proxy. The first byte picks how they are split.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [split, wire @ ..] = input {
        offramp_proxy::check_parsers(
            wire,
            &[usize::from(split & 15) + 1, usize::from(split >> 4) + 1],
        );
    }
});
