//! The messages of ICP version 2 (RFC 2186).

pub const QUERY: u8 = 1;
pub const HIT: u8 = 2;
pub const MISS: u8 = 3;
pub const ERROR: u8 = 4;
pub const MAX_LEN: usize = 16_384;
const VERSION: u8 = 2;
const HEADER_LEN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub opcode: u8,
    pub number: u32,
    pub url: &'a [u8],
}

/// A query has the requester's address before its URL.
fn url_offset(opcode: u8) -> usize {
    if opcode == QUERY { HEADER_LEN + 4 } else { HEADER_LEN }
}

impl<'a> Message<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let &[opcode, version, len_high, len_low, a, b, c, d] = datagram.first_chunk()?;
        // Some caches call the same format version 3.
        if !matches!(version, VERSION | 3)
            || usize::from(u16::from_be_bytes([len_high, len_low])) != datagram.len()
        {
            return None;
        }
        let payload = datagram.get(url_offset(opcode)..)?;
        let url = &payload[..payload.iter().position(|&byte| byte == 0)?];
        Some(Self { opcode, number: u32::from_be_bytes([a, b, c, d]), url })
    }

    /// `None` if the URL is too long. No options are set, and the addresses are left as zeros.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let len =
            Some(url_offset(self.opcode) + self.url.len() + 1).filter(|len| *len <= MAX_LEN)?;
        let mut datagram =
            [&[self.opcode, VERSION][..], &(len as u16).to_be_bytes(), &self.number.to_be_bytes()]
                .concat();
        datagram.resize(url_offset(self.opcode), 0);
        datagram.extend(self.url);
        datagram.push(0);
        Some(datagram)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn query_has_the_layout_of_the_rfc_and_no_part_of_it_parses() {
        let query = Message { opcode: QUERY, number: 0x0102_0304, url: b"http://a/" };
        let datagram = query.encode().unwrap();
        assert_eq!(datagram, [&[1, 2, 0, 34, 1, 2, 3, 4][..], &[0; 16], b"http://a/\0"].concat());
        assert_eq!(Message::parse(&datagram), Some(query));
        (0..datagram.len()).for_each(|len| assert_eq!(Message::parse(&datagram[..len]), None));
        assert_eq!(Message { url: &[b'a'; MAX_LEN], ..query }.encode(), None);
    }
}
