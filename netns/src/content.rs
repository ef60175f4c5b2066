//! The lab's objects. A path `/KIND/SIZE/NAME` fixes every byte of the body, so any receiver can
//! check any body, and no two objects or offsets look alike.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use bytesize::ByteSize;
use siphasher::sip::SipHasher13;

pub const CHUNK: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `/objects/`: fresh for a day.
    Storable,
    /// `/dynamic/`: `no-store`.
    Dynamic,
    /// `/chunked/`: `no-store`, and of unknown length.
    Chunked,
}

#[derive(Clone, Copy, Debug)]
pub struct Content {
    pub kind: Kind,
    pub size: u64,
    pub seed: u64,
}

impl Content {
    pub fn at(path: &str) -> Option<Self> {
        let mut parts = path.strip_prefix('/')?.split('/');
        let kind = match parts.next()? {
            "objects" => Kind::Storable,
            "dynamic" => Kind::Dynamic,
            "chunked" => Kind::Chunked,
            _ => return None,
        };
        let size = parts.next()?.parse::<ByteSize>().ok()?.as_u64();
        Some(Self { kind, size, seed: SipHasher13::new().hash(path.as_bytes()) })
    }

    /// Up to `len` bytes from `offset` on.
    pub fn bytes(&self, offset: u64, len: usize) -> Vec<u8> {
        let len = self.size.saturating_sub(offset).min(len as u64) as usize;
        let skip = (offset % 8) as usize;
        let mut bytes = vec![0; (skip + len).next_multiple_of(8)];
        // Gigabytes pass here in the development build, which does not inline an iterator's steps.
        let (words, mut index): (&mut [[u8; 8]], usize) = (bytes.as_chunks_mut().0, 0);
        while index < words.len() {
            let place = offset / 8 + index as u64;
            let mixed = (self.seed ^ place).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            words[index] = (mixed ^ (mixed >> 29)).to_le_bytes();
            index += 1;
        }
        bytes.truncate(skip + len);
        bytes.drain(..skip);
        bytes
    }

    pub fn chunks(self) -> impl Iterator<Item = Vec<u8>> {
        self.chunks_of(0..self.size)
    }

    pub fn chunks_of(self, part: Range<u64>) -> impl Iterator<Item = Vec<u8>> {
        let end = part.end;
        part.step_by(CHUNK)
            .map(move |offset| self.bytes(offset, (end - offset).min(CHUNK as u64) as usize))
    }

    /// What a `Range` field with one range asks for. It is empty if that lies past the end.
    pub fn range(&self, field: &str) -> Option<Range<u64>> {
        Some(match field.strip_prefix("bytes=")?.split_once('-')? {
            ("", suffix) => self.size.saturating_sub(suffix.parse().ok()?)..self.size,
            (first, "") => first.parse().ok()?..self.size,
            (first, last) => {
                first.parse().ok()?..self.size.min(last.parse::<u64>().ok()?.saturating_add(1))
            }
        })
    }

    pub fn checker(self) -> Checker {
        Checker { content: self, received: 0, is_right: true }
    }
}

/// Writes the object at `path` as a file under `root`, for an origin that serves files.
pub fn write_file(root: &Path, path: &str) -> io::Result<()> {
    let content = Content::at(path).ok_or(io::ErrorKind::InvalidInput)?;
    let file = root.join(path.trim_start_matches('/'));
    fs::create_dir_all(file.parent().unwrap_or(root))?;
    let mut file = File::create(file)?;
    content.chunks().try_for_each(|chunk| file.write_all(&chunk))
}

/// Compares a body with what it should be, as it arrives.
pub struct Checker {
    content: Content,
    pub received: u64,
    is_right: bool,
}

impl Checker {
    pub fn push(&mut self, data: &[u8]) {
        self.is_right &= data == self.content.bytes(self.received, data.len());
        self.received += data.len() as u64;
    }

    /// So far.
    pub fn is_right(&self) -> bool {
        self.is_right
    }

    pub fn is_intact(&self) -> bool {
        self.is_right && self.received == self.content.size
    }
}

impl Write for Checker {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.push(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checker_accepts_only_the_exact_body() {
        let content = Content::at("/objects/1KB/a").unwrap();
        let is_intact = |body: &[u8]| {
            let mut checker = content.checker();
            body.chunks(13).for_each(|part| checker.push(part));
            checker.is_intact()
        };
        let body = content.bytes(0, 5000);
        assert_eq!(body.len(), 1000);
        assert!(is_intact(&body));
        assert!(!is_intact(&body[..999]));
        assert!(!is_intact(&[&body[..], b"x"].concat()));
        assert!(!is_intact(&[&body[8..16], &body[..8], &body[16..]].concat()));
        assert!(!is_intact(&Content::at("/objects/1KB/b").unwrap().bytes(0, 1000)));
    }
}
