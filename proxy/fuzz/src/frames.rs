//! Feeds what follows a client's preface to the HTTP/2 server. The first byte picks how it is split,
//! and where the connection is exported and restored.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [seed, wire @ ..] = input {
        offramp_http::http2::properties::check(wire, u64::from(*seed));
    }
});
