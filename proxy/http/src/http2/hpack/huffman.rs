//! Decodes HPACK's Huffman code (RFC 7541, 5.2 and appendix B).

use std::sync::LazyLock;

use super::Undecodable;

/// The code is canonical, so each byte's number of bits fixes all of it. The end mark has 30.
const LENGTHS: [u8; 256] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28,
    28, 28, 28, 28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5,
    5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7,
    7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6,
    6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23, 22,
    23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22,
    21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20,
    22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19,
    21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22,
    22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26,
];
/// All letters, digits and usual marks have codes this short.
const SHORT: u32 = 11;

#[derive(Clone, Copy, Default)]
struct Symbol {
    byte: u8,
    len: u8,
}

struct Code {
    /// By the next [`SHORT`] bits. The length is 0 where those begin a longer code.
    short: [Symbol; 1 << SHORT],
    /// Each code in the top bits of a word, in rising order.
    all: Vec<(u32, Symbol)>,
}

static CODE: LazyLock<Code> = LazyLock::new(|| {
    let mut symbols =
        Vec::from_iter((0..=u8::MAX).zip(LENGTHS).map(|(byte, len)| Symbol { byte, len }));
    symbols.sort_by_key(|symbol| symbol.len);
    let mut code = Code { short: [Symbol::default(); 1 << SHORT], all: Vec::new() };
    let mut next = 0_u32;
    for symbol in symbols {
        let start = next;
        next += 1 << (32 - symbol.len);
        code.all.push((start, symbol));
        if u32::from(symbol.len) <= SHORT {
            let [first, end] = [start, next].map(|word| (word >> (32 - SHORT)) as usize);
            code.short[first..end].fill(symbol);
        }
    }
    // The end mark is never in a string, so no string has bits enough for this.
    code.all.push((next, Symbol { byte: 0, len: u8::MAX }));
    code
});

pub fn decode(mut coded: &[u8], out: &mut Vec<u8>) -> Result<(), Undecodable> {
    let code = &*CODE;
    out.reserve(coded.len() * 8 / 5);
    // The unread bits are the top `count` of `bits`, and the rest are 0.
    let (mut bits, mut count) = (0_u64, 0_u32);
    loop {
        if count < 32 {
            if let Some((word, rest)) = coded.split_first_chunk() {
                bits |= u64::from(u32::from_be_bytes(*word)) << (32 - count);
                (count, coded) = (count + 32, rest);
            } else {
                for byte in std::mem::take(&mut coded) {
                    bits |= u64::from(*byte) << (56 - count);
                    count += 8;
                }
            }
        }
        let mut symbol = code.short[(bits >> (64 - SHORT)) as usize];
        if symbol.len == 0 {
            let word = (bits >> 32) as u32;
            symbol = code.all[code.all.partition_point(|(start, _)| *start <= word) - 1].1;
        }
        if u32::from(symbol.len) > count {
            // What is left must be the start of the end mark, and less than a byte of it.
            let is_padding = count < 8 && bits.leading_ones() == count;
            return if is_padding { Ok(()) } else { Err(Undecodable) };
        }
        out.push(symbol.byte);
        bits <<= symbol.len;
        count -= u32::from(symbol.len);
    }
}
