//! Finds the content and the end of a body, with no I/O (RFC 9112, 6 and 7.1).

use bytes::{Buf, Bytes, BytesMut};

use crate::{Framing, fields};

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
pub enum Decoder {
    Length { left: u64 },
    ChunkSize,
    ChunkData { left: u64 },
    Trailers { allowed: usize },
}

impl Decoder {
    pub fn new(framing: Framing) -> Self {
        match framing {
            Framing::Length(left) => Self::Length { left },
            Framing::Chunked => Self::ChunkSize,
        }
    }

    /// Takes the next piece off `buffer`, and never a byte past the body's end.
    pub fn take(&mut self, buffer: &mut BytesMut) -> Result<Decoded, Malformed> {
        self.decode(buffer, false)
    }

    /// The same, for a response: some servers put spaces after a chunk's size.
    pub fn take_padded(&mut self, buffer: &mut BytesMut) -> Result<Decoded, Malformed> {
        self.decode(buffer, true)
    }

    fn decode(&mut self, buffer: &mut BytesMut, may_pad: bool) -> Result<Decoded, Malformed> {
        loop {
            match self {
                Self::Length { left: 0 } => return Ok(Decoded::End),
                Self::ChunkData { left: 0 } => match buffer.get(..2) {
                    None => return Ok(Decoded::Pending),
                    Some(b"\r\n") => {
                        buffer.advance(2);
                        *self = Self::ChunkSize;
                    }
                    Some(_) => return Err(Malformed),
                },
                _ if buffer.is_empty() => return Ok(Decoded::Pending),
                Self::Length { left } | Self::ChunkData { left } => {
                    let len = (*left).min(buffer.len() as u64);
                    *left -= len;
                    return Ok(Decoded::Data(buffer.split_to(len as usize).freeze()));
                }
                Self::ChunkSize => {
                    let Some(line) = take_line(buffer, MAX_OVERHEAD)? else {
                        return Ok(Decoded::Pending);
                    };
                    *self = match chunk_size(if may_pad { line.trim_ascii_end() } else { &line })? {
                        0 => Self::Trailers { allowed: MAX_OVERHEAD },
                        left => Self::ChunkData { left },
                    };
                }
                // Trailers are dropped, as RFC 9112, 7.1.2 allows.
                Self::Trailers { allowed } => match take_line(buffer, *allowed)? {
                    None => return Ok(Decoded::Pending),
                    Some(line) if line.is_empty() => *self = Self::Length { left: 0 },
                    Some(line) if is_field(&line) => *allowed -= line.len() + 2,
                    Some(_) => return Err(Malformed),
                },
            }
        }
    }
}

/// A line of at most `max` bytes with its CRLF. A bare CR or LF is malformed: parsers that
/// disagree on those can be made to disagree on where the body ends.
fn take_line(buffer: &mut BytesMut, max: usize) -> Result<Option<BytesMut>, Malformed> {
    let Some(end) = buffer.iter().take(max).position(|&byte| byte == b'\n') else {
        return if buffer.len() < max { Ok(None) } else { Err(Malformed) };
    };
    let mut line = buffer.split_to(end + 1);
    let content = line.strip_suffix(b"\r\n").ok_or(Malformed)?;
    if content.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
        return Err(Malformed);
    }
    line.truncate(end - 1);
    Ok(Some(line))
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
        let (mut decoder, mut buffer, mut content) = (Decoder::ChunkSize, BytesMut::new(), vec![]);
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
    fn extensions_and_trailers_are_skipped() {
        let wire = "3;a=b\r\nabc\r\n0A\r\n0123456789\r\n0\r\nSum: 1\r\n\r\nGET";
        assert_eq!(decode(wire), Ok((b"abc0123456789".to_vec(), 3)));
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
