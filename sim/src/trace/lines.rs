//! The lines of a file, whatever its compression, encoding and line ends. In JSON that is not
//! one record to a line, each record counts as a line.

use std::io::{self, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::objects::{self, Objects};
use crate::text;

const CHUNK: usize = 256 << 10;
/// A longer line is not kept, and this stands in its place.
const MAX_LINE: usize = 16 << 20;
const TOO_LONG: &[u8] = b"(over 16 MiB)";
/// With no line end in this much, it is some other kind of file.
const MAX_DROPPED: usize = 1 << 30;

type Input = Box<dyn Read>;

struct Counting(Input, Arc<AtomicU64>);

impl Read for Counting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| _ = self.1.fetch_add(len as u64, Relaxed))
    }
}

/// The first bytes, and the input with them put back.
fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    (&mut input).take(64 << 10).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

pub struct Lines {
    input: Input,
    consumed: Arc<AtomicU64>,
    line_end: u8,
    buffer: Vec<u8>,
    start: usize,
    objects: Option<Objects>,
    /// How many line ends lie before `start`.
    passed: u64,
}

impl Lines {
    pub fn new(input: Input) -> io::Result<Self> {
        let consumed = Arc::<AtomicU64>::default();
        let (start, input) = peek(Box::new(Counting(input, consumed.clone())))?;
        let unread = |kind: &str| {
            Err(io::Error::other(format!(
                "this is {kind}, which cannot be read; unpack it, or save it as CSV"
            )))
        };
        let (start, input) = peek(match start[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(input)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd::Decoder::with_buffer(BufReader::new(input))?)
            }
            [b'P', b'K', 3, 4, ..] => return unread("a zip archive or a workbook"),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] | [0xfd, b'7', b'z', b'X', ..] => {
                return unread("compressed with bzip2 or xz");
            }
            _ => input,
        })?;
        // Only UTF-16 is decoded here. Latin-1 is told from UTF-8 field by field.
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(text::unmarked_utf16(&start)).utf8_passthru(true).strip_bom(true);
        let (start, input) = peek(Box::new(decoder.build(input)))?;
        let objects = objects::spans_lines(&start).then(Objects::default);
        let line_end =
            if start.contains(&b'\r') && !start.contains(&b'\n') { b'\r' } else { b'\n' };
        Ok(Self { input, consumed, line_end, buffer: Vec::new(), start: 0, objects, passed: 0 })
    }

    /// How many of the file's own bytes have been read.
    pub fn consumed(&self) -> u64 {
        self.consumed.load(Relaxed)
    }

    /// With its number in the file.
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        let (mut searched, mut dropped) = (0, 0);
        let (len, taken) = loop {
            let unsearched = &self.buffer[self.start + searched..];
            let found = match &mut self.objects {
                Some(objects) => objects.end_in(unsearched).map(|len| (len, len)),
                None => memchr::memchr(self.line_end, unsearched).map(|len| (len, len + 1)),
            };
            if let Some((len, taken)) = found {
                break (searched + len, searched + taken);
            }
            self.buffer.drain(..std::mem::take(&mut self.start));
            if self.buffer.len() > MAX_LINE {
                dropped += self.buffer.len();
                self.buffer.clear();
            }
            if dropped > MAX_DROPPED {
                return Err(io::Error::other("a line is over 1 GiB long, so this is no log"));
            }
            searched = self.buffer.len();
            if (&mut self.input).take(CHUNK as u64).read_to_end(&mut self.buffer)? == 0 {
                if searched + dropped == 0 {
                    return Ok(None);
                }
                break (searched, searched);
            }
        };
        let mut line = &self.buffer[self.start..self.start + len];
        self.start += taken;
        let mut number = self.passed + 1;
        if self.objects.is_some() {
            let count = |text: &[u8]| memchr::memchr_iter(self.line_end, text).count() as u64;
            let between = objects::between(line);
            self.passed += count(line);
            number += count(&line[..between]);
            line = &line[between..];
        } else {
            self.passed += 1;
        }
        if dropped > 0 {
            return Ok(Some((number, TOO_LONG)));
        }
        // Files that were joined have a mark in the middle, and DOS ended a file with Ctrl-Z.
        // One that was truncated under its writer begins with zeros.
        let line = &line[line.iter().take_while(|byte| **byte == 0).count()..];
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let line = line.strip_suffix(b"\x1a").unwrap_or(line);
        Ok(Some((number, line.strip_suffix(b"\r").unwrap_or(line))))
    }
}
