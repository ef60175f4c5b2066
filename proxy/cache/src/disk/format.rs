//! An object's file: the body, then the head, then a footer of fixed size. The body comes first so
//! that it can be written as it arrives. docs/caching.md gives the layout.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use crate::Key;
use crate::rules::{Basis, Directives, Freshness, Lifetime, Selector, Span};
use crate::stored::{Head, Part};
use offramp_http::{Fields, Template, fields};

const MAGIC: [u8; 4] = *b"OFRO";
/// Version 1 has only the record. Version 2 has a [`Part`] after it, and version 3 an [`Addition`].
const VERSION: u32 = 3;
/// In version 2, this [`Part`] was one range of an object whose length had been guessed.
const FRAGMENT: u8 = 3;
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

/// The order of these fields is the format too.
#[derive(Serialize, Deserialize)]
struct Addition {
    part: Part,
    basis: Basis,
    asked: i64,
}

/// A body's length and CRC-32.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest {
    pub len: u64,
    pub checksum: u32,
}

impl Digest {
    pub fn of(chunks: &[impl AsRef<[u8]>]) -> Self {
        let mut checksum = crc32fast::Hasher::new();
        chunks.iter().for_each(|chunk| checksum.update(chunk.as_ref()));
        let len = chunks.iter().map(|chunk| chunk.as_ref().len() as u64).sum();
        Self { len, checksum: checksum.finalize() }
    }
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
        lifetime: head.freshness.lifetime.seconds,
        family: head.family,
        is_variant: head.is_variant,
        stamp: head.stamp,
    };
    let Freshness { lifetime, asked, .. } = head.freshness;
    let addition = Addition { part: head.part, basis: lifetime.basis, asked };
    let mut trailer = postcard::to_stdvec(&(record, addition)).map_err(io::Error::other)?;
    let head_len = trailer.len() as u32;
    trailer.extend(body.len.to_le_bytes());
    trailer.extend([body.checksum, head_len].map(u32::to_le_bytes).concat());
    trailer.extend([crc32fast::hash(&trailer), VERSION].map(u32::to_le_bytes).concat());
    trailer.extend(MAGIC);
    Ok(trailer)
}

/// Reads the trailer of a file of `file_len` bytes. `read_at` fills a buffer from an offset.
pub fn read_trailer(
    file_len: u64,
    read_at: impl Fn(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<(Head, Digest)> {
    let mut footer = [0; FOOTER_LEN];
    let footer_at = file_len.checked_sub(FOOTER_LEN as u64).ok_or_else(|| damaged("it is cut"))?;
    read_at(&mut footer, footer_at)?;
    let word = |index: usize| u32::from_le_bytes(footer.as_chunks::<4>().0[index]);
    let body = Digest { len: u64::from(word(0)) | u64::from(word(1)) << 32, checksum: word(2) };
    let (head_len, checksum) = (word(3) as usize, word(4));
    if !footer.ends_with(&MAGIC)
        || head_len > MAX_HEAD
        || body.len.checked_add((head_len + FOOTER_LEN) as u64) != Some(file_len)
    {
        return Err(damaged("it is cut, or its footer is damaged"));
    }
    if !(1..=VERSION).contains(&word(5)) {
        return Err(damaged("it has an unknown version"));
    }
    let mut checked = vec![0; head_len + 16];
    read_at(&mut checked, body.len)?;
    let is_intact = crc32fast::hash(&checked) == checksum;
    let head = is_intact.then(|| head(&checked[..head_len], word(5))).flatten();
    Ok((head.ok_or_else(|| damaged("its head is damaged"))?, body))
}

/// The head and the body of a file that is in memory, if both are intact.
pub fn read_whole(file: &[u8]) -> Option<(Head, &[u8])> {
    let read_at = |buffer: &mut [u8], offset: u64| {
        io::Read::read_exact(&mut &file[offset as usize..], buffer)
    };
    let (head, digest) = read_trailer(file.len() as u64, read_at).ok()?;
    let body = file.get(..digest.len as usize)?;
    (crc32fast::hash(body) == digest.checksum).then_some((head, body))
}

fn head(encoded: &[u8], version: u32) -> Option<Head> {
    let (record, rest) = postcard::take_from_bytes(encoded).ok()?;
    let Record { url, status, fields, selector, born, lifetime, family, is_variant, stamp } =
        record;
    let (status, fields) = (status.try_into().ok()?, Fields::from_pairs(fields)?);
    let directives = Directives::of_response(&fields);
    let unrecorded = || Lifetime::of_unrecorded(status, (&fields, &directives), lifetime);
    let unusable = Lifetime { seconds: 0, basis: Basis::Unusable };
    let (part, lifetime, asked) = match (version, rest) {
        (1, _) => (Part::Whole, unrecorded(), born),
        (2, [FRAGMENT, ..]) => (Part::Whole, unusable, born),
        (2, _) => match postcard::from_bytes(rest).ok()? {
            part @ Part::Outline(_) if !Span::were_joined_safely(&fields) => (part, unusable, born),
            part => (part, unrecorded(), born),
        },
        _ => {
            let Addition { part, basis, asked } = postcard::from_bytes(rest).ok()?;
            (part, Lifetime { seconds: lifetime, basis }, asked)
        }
    };
    let freshness = Freshness { born, asked, lifetime, directives };
    let (key, template) = (Key::of_url(&url), Template::new(&fields));
    Some(Head { key, status, template, selector, freshness, family, is_variant, stamp, part })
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
    fn version_1_opens() {
        let (head, body) = read(VERSION_1).unwrap();
        assert_eq!(
            (head.key.url(), head.status.as_u16(), &body[..]),
            ("http://a.example/x", 200, &b"hello"[..])
        );
        assert_eq!(
            (head.freshness.lifetime.seconds, head.fields().get(offramp_http::Name::Etag)),
            (600, Some(&b"\"v1\""[..]))
        );
        assert!(
            head.selector.matches(&fields::from_lines("accept-encoding: gzip"))
                && !head.selector.matches(&fields::from_lines(""))
        );
    }

    #[test]
    fn version_2_opens_but_for_its_fragments() {
        let (whole, body) = read(VERSION_1).unwrap();
        let layout = crate::stored::Layout { len: 3 << 20, slice: 1 << 20, version: 7, edition: 9 };
        assert_eq!(
            read(include_bytes!("version-2.outline")).unwrap(),
            (Head { part: Part::Outline(layout), ..whole.clone() }, Vec::new())
        );
        assert_eq!(
            read(include_bytes!("version-2.slice")).unwrap(),
            (Head { part: Part::Slice { edition: 9, index: 2 }, ..whole }, body)
        );
        let (fragment, _) = read(include_bytes!("version-2.fragment")).unwrap();
        assert_eq!(fragment.freshness.lifetime, Lifetime { seconds: 0, basis: Basis::Unusable });
    }

    #[test]
    fn version_3_opens_and_is_what_is_written() {
        let (mut head, body) = read(VERSION_1).unwrap();
        (head.freshness.lifetime.basis, head.freshness.asked) = (Basis::RouteTtl, 5);
        let digest = Digest { len: 5, checksum: crc32fast::hash(&body) };
        let sample = include_bytes!("version-3.object");
        assert_eq!([&body[..], &trailer(&head, digest).unwrap()].concat(), sample);
        assert_eq!(read(sample).unwrap(), (head, body));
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
