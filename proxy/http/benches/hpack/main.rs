//! Times our HPACK decoder against nghttp2's. Ours also checks each name and value.
//!
//! `chromium.hex` has one block to a line, as headless Chromium sent them on one connection: for a
//! page that sets two cookies, and then for its 2 style sheets, 5 scripts and 12 images.

#[expect(dead_code, reason = "only the tests encode")]
#[path = "../../tests/http2/nghttp2.rs"]
mod nghttp2;

use std::hint::black_box;
use std::time::{Duration, Instant};

use offramp_http::http2::hpack::Decoder;

use nghttp2::{Inflater, List};

const CONNECTIONS: usize = 200;
const ROUNDS: usize = 100;

fn blocks() -> Vec<Vec<u8>> {
    let byte = |line: &str, at: usize| u8::from_str_radix(&line[at..at + 2], 16).expect("hex");
    let block = |line: &str| (0..line.len()).step_by(2).map(|at| byte(line, at)).collect();
    include_str!("chromium.hex").lines().map(block).collect()
}

fn check_agreement(blocks: &[Vec<u8>]) {
    let mut ours = Decoder::default();
    let mut theirs = Inflater::new();
    for block in blocks {
        let mut list = List::new();
        ours.decode(block, |field| list.push((field.name.into(), field.value.into())))
            .expect("a valid block");
        assert_eq!(Some(list), theirs.list(block));
    }
}

/// For one block of each part. The decoders are made and dropped outside that time.
fn time<D>(
    parts: [&[Vec<u8>]; 2],
    new: impl Fn() -> D,
    decode: impl Fn(&mut D, &[u8]) -> bool,
) -> [Duration; 2] {
    let mut decoders = Vec::from_iter((0..CONNECTIONS).map(|_| new()));
    parts.map(|blocks| {
        let start = Instant::now();
        for decoder in &mut decoders {
            for block in blocks {
                assert!(decode(decoder, black_box(block)));
            }
        }
        start.elapsed() / (CONNECTIONS * blocks.len()) as u32
    })
}

fn median(rounds: &[[Duration; 2]], part: usize) -> Duration {
    let mut times = Vec::from_iter(rounds.iter().map(|round| round[part]));
    times.sort();
    times[times.len() / 2]
}

fn main() {
    let blocks = blocks();
    check_agreement(&blocks);
    let parts = [&blocks[..1], &blocks[1..]];
    let take = |name: &[u8], value: &[u8]| _ = black_box((name, value));
    let mut ours = Vec::new();
    let mut theirs = Vec::new();
    // They take turns, so that a change in the machine's load touches both.
    for _ in 0..ROUNDS {
        ours.push(time(parts, Decoder::default, |decoder, block| {
            decoder.decode(block, |field| take(field.name, field.value)).is_ok()
        }));
        theirs.push(time(parts, Inflater::new, |inflater, block| inflater.decode(block, take)));
    }
    println!("request   ours, ns   nghttp2, ns   ours / nghttp2");
    for (part, name) in ["first", "later"].into_iter().enumerate() {
        let [ours, theirs] = [&ours, &theirs].map(|rounds| median(rounds, part));
        let ratio = ours.div_duration_f64(theirs);
        println!("{name:7} {:10} {:13} {ratio:16.2}", ours.as_nanos(), theirs.as_nanos());
    }
}
