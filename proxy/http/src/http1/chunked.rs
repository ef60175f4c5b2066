//! Finds the content and the end of a body, with no I/O (RFC 9112, 6 and 7.1).

use bytes::{Buf, Bytes, BytesMut};

use super::mend;
use crate::{Fields, Framing, Names, fields};

/// The most bytes in a chunk's size line, and in all trailer fields together.
const MAX_OVERHEAD: usize = 8192;

#[derive(Debug, PartialEq, Eq)]
pub enum Decoded {
    Data(Bytes),
    /// The buffer holds no more of the body yet.
    Pending,
    End,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

#[derive(Clone, Copy)]
enum Part {
    Length { left: u64 },
    ChunkSize,
    ChunkData { left: u64 },
    Trailers { allowed: usize },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rigour {
    Strict,
    Lenient,
    /// It has had to be lenient.
    Mended,
}

pub struct Decoder {
    part: Part,
    rigour: Rigour,
    trailers: Option<Box<Fields>>,
}

/// What ends a body in chunks.
pub fn last_chunk(trailers: Option<&Fields>) -> Vec<u8> {
    let mut wire = b"0\r\n".to_vec();
    if let Some(trailers) = trailers {
        trailers.write_lines(&mut wire, Names::default());
    }
    wire.extend_from_slice(b"\r\n");
    wire
}

impl Decoder {
    /// For a request. Parsers that disagree on a slip can be made to disagree on where a body ends.
    pub fn new(framing: Framing) -> Self {
        let part = framing.length().map_or(Part::ChunkSize, |left| Part::Length { left });
        Self { part, rigour: Rigour::Strict, trailers: None }
    }

    /// For a response. It takes an LF alone, padded sizes, empty lines between chunks, and stray lines among the trailers.
    pub fn lenient(framing: Framing) -> Self {
        Self { rigour: Rigour::Lenient, ..Self::new(framing) }
    }

    pub fn has_mended(&self) -> bool {
        self.rigour == Rigour::Mended
    }

    /// What is left of a body that is not in chunks. A caller that takes some elsewhere must count it off.
    pub fn left(&mut self) -> Option<&mut u64> {
        if let Part::Length { left } = &mut self.part { Some(left) } else { None }
    }

    /// For a body that has ended.
    pub fn take_trailers(&mut self) -> Option<Box<Fields>> {
        self.trailers.take()?.into_trailers()
    }

    fn forgive(&mut self) -> Result<(), Malformed> {
        if self.rigour == Rigour::Strict {
            return Err(Malformed);
        }
        self.rigour = Rigour::Mended;
        Ok(())
    }

    /// Takes the next piece off `buffer`, and never a byte past the body's end.
    pub fn take(&mut self, buffer: &mut BytesMut) -> Result<Decoded, Malformed> {
        loop {
            match &mut self.part {
                Part::Length { left: 0 } => return Ok(Decoded::End),
                _ if buffer.is_empty() => return Ok(Decoded::Pending),
                Part::ChunkData { left: 0 } => match self.take_line(buffer, 2)? {
                    None => return Ok(Decoded::Pending),
                    Some(line) if line.is_empty() => self.part = Part::ChunkSize,
                    Some(_) => return Err(Malformed),
                },
                Part::Length { left } | Part::ChunkData { left } => {
                    let len = (*left).min(buffer.len() as u64);
                    *left -= len;
                    return Ok(Decoded::Data(buffer.split_to(len as usize).freeze()));
                }
                Part::ChunkSize => {
                    let Some(line) = self.take_line(buffer, MAX_OVERHEAD)? else {
                        return Ok(Decoded::Pending);
                    };
                    if line.is_empty() {
                        self.forgive()?;
                        continue;
                    }
                    let size = chunk_size(&line)
                        .or_else(|_| self.forgive().and_then(|()| chunk_size(line.trim_ascii())));
                    self.part = match size? {
                        0 => Part::Trailers { allowed: MAX_OVERHEAD },
                        left => Part::ChunkData { left },
                    };
                }
                &mut Part::Trailers { allowed } => {
                    let Some(line) = self.take_line(buffer, allowed)? else {
                        return Ok(Decoded::Pending);
                    };
                    if line.is_empty() {
                        self.part = Part::Length { left: 0 };
                        continue;
                    }
                    if !is_field(&line) {
                        self.forgive()?;
                    }
                    // Here no line bears on the length.
                    let _ = mend::add(self.trailers.get_or_insert_default(), &line);
                    self.part = Part::Trailers { allowed: allowed.saturating_sub(line.len() + 2) };
                }
            }
        }
    }

    /// A line of at most `max` bytes with its end.
    fn take_line(
        &mut self,
        buffer: &mut BytesMut,
        max: usize,
    ) -> Result<Option<BytesMut>, Malformed> {
        let Some(end) = buffer.iter().take(max).position(|&byte| byte == b'\n') else {
            return if buffer.len() < max { Ok(None) } else { Err(Malformed) };
        };
        let mut line = buffer.split_to(end);
        buffer.advance(1);
        if line.ends_with(b"\r") {
            line.truncate(end - 1)
        } else {
            self.forgive()?
        }
        if fields::is_value(&line) { Ok(Some(line)) } else { Err(Malformed) }
    }
}

fn is_field(line: &[u8]) -> bool {
    let colon = line.iter().position(|&byte| byte == b':');
    colon.is_some_and(|colon| fields::is_token(&line[..colon]))
}

fn chunk_size(line: &[u8]) -> Result<u64, Malformed> {
    let (digits, rest) =
        line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    if !rest.is_empty() && !rest.trim_ascii_start().starts_with(b";") {
        return Err(Malformed);
    }
    let digits = std::str::from_utf8(digits).map_err(|_| Malformed)?;
    u64::from_str_radix(digits, 16).map_err(|_| Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The content and the bytes left over, when `wire` arrives one byte at a time.
    fn decode(wire: &str) -> Result<(Vec<u8>, usize), Malformed> {
        decode_with(&mut Decoder::new(Framing::Chunked), wire)
    }

    fn decode_with(decoder: &mut Decoder, wire: &str) -> Result<(Vec<u8>, usize), Malformed> {
        let (mut buffer, mut content) = (BytesMut::new(), vec![]);
        let mut wire = wire.bytes();
        loop {
            match decoder.take(&mut buffer)? {
                Decoded::Data(data) => content.extend(data),
                Decoded::Pending => buffer.extend([wire.next().unwrap()]),
                Decoded::End => return Ok((content, buffer.len() + wire.len())),
            }
        }
    }

    #[test]
    fn extensions_are_skipped_and_harmless_trailers_kept() {
        let wire =
            "3;a=b\r\nabc\r\n0A\r\n0123456789\r\n0\r\nSum: 1\r\nHost: b\r\nX-Real-IP: 1\r\n\r\nGET";
        let mut decoder = Decoder::new(Framing::Chunked);
        assert_eq!(decode_with(&mut decoder, wire), Ok((b"abc0123456789".to_vec(), 3)));
        assert_eq!(last_chunk(decoder.take_trailers().as_deref()), b"0\r\nSum: 1\r\n\r\n");
    }

    #[test]
    fn slips_of_a_response_are_mended() {
        for wire in [
            "1\nx\n0\n\n",
            " 1 \r\nx\r\n0\r\n\r\n",
            "1\r\nx\r\n0\r\nstray\r\n\r\n",
            "1\r\nx\r\n\r\n0\r\n\r\n",
        ] {
            let mut decoder = Decoder::lenient(Framing::Chunked);
            assert_eq!(decode_with(&mut decoder, wire), Ok((b"x".to_vec(), 0)));
            assert!(decoder.has_mended() && decode(wire).is_err());
        }
        assert_eq!(decode_with(&mut Decoder::lenient(Framing::Chunked), "1\nxy\n"), Err(Malformed));
    }

    #[test]
    fn doubtful_chunks_are_malformed() {
        let long = format!("1;{}\r\n", "x".repeat(MAX_OVERHEAD));
        let cases = [
            "1\nx\r\n",
            "1\r\nxy\r\n",
            "+1\r\n",
            "0x1\r\n",
            "\r\n",
            "1;a\rb\r\n",
            "1 \r\n",
            "10000000000000000\r\n",
            "0\r\nGET / HTTP/1.1\r\n",
            &long,
        ];
        for wire in cases {
            assert_eq!(decode(wire), Err(Malformed), "{wire:.40?}");
        }
    }
}
