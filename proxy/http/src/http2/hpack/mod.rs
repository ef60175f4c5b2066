//! HPACK (RFC 7541). Responses are encoded without the dynamic table, so a stored head is encoded
//! once for all clients, and only the decoder has a state.

mod encode;
mod huffman;
mod table;

use serde::{Deserialize, Serialize};

pub(crate) use table::{MAX_SIZE, OVERHEAD};

use crate::{Name, fields};
use table::{Entry, Table};

/// The block cannot be read, and nor can any later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Undecodable;

/// What a field's name is to a request (RFC 9113, 8.2.1 and 8.3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Method,
    Scheme,
    Authority,
    Path,
    Regular(Name),
    Forbidden,
}

impl Kind {
    fn of(name: &[u8]) -> Self {
        match name {
            b":method" => Self::Method,
            b":scheme" => Self::Scheme,
            b":authority" => Self::Authority,
            b":path" => Self::Path,
            _ if !fields::is_token(name) || name.iter().any(u8::is_ascii_uppercase) => {
                Self::Forbidden
            }
            _ => Self::Regular(Name::of_lower_case(name)),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Decoded<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub(crate) kind: Kind,
    pub(crate) has_fit_value: bool,
}

impl<'a> Decoded<'a> {
    fn new(name: &'a [u8], kind: Kind, value: &'a [u8]) -> Self {
        Self { name, value, kind, has_fit_value: fields::is_value(value) }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Decoder {
    table: Table,
}

impl Decoder {
    pub(super) fn is_sound(&self) -> bool {
        self.table.is_sound()
    }

    /// Gives each field of one whole block to `take`.
    pub fn decode(
        &mut self,
        mut block: &[u8],
        mut take: impl FnMut(Decoded<'_>),
    ) -> Result<(), Undecodable> {
        while let Some(0x20..0x40) = block.first() {
            match integer(&mut block, 5)? {
                size @ ..=MAX_SIZE => self.table.resize(size),
                _ => return Err(Undecodable),
            }
        }
        let (mut name_room, mut value_room) = (Vec::new(), Vec::new());
        while let Some(&first) = block.first() {
            let (bits, is_kept) = match first {
                0x80.. => {
                    take(self.table.get(integer(&mut block, 7)?).ok_or(Undecodable)?);
                    continue;
                }
                0x40.. => (6, true),
                // The table's size may change only at the start of a block (4.2).
                0x20.. => return Err(Undecodable),
                _ => (4, false),
            };
            let (name, kind) = match integer(&mut block, bits)? {
                0 => string(&mut block, &mut name_room).map(|name| (name, Kind::of(name)))?,
                index => self.table.get(index).map(|it| (it.name, it.kind)).ok_or(Undecodable)?,
            };
            let field = Decoded::new(name, kind, string(&mut block, &mut value_room)?);
            take(field);
            if is_kept {
                self.table.insert(Entry::of(field));
            }
        }
        Ok(())
    }
}

/// RFC 7541, 5.1. It starts in the low `bits` of the first byte.
#[inline]
fn integer(block: &mut &[u8], bits: u32) -> Result<usize, Undecodable> {
    let mut next = || block.split_off_first().map(|byte| u64::from(*byte)).ok_or(Undecodable);
    let full = (1 << bits) - 1;
    let mut number = next()? & full;
    if number < full {
        return Ok(number as usize);
    }
    for shift in [0, 7, 14, 21, 28] {
        let byte = next()?;
        number += (byte & 0x7f) << shift;
        if byte < 0x80 {
            return u32::try_from(number).map(|number| number as usize).map_err(|_| Undecodable);
        }
    }
    Err(Undecodable)
}

/// RFC 7541, 5.2. One that is coded is decoded into `room`.
fn string<'a: 'r, 'r>(
    block: &mut &'a [u8],
    room: &'r mut Vec<u8>,
) -> Result<&'r [u8], Undecodable> {
    let is_coded = block.first().is_some_and(|first| *first >= 0x80);
    let len = integer(block, 7)?;
    let bytes = block.split_off(..len).ok_or(Undecodable)?;
    if !is_coded {
        return Ok(bytes);
    }
    room.clear();
    huffman::decode(bytes, room)?;
    Ok(room)
}
