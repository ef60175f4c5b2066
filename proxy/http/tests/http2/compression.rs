//! The rules of HPACK. Section numbers here are of RFC 7541.

use offramp_http::http2::ErrorCode::Compression;
use offramp_http::http2::hpack::Decoder;

use crate::peer::Outcome::ConnectionError;
use crate::peer::Peer;
use crate::wire::*;

const NEWEST: u8 = 0x80 | 62;

fn decode(decoder: &mut Decoder, parts: &[&[u8]]) -> Option<String> {
    let mut fields = Vec::new();
    let result = decoder.decode(&parts.concat(), |field| {
        fields.push(format!("{}={}", field.name.escape_ascii(), field.value.escape_ascii()));
    });
    result.ok().map(|()| fields.join(" "))
}

/// The names in the dynamic table, newest first.
fn table(decoder: &mut Decoder) -> String {
    let entries = (62..).map_while(|index| decode(decoder, &[&integer(0x80, 7, index)]));
    entries.map(|entry| entry[..1].to_owned()).collect()
}

/// It takes `size` bytes of the table.
fn entry(name: &str, size: usize) -> Vec<u8> {
    kept(name, &"v".repeat(size - 32 - name.len()))
}

/// RFC 9113, 4.3.
#[test]
fn block_that_cannot_be_decoded_is_a_connection_error() {
    let coded = |bytes: &[u8]| [&[0x04, 0x80 | bytes.len() as u8], bytes].concat();
    let cases = [
        ("2.3.3: an index beyond both tables", vec![NEWEST]),
        ("2.3.3: a name beyond both tables", vec![0x40 | 62, 0]),
        ("2.3.3: the same, not kept", [integer(0, 4, 62), vec![0]].concat()),
        ("4.2: a size after a field", [block(&GET), table_size(0)].concat()),
        ("5.1: a cut number", vec![0xff, 0x80]),
        ("5.1: a number beyond 32 bits", vec![0xff, 0xff, 0xff, 0xff, 0xff, 0x7f]),
        ("5.1: a number of many bytes", [&[0x3f][..], &[0x80; 20], &[0]].concat()),
        ("5.2: no name", vec![0x40]),
        ("5.2: no value", vec![0x04]),
        ("5.2: a cut string", vec![0x04, 2, b'/']),
        ("5.2: a string of 4 GB", [vec![0x04], integer(0, 7, u32::MAX as usize)].concat()),
        ("5.2: padding of 8 bits", coded(&[0xf8, 0xff])),
        ("5.2: padding with a 0", coded(&[0x1e])),
        ("5.2: the end mark", coded(&[0xff, 0xff, 0xff, 0xfc, 0x7f])),
        ("6.1: index 0", vec![0x80]),
        ("6.3: a size above the setting", table_size(4097)),
    ];
    for (rule, bad) in cases {
        for before in [vec![], post(1)] {
            let bytes = [before, frame(HEADERS, END_BOTH, 1, &bad)].concat();
            Peer::open().check(rule, &bytes, ConnectionError(Compression));
        }
    }
}

/// 6.2.
#[test]
fn each_kind_of_literal_decodes_and_only_one_is_kept() {
    // In the Huffman code, "age" and "a".
    let names: [&[u8]; 2] = [b"\x03age", b"\x82\x1c\xc5"];
    let values: [&[u8]; 2] = [b"\x01a", b"\x81\x1f"];
    for (mark, bits, expected) in [(0x40, 6, "a"), (0x00, 4, ""), (0x10, 4, "")] {
        let [plain, coded] = names.map(|name| [&[mark], name].concat());
        for name in [integer(mark, bits, 21), plain, coded] {
            for value in values {
                let mut decoder = Decoder::default();
                assert_eq!(decode(&mut decoder, &[&name, value]).unwrap(), "age=a");
                assert_eq!(table(&mut decoder), expected);
            }
        }
    }
}

/// 2.3.2, 2.3.3 and 3.2.
#[test]
fn duplicates_are_kept_and_fields_come_in_order() {
    let mut decoder = Decoder::default();
    let parts: [&[u8]; 5] = [&kept("a", "1"), &kept("a", "1"), &kept("b", ""), &[0xc0], &[0x82]];
    assert_eq!(decode(&mut decoder, &parts).unwrap(), "a=1 a=1 b= a=1 :method=GET");
    assert_eq!(table(&mut decoder), "baa");
}

#[test]
fn oldest_entries_make_room() {
    let cases = [
        ("4.1: an exact fit", vec![entry("c", 96)], "cba"),
        ("4.4: a byte too many", vec![entry("c", 97)], "cb"),
        ("4.4: one as large as the table", vec![entry("c", 4096)], "c"),
        ("4.4: one larger than the table", vec![entry("c", 4097)], ""),
        ("4.4: the name of one that must go", vec![integer(0x40, 6, 63), string([b'v'; 99])], "ab"),
        ("4.3: a size that fits", vec![table_size(4000)], "ba"),
        ("4.3: a smaller size", vec![table_size(3999)], "b"),
        (
            "4.2: the least size, then the last",
            vec![table_size(0), table_size(4096), entry("c", 99)],
            "c",
        ),
        ("4.2: no table", vec![table_size(0), entry("c", 33)], ""),
    ];
    for (rule, parts, expected) in cases {
        let mut decoder = Decoder::default();
        decode(&mut decoder, &[&entry("a", 2000), &entry("b", 2000)]).unwrap();
        assert!(decode(&mut decoder, &[&parts.concat()]).is_some(), "{rule}");
        assert_eq!(table(&mut decoder), expected, "{rule}");
    }
}

/// 2.2, and RFC 9113, 4.3.1.
#[test]
fn clients_setting_leaves_the_table_of_its_own_fields_alone() {
    let mut peer = Peer::open();
    let first = peer.request(&frame(HEADERS, END_BOTH, 1, &[block(&GET), kept("a", "1")].concat()));
    peer.accept(&settings(&[(TABLE_SIZE, 0)]));
    let again = frame(HEADERS, END_BOTH, 3, &[block(&GET), vec![NEWEST]].concat());
    let again = peer.request(&again);
    assert_eq!((again.fields, again.head_len), (first.fields, first.head_len - 4));
    peer.accept(&settings(&[(TABLE_SIZE, 65_536)]));
    peer.check(
        "6.3",
        &frame(HEADERS, END_BOTH, 5, &table_size(8192)),
        ConnectionError(Compression),
    );
}
