//! The spellings of a log line's size.

use super::Skip;
use super::record::Unusable;
use crate::text;

/// No real response is longer, and sums of such sizes stay exact enough.
pub const MAX_SIZE: u64 = 1 << 50;

/// Reads the sizes of one log. What one line settles holds for the next.
#[derive(Default)]
pub struct Sizes {
    /// Whether a dot separates thousands.
    dot_groups: Option<bool>,
}

fn doubt(written: &str, whole: &str) -> Unusable {
    let help = "save sizes as plain whole numbers";
    let message = format!("the size {written} may be {whole} or {whole}000\nhelp:  {help}");
    Unusable::Doubt(Skip::Size, message)
}

impl Sizes {
    /// A whole number, also as a spreadsheet writes one: `1,234`, `1.234`, `1 234`, `1234.00` or `1.234E+3`.
    pub fn read(&mut self, written: &[u8]) -> Result<u64, Unusable> {
        let parse = |digits: &str| {
            digits.parse().ok().filter(|size| *size <= MAX_SIZE).ok_or(Skip::Size.into())
        };
        if written == b"-" {
            return Ok(0);
        }
        if let (true, Ok(digits)) =
            (written.iter().all(u8::is_ascii_digit), str::from_utf8(written))
        {
            return parse(digits);
        }
        let written = text::decode(written);
        if written.contains(['e', 'E'])
            && let Ok(size) = written.parse::<f64>()
            && size.fract() == 0.0
        {
            return parse(&size.to_string());
        }
        let mut groups: Vec<&str> =
            written.split(['.', ',', ' ', '\'', '\u{a0}', '\u{202f}', '\u{2019}']).collect();
        let is_zeros = |group: &&str| !group.is_empty() && group.bytes().all(|digit| digit == b'0');
        let has_fraction = match groups[..] {
            [whole, "000"] if whole.len() <= 3 && written.contains('.') => {
                !self.dot_groups.ok_or_else(|| doubt(&written, whole))?
            }
            [whole, "000"] => whole.len() > 3,
            [_, .., last] => is_zeros(&last) && last.len() != 3,
            _ => false,
        };
        groups.truncate(groups.len() - usize::from(has_fraction));
        let is_grouped = groups.len() == 1
            || ((1..=3).contains(&groups[0].len())
                && groups[1..].iter().all(|group| group.len() == 3));
        if !is_grouped
            || !groups.iter().all(|group| group.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return Err(Skip::Size.into());
        }
        if written.contains('.') {
            self.dot_groups.get_or_insert(
                !has_fraction || written.contains(',') && written.rfind(',') > written.rfind('.'),
            );
        }
        parse(&groups.concat())
    }
}
