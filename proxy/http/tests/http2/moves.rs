//! A connection that is exported and restored, with its input in pieces, does what any other does.

use std::fs;
use std::path::Path;

use offramp_http::http2::properties::{Seen, check};
use offramp_http::http2::{Connection, UnknownState};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::nghttp2::{Deflater, List};
use crate::peer::Peer;
use crate::wire::*;

fn request(random: &mut Pcg64Mcg, deflater: &mut Deflater, id: u32, flags: u8) -> Vec<u8> {
    const PATHS: [&str; 8] = ["/", "/", "/0", "/9", "/900", "/70000", "/stall", "/early"];
    let path = if random.random_bool(0.005) { "/close" } else { PATHS[random.random_range(0..8)] };
    let echo = "~".repeat(match random.random_range(0..100) {
        0 => 66_000,
        1..5 => 20_000,
        5..50 => 900,
        _ => 5,
    });
    let fields = [POST[0], POST[1], POST[2], (":path", path), ("x-echo", &echo)];
    if random.random_bool(0.2) {
        deflater.resize(random.random_range(0..=4096));
    }
    let block =
        deflater.encode(&List::from_iter(fields.map(|(name, value)| (name.into(), value.into()))));
    fragments(
        id,
        flags,
        &block,
        random.random_range(block.len().div_ceil(8)..=block.len().min(FULL)),
    )
}

/// Frames that may break the rules of a stream, but not those of the connection.
fn script(random: &mut Pcg64Mcg) -> Vec<u8> {
    let mut deflater = Deflater::new();
    let mut bytes = request(random, &mut deflater, 1, 0);
    let mut last = 1_u32;
    for _ in 0..60 {
        let id = last.saturating_sub(2 * random.random_range(0..3)).max(1);
        let flags = if random.random_bool(0.3) { END_STREAM } else { 0 };
        let size = random.random_range(0..=14);
        let size = random.random_range(1..=1_u32 << size);
        bytes.extend(match random.random_range(0..18) {
            0..4 => {
                last += 2 * random.random_range(1..=2);
                request(random, &mut deflater, last, flags)
            }
            4..9 => data(id, flags, size as usize),
            9 => frame(DATA, PADDED | flags, id, b"\x02padded\0\0"),
            10 | 11 => window(id, size - 1),
            12 => window(0, size * 8),
            13 => cancel(id),
            14 => settings(&[(INITIAL_WINDOW, size * 4), (TABLE_SIZE, size)]),
            15 => priority(id, last),
            16 => ping(),
            _ => frame(PING, ACK, 0, b"lastcall"),
        });
    }
    bytes
}

#[test]
fn random_frames_have_the_same_effect_with_and_without_moves() {
    let [mut requests, mut resets, mut moves] = [0; 3];
    for seed in 0..200 {
        let twins = check(&script(&mut Pcg64Mcg::seed_from_u64(seed)), seed);
        assert_eq!(twins.failure, None, "seed {seed}");
        requests += twins.requests;
        resets += twins.resets;
        moves += twins.moves;
    }
    assert!(requests > 2000 && resets > 200 && moves > 5000, "{requests} {resets} {moves}");
}

#[test]
fn fuzzers_seeds_are_valid_and_any_damage_to_them_is_handled() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds-frames");
    let mut failures = 0;
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let wire = fs::read(&path).unwrap().split_off(1);
        let twins = check(&wire, 0);
        assert!(twins.requests > 0 && twins.failure.is_none(), "{path:?}: {:?}", twins.failure);
        for bit in 0..wire.len() * 8 {
            let mut damaged = wire.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            failures += usize::from(check(&damaged, bit as u64).failure.is_some());
        }
    }
    assert!(failures > 500, "{failures}");
}

/// It has a table, streams in several states, and half a field block.
fn busy() -> Peer {
    let mut peer = Peer::open();
    let head = frame(HEADERS, END_HEADERS, 1, &[block(&POST), kept("a", "b")].concat());
    peer.send(
        &[head, upload(1, 20_000), get(5), get(7), window(7, 0), window(0, 1 << 30)].concat(),
    );
    peer.release(1, 17_000);
    peer.answer(5, 1000);
    peer.accept(&frame(HEADERS, END_STREAM, 9, &block(&GET)));
    peer
}

#[test]
fn state_that_is_cut_or_longer_or_of_another_version_is_refused() {
    let mut peer = busy();
    let state = peer.state();
    let cut = (0..state.len()).map(|len| state[..len].to_vec());
    for other in cut.chain([[&state[..], &[0]].concat(), [&[0xff], &state[1..]].concat()]) {
        assert_eq!(Connection::restore(&other, peer.now).err(), Some(UnknownState));
    }
}

#[test]
fn damaged_state_is_refused_or_can_be_used() {
    let mut peer = busy();
    let state = peer.state();
    let end = frame(CONTINUATION, END_HEADERS, 9, &[0xbe]);
    let rest =
        [end, data(1, 0, 99), window(5, 99), ping(), get(11), cancel(11), window(0, LARGEST)];
    // The largest numbers of 8, 32 and 64 bits, in the state's format.
    let numbers = [
        vec![0],
        vec![0x7f],
        [vec![0xff; 4], vec![0x0f]].concat(),
        [vec![0xff; 9], vec![1]].concat(),
    ];
    let mut used = 0;
    for at in 0..state.len() {
        for number in &numbers {
            let damaged = [&state[..at], number, &state[at + 1..]].concat();
            let Ok(server) = Connection::restore(&damaged, peer.now) else { continue };
            peer.server = server;
            peer.release(1, 3000);
            let seen = peer.send(&rest.concat());
            used += usize::from(matches!(seen.first(), Some(Seen::Request(9, _))));
            assert!(peer.server.is_done());
        }
    }
    assert!(used > 20, "{used}");
}
