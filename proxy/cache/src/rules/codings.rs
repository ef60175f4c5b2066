//! What an `Accept-Encoding` comes to, so that its many spellings share one copy (RFC 9110, 12.5.3).

use offramp_http::{Fields, Name};

/// The codings that origins choose among. The place of each is its bit in [`Codings`].
const KNOWN: [&str; 4] = ["br", "deflate", "gzip", "zstd"];
const DEFLATE: u8 = 1 << 1;
const GZIP: u8 = 1 << 2;

/// The codings that a request takes, and that an origin may pick. Any of them will do for it, and
/// so will none.
#[derive(Clone, Copy)]
pub struct Codings(u8);

fn bit(coding: &[u8]) -> u8 {
    let coding = if coding.eq_ignore_ascii_case(b"x-gzip") { b"gzip" } else { coding };
    let place = KNOWN.iter().position(|known| coding.eq_ignore_ascii_case(known.as_bytes()));
    place.map_or(0, |place| 1 << place)
}

impl Codings {
    /// `None` for a request with a `*`, or one that refuses a body with no coding.
    pub fn of(request: &Fields) -> Option<Self> {
        let (mut taken, mut refused) = (0, 0);
        for member in request.list(Name::AcceptEncoding) {
            let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
            let coding = parts.next()?;
            let is_refused =
                parts.any(|weight| !weight.iter().any(|digit| matches!(digit, b'1'..=b'9')));
            if coding == b"*" || (is_refused && coding.eq_ignore_ascii_case(b"identity")) {
                return None;
            }
            if is_refused { refused |= bit(coding) } else { taken |= bit(coding) }
        }
        let taken = taken & !refused;
        // Hardly an origin prefers deflate to gzip.
        Some(Self(if taken & GZIP == 0 { taken } else { taken & !DEFLATE }))
    }

    /// Whether every request that comes to these takes this response.
    pub fn cover(self, response: &Fields) -> bool {
        let mut codings = response.list(Name::ContentEncoding);
        codings.all(|coding| self.0 & bit(coding) != 0 || coding.eq_ignore_ascii_case(b"identity"))
    }

    pub fn has(self, coding: &str) -> bool {
        self.0 & bit(coding.as_bytes()) != 0
    }

    /// In alphabetical order.
    pub fn names(self) -> impl Iterator<Item = &'static [u8]> {
        KNOWN.into_iter().map(str::as_bytes).filter(move |name| self.0 & bit(name) != 0)
    }
}
