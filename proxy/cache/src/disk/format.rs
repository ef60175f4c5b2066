//! An object's file: the body, then the head, then a footer of fixed size. The body comes first so
//! that it can be written as it arrives. docs/caching.md gives the layout.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use crate::Key;
use crate::rules::{Directives, Freshness, Selector};
use crate::stored::{Head, Part};
use offramp_http::{Fields, Template, fields};

const MAGIC: [u8; 4] = *b"OFRO";
/// Version 2 has a [`Part`] after the record. A whole object needs none, and is written as version 1.
const VERSIONS: [u32; 2] = [1, 2];
const FOOTER_LEN: usize = 28;
const MAX_HEAD: usize = 4 << 20;

/// The head, as version 1 has it. The order of these fields is the format.
#[derive(Serialize, Deserialize)]
struct Record {
    url: String,
    status: u16,
    fields: fields::Pairs,
    selector: Selector,
    born: i64,
    lifetime: u32,
    family: u64,
    is_variant: bool,
    stamp: u64,
}

/// A body's length and CRC-32.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest {
    pub len: u64,
    pub checksum: u32,
}

fn damaged(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}

/// What follows the body.
pub fn trailer(head: &Head, body: Digest) -> io::Result<Vec<u8>> {
    let record = Record {
        url: head.key.url().into(),
        status: head.status.as_u16(),
        fields: head.fields().to_pairs(),
        selector: head.selector.clone(),
        born: head.freshness.born,
        lifetime: head.freshness.lifetime,
        family: head.family,
        is_variant: head.is_variant,
        stamp: head.stamp,
    };
    let mut trailer = postcard::to_stdvec(&record).map_err(io::Error::other)?;
    let is_part = head.part != Part::Whole;
    if is_part {
        trailer = postcard::to_extend(&head.part, trailer).map_err(io::Error::other)?;
    }
    let (head_len, version) = (trailer.len() as u32, VERSIONS[usize::from(is_part)]);
    trailer.extend(
        [&body.len.to_le_bytes()[..], &body.checksum.to_le_bytes(), &head_len.to_le_bytes()]
            .concat(),
    );
    trailer
        .extend([crc32fast::hash(&trailer).to_le_bytes(), version.to_le_bytes(), MAGIC].concat());
    Ok(trailer)
}

/// Reads the trailer of a file of `file_len` bytes. `read_at` fills a buffer from an offset.
pub fn read_trailer(
    file_len: u64,
    read_at: impl Fn(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<(Head, Digest)> {
    let mut footer = [0; FOOTER_LEN];
    read_at(
        &mut footer,
        file_len.checked_sub(FOOTER_LEN as u64).ok_or_else(|| damaged("it is cut"))?,
    )?;
    let word = |index: usize| u32::from_le_bytes(footer.as_chunks::<4>().0[index]);
    let body = Digest { len: u64::from(word(0)) | u64::from(word(1)) << 32, checksum: word(2) };
    let (head_len, checksum) = (word(3) as usize, word(4));
    if !footer.ends_with(&MAGIC)
        || head_len > MAX_HEAD
        || body.len.checked_add((head_len + FOOTER_LEN) as u64) != Some(file_len)
    {
        return Err(damaged("it is cut, or its footer is damaged"));
    }
    if !VERSIONS.contains(&word(5)) {
        return Err(damaged("it has an unknown version"));
    }
    let mut checked = vec![0; head_len + 16];
    read_at(&mut checked, body.len)?;
    let head = (crc32fast::hash(&checked) == checksum)
        .then(|| head(&checked[..head_len], word(5)))
        .flatten();
    Ok((head.ok_or_else(|| damaged("its head is damaged"))?, body))
}

/// The head and the body of a file that is in memory, if both are intact.
pub fn read_whole(file: &[u8]) -> Option<(Head, &[u8])> {
    let read_at = |buffer: &mut [u8], offset: u64| {
        io::Read::read_exact(&mut &file[offset as usize..], buffer)
    };
    let (head, digest) = read_trailer(file.len() as u64, read_at).ok()?;
    Some((
        head,
        file.get(..digest.len as usize).filter(|body| crc32fast::hash(body) == digest.checksum)?,
    ))
}

fn head(encoded: &[u8], version: u32) -> Option<Head> {
    let (record, rest) = postcard::take_from_bytes(encoded).ok()?;
    let Record { url, status, fields, selector, born, lifetime, family, is_variant, stamp } =
        record;
    let part =
        if version == VERSIONS[0] { Part::Whole } else { postcard::from_bytes(rest).ok()? };
    let fields = Fields::from_pairs(fields)?;
    let freshness = Freshness { born, lifetime, directives: Directives::of_response(&fields) };
    Some(Head {
        key: Key::of_url(&url),
        status: status.try_into().ok()?,
        template: Template::new(&fields),
        selector,
        freshness,
        family,
        is_variant,
        stamp,
        part,
    })
}

/// Reads the body through `keep`, and checks it.
pub fn read_body(file: &File, body: Digest, mut keep: impl FnMut(&[u8])) -> io::Result<()> {
    const BLOCK: u64 = 256 << 10;
    let (mut checksum, mut block) =
        (crc32fast::Hasher::new(), vec![0; BLOCK.min(body.len) as usize]);
    for offset in (0..body.len).step_by(BLOCK as usize) {
        let block = &mut block[..BLOCK.min(body.len - offset) as usize];
        file.read_exact_at(block, offset)?;
        checksum.update(block);
        keep(block);
    }
    if checksum.finalize() == body.checksum { Ok(()) } else { Err(damaged("its body is damaged")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Written by the first release. Every later one must read it.
    const VERSION_1: &[u8] = include_bytes!("version-1.object");

    fn read(bytes: &[u8]) -> io::Result<(Head, Vec<u8>)> {
        let file = tempfile::tempfile()?;
        file.write_all_at(bytes, 0)?;
        let (head, digest) =
            read_trailer(bytes.len() as u64, |buffer, offset| file.read_exact_at(buffer, offset))?;
        let mut body = Vec::new();
        let read = read_body(&file, digest, |block| body.extend(block)).map(|()| (head, body));
        assert_eq!(
            read_whole(bytes).map(|(head, body)| (head, body.to_vec())).as_ref(),
            read.as_ref().ok()
        );
        read
    }

    #[test]
    fn version_1_opens_and_is_still_what_is_written() {
        let (head, body) = read(VERSION_1).unwrap();
        assert_eq!(
            (head.key.url(), head.status.as_u16(), &body[..]),
            ("http://a.example/x", 200, &b"hello"[..])
        );
        assert_eq!(
            (head.freshness.lifetime, head.fields().get(offramp_http::Name::Etag)),
            (600, Some(&b"\"v1\""[..]))
        );
        assert!(
            head.selector.matches(&fields::from_lines("accept-encoding: gzip"))
                && !head.selector.matches(&fields::from_lines(""))
        );
        let digest = Digest { len: 5, checksum: crc32fast::hash(b"hello") };
        assert_eq!([body, trailer(&head, digest).unwrap()].concat(), VERSION_1);
    }

    #[test]
    fn version_2_opens_and_is_still_what_is_written() {
        let (whole, body) = read(VERSION_1).unwrap();
        let layout = crate::stored::Layout { len: 3 << 20, slice: 1 << 20, version: 7, edition: 9 };
        let samples: [(Part, &[u8]); 3] = [
            (Part::Outline(layout), include_bytes!("version-2.outline")),
            (Part::Slice { edition: 9, index: 2 }, include_bytes!("version-2.slice")),
            (Part::Fragment { start: 4, len: 10 }, include_bytes!("version-2.fragment")),
        ];
        for (part, sample) in samples {
            let head = Head { part, ..whole.clone() };
            let body = if head.layout().is_some() { &[] } else { &body[..] };
            let digest = Digest { len: body.len() as u64, checksum: crc32fast::hash(body) };
            assert_eq!([body, &trailer(&head, digest).unwrap()].concat(), sample);
            assert_eq!(read(sample).unwrap(), (head, body.to_vec()));
        }
    }

    #[test]
    fn any_cut_or_changed_byte_is_noticed() {
        for index in 0..VERSION_1.len() {
            let mut changed = VERSION_1.to_vec();
            changed[index] ^= 0x10;
            assert!(
                read(&changed).is_err()
                    && read(&VERSION_1[..index]).is_err()
                    && read(&VERSION_1[index + 1..]).is_err(),
                "{index}"
            );
        }
    }
}
