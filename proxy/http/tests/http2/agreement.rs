//! Our HPACK decoder takes the blocks that nghttp2's takes, and finds the same fields in them.

use offramp_http::http2::hpack::Decoder;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::nghttp2::{Deflater, Inflater, List};
use crate::wire::{integer, string, table_size};

struct Both(Decoder, Inflater);

impl Both {
    fn new() -> Self {
        Self(Decoder::default(), Inflater::new())
    }

    #[track_caller]
    fn decode(&mut self, block: &[u8]) -> Option<List> {
        let mut list = List::new();
        let result =
            self.0.decode(block, |field| list.push((field.name.into(), field.value.into())));
        let ours = result.ok().map(|()| list);
        assert_eq!(ours, self.1.list(block), "{block:02x?}");
        ours
    }

    /// Reads every entry of both tables, and returns their number. That ends with an error.
    fn compare_tables(mut self) -> usize {
        (1..).take_while(|index| self.decode(&integer(0x80, 7, *index)).is_some()).count()
    }
}

fn text(random: &mut Pcg64Mcg) -> Vec<u8> {
    let len = match random.random_range(0..40) {
        0 => random.random_range(1000..5000),
        1..20 => random.random_range(0..3),
        _ => random.random_range(0..150),
    };
    let odd_share = [0.0, 0.05, 1.0][random.random_range(0..3)];
    let byte = |_| match random.random_bool(odd_share) {
        true => random.random(),
        false => random.random_range(b'a'..=b'e'),
    };
    (0..len).map(byte).collect()
}

fn list(random: &mut Pcg64Mcg) -> List {
    const NAMES: [&str; 6] = [":path", ":method", "cookie", "accept", "authorization", "x-own"];
    let count = random.random_range(0..8);
    let field = |_| match NAMES.get(random.random_range(0..8)) {
        Some(name) => (name.as_bytes().to_vec(), text(random)),
        None => (text(random), text(random)),
    };
    (0..count).map(field).collect()
}

fn next_block(random: &mut Pcg64Mcg, deflater: &mut Deflater) -> (List, Vec<u8>) {
    while random.random_bool(0.1) {
        deflater.resize([0, 33, 200, 1000, 4096, 4096][random.random_range(0..6)]);
    }
    let list = list(random);
    let block = deflater.encode(&list);
    (list, block)
}

#[test]
fn static_tables_agree() {
    assert_eq!(Both::new().compare_tables(), 61);
}

#[test]
fn valid_blocks_decode_to_what_was_encoded() {
    for seed in 0..200 {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut deflater = Deflater::new();
        let mut both = Both::new();
        for _ in 0..40 {
            let (list, block) = next_block(&mut random, &mut deflater);
            assert_eq!(both.decode(&block), Some(list), "seed {seed}");
        }
        both.compare_tables();
    }
}

#[test]
fn damaged_blocks_get_the_same_verdict() {
    let mut valid = 0;
    for seed in 0..10_000 {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut deflater = Deflater::new();
        let mut both = Both::new();
        both.decode(&next_block(&mut random, &mut deflater).1).unwrap();
        let (_, mut block) = next_block(&mut random, &mut deflater);
        // Most of a block is the inside of strings, so its start gets more than its share.
        let reach = if random.random() { block.len() } else { block.len().min(6) };
        let at = random.random_range(0..=reach);
        match random.random_range(0..4) {
            0 if at < block.len() => block[at] ^= 1 << random.random_range(0..8),
            1 if at < block.len() => _ = block.remove(at),
            2 => block.truncate(at),
            _ => block.insert(at, random.random()),
        }
        if both.decode(&block).is_some() {
            valid += 1;
            both.compare_tables();
        }
    }
    assert!((1000..9000).contains(&valid), "{valid} are valid");
}

#[test]
fn every_byte_decodes_from_the_huffman_code_at_every_offset() {
    for byte in 0..=u8::MAX {
        // A '0' has 5 bits, so these shift the byte through a whole word.
        for shift in 0..32 {
            let value = [vec![b'0'; 40 + shift], vec![byte, b'0', byte, byte]].concat();
            let list = vec![(b":path".to_vec(), value)];
            let block = Deflater::new().encode(&list);
            assert!(block[1] >= 0x80, "the value is not coded");
            assert_eq!(Both::new().decode(&block), Some(list));
        }
    }
}

#[test]
fn huffman_strings_end_in_the_same_ways() {
    let mut random = Pcg64Mcg::seed_from_u64(0);
    let pairs = (0..=u16::MAX).map(|pair| pair.to_be_bytes().to_vec());
    // Long codes and the end mark are mostly ones.
    let longer = (0..30_000).map(|_| {
        let len = random.random_range(0..12);
        Vec::from_iter((0..len).map(|_| if random.random() { 0xff } else { random.random() }))
    });
    let mut valid = 0;
    for coded in pairs.chain(longer) {
        let block = [vec![0x04], integer(0x80, 7, coded.len()), coded].concat();
        valid += usize::from(Both::new().decode(&block).is_some());
    }
    assert!((5000..80_000).contains(&valid), "{valid} are valid");
}

#[test]
fn size_changes_evict_the_same_entries() {
    let sizes = [0, 30, 31, 32, 33, 34, 66, 67, 68, 4095, 4096, 4097];
    let entries = [vec![0x40], string("a"), string(""), vec![0x40 | 1], string("")].concat();
    for first in sizes {
        for second in sizes {
            let mut both = Both::new();
            both.decode(&entries.repeat(60)).unwrap();
            let block = [table_size(first), table_size(second), entries.clone()].concat();
            assert_eq!(both.decode(&block).is_some(), first.max(second) <= 4096);
            if first.max(second) <= 4096 {
                both.compare_tables();
            }
        }
    }
}
