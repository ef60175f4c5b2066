//! Encodes a response's head with the static table alone.

use crate::fields::Field;
use crate::response::Syntax;
use crate::{Delimiter, Fields, Name, ResponseHead, Signature};

/// Where `:status: 200` is in the static table. The other statuses that it has follow.
const STATUS: usize = 8;

/// Literals that are not indexed (RFC 7541, 6.2.2).
struct Literals;

impl Syntax for Literals {
    const FORM: usize = 1;

    #[inline]
    fn write(out: &mut Vec<u8>, field: Field<'_>) {
        // It would make a 426 malformed (RFC 9113, 8.2.2).
        if field.name == Name::Upgrade {
            return;
        }
        let index = field.name.static_index();
        integer(out, 4, index);
        if index == 0 {
            integer(out, 7, field.spelling.len());
            out.extend(field.spelling.iter().map(u8::to_ascii_lowercase));
        }
        integer(out, 7, field.value.len());
        out.extend_from_slice(field.value);
    }
}

/// The first byte's other bits are 0.
#[inline]
fn integer(out: &mut Vec<u8>, bits: u32, number: usize) {
    let full = (1 << bits) - 1;
    out.push(number.min(full) as u8);
    let Some(mut rest) = number.checked_sub(full) else { return };
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

impl Fields {
    /// Their field block, as trailers.
    pub(crate) fn write_block(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|field| Literals::write(out, field));
    }
}

impl ResponseHead {
    /// Its field block, which is right on any connection.
    pub fn write_block(
        &self,
        out: &mut Vec<u8>,
        delimiter: Delimiter,
        signature: Option<Signature<'_>>,
    ) {
        let listed = [200, 204, 206, 304, 400, 404, 500];
        match listed.iter().position(|status| self.status == *status) {
            Some(offset) => out.push(0x80 | (STATUS + offset) as u8),
            None => {
                out.extend_from_slice(&[STATUS as u8, 3]);
                out.extend_from_slice(self.status.as_str().as_bytes());
            }
        }
        self.write_fields::<Literals>(out, delimiter, signature);
    }
}
