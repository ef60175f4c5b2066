//! The spellings of a log line's time.

use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::record::Unusable;
use super::{SECOND, Skip};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// Only those that mean one thing.
const ZONES: [(&str, i32); 16] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("ut", 0),
    ("est", -5),
    ("edt", -4),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
    ("cet", 1),
    ("cest", 2),
    ("eet", 2),
    ("eest", 3),
    ("jst", 9),
];
/// The days from a spreadsheet's day 0 to 1970.
const SPREADSHEET_EPOCH: f64 = 25_569.0;

/// What a time cannot always show by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeFormat {
    DayFirst,
    MonthFirst,
    Seconds,
    Milliseconds,
    /// A spreadsheet's days since 1899.
    Days,
}

impl FromStr for TimeFormat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        Ok(match text {
            "dmy" => Self::DayFirst,
            "mdy" => Self::MonthFirst,
            "s" => Self::Seconds,
            "ms" => Self::Milliseconds,
            "days" => Self::Days,
            _ => return Err("expected dmy or mdy for dates, or s, ms or days for numbers"),
        })
    }
}

/// Reads the times of one log. What one line settles holds for the next.
pub struct Clock {
    format: Option<TimeFormat>,
    last: Option<(Vec<u8>, i64)>,
}

/// A date's numbers in the order written, each with its count of digits, and all else in a time.
#[derive(Default)]
struct Parts {
    numbers: [(i32, usize); 3],
    count: usize,
    month: Option<i32>,
    has_dots: bool,
    clock: Option<[i32; 3]>,
    micros: i64,
    offset_seconds: i32,
}

impl Clock {
    pub fn new(format: Option<TimeFormat>) -> Self {
        Self { format, last: None }
    }

    /// Microseconds since 1970, or since the month began for `DD:HH:MM:SS`. With no zone it is UTC.
    pub fn read(&mut self, text: &[u8]) -> Result<i64, Unusable> {
        if let Some((_, time)) = self.last.as_ref().filter(|(last, _)| last == text) {
            return Ok(*time);
        }
        let time =
            self.parse(str::from_utf8(text).map_err(|_| Skip::Time)?.trim_matches(['[', ']']))?;
        let (last, last_time) = self.last.get_or_insert_default();
        text.clone_into(last);
        *last_time = time;
        Ok(time)
    }

    fn parse(&mut self, text: &str) -> Result<i64, Unusable> {
        let is_compact = text.len() == 14
            && (text.starts_with("19") || text.starts_with("20"))
            && text.bytes().all(|byte| byte.is_ascii_digit());
        if !is_compact && let Some(number) = number(text) {
            return self.count(text, number);
        }
        if let Some(seconds) = seconds_into_month(text) {
            return Ok(seconds * SECOND);
        }
        let parts = Parts::of(text)
            .filter(|parts| parts.count + usize::from(parts.month.is_some()) == 3)
            .ok_or(Skip::Time)?;
        let [(a, a_digits), (b, _), (c, _)] = parts.numbers;
        let (year, month, day) = match parts.month {
            Some(month) if a_digits == 4 => (a, month, b),
            Some(month) => (b, month, a),
            None if a_digits == 4 => (a, b, c),
            None if self.is_day_first(text, &parts)? => (c, b, a),
            None => (c, a, b),
        };
        let year = match year {
            ..69 => year + 2000,
            69..100 => year + 1900,
            _ => year,
        };
        let [hour, minute, second] = parts.clock.unwrap_or_default();
        let small = |number: i32| i8::try_from(number).unwrap_or(-1);
        let [month, day, hour, minute, second] =
            [month, day, hour, minute, second.min(59)].map(small);
        let civil = DateTime::new(year as i16, month, day, hour, minute, second, 0);
        let time =
            civil.and_then(|civil| Offset::from_seconds(parts.offset_seconds)?.to_timestamp(civil));
        Ok(time.map_err(|_| Skip::Time)?.as_microsecond() + parts.micros)
    }

    fn count(&self, text: &str, number: f64) -> Result<i64, Unusable> {
        let micros = match self.format {
            Some(TimeFormat::Seconds) => number * 1e6,
            Some(TimeFormat::Milliseconds) => number * 1e3,
            Some(TimeFormat::Days) => ((number - SPREADSHEET_EPOCH) * 86_400.0).round() * 1e6,
            _ if self.last.is_none()
                && (30_000.0..60_000.0).contains(&number)
                && number.fract() != 0.0 =>
            {
                let what = format!("the time {text} may be seconds, or a spreadsheet's days");
                return Err(doubt(&what, ["s", "days"]));
            }
            // Each unit has magnitudes of its own between 1973 and 5138.
            _ if number < 1e11 => number * 1e6,
            _ if number < 1e14 => number * 1e3,
            _ if number < 1e17 => number,
            _ => number * 1e-3,
        };
        Ok(Some(micros.round()).filter(|micros| micros.abs() < 1e18).ok_or(Skip::Time)? as i64)
    }

    fn is_day_first(&mut self, text: &str, parts: &Parts) -> Result<bool, Unusable> {
        let [(a, _), (b, _), _] = parts.numbers;
        let shown = match (a, b) {
            (13.., _) => Some(TimeFormat::DayFirst),
            (_, 13..) => Some(TimeFormat::MonthFirst),
            _ => parts.has_dots.then_some(TimeFormat::DayFirst),
        };
        self.format = self.format.or(shown);
        if self.format.is_none() && a != b {
            let what = format!("the date in {text:?} may have its day or its month first");
            return Err(doubt(&what, ["dmy", "mdy"]));
        }
        Ok(self.format != Some(TimeFormat::MonthFirst))
    }
}

fn doubt(what: &str, [one, other]: [&str; 2]) -> Unusable {
    let help = format!("give --time-format {one} or --time-format {other}");
    Unusable::Doubt(Skip::Time, format!("{what}\nhelp:  {help}"))
}

/// With a decimal point or comma. An exponent is a spreadsheet's, which has lost the seconds.
fn number(text: &str) -> Option<f64> {
    if !text.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte)) {
        return None;
    }
    text.parse().ok().or_else(|| text.replace(',', ".").parse().ok())
}

/// For `DD:HH:MM:SS`.
fn seconds_into_month(text: &str) -> Option<i64> {
    let mut parts = text.split(':');
    let mut next = || parts.next()?.parse::<u8>().ok().map(i64::from);
    let seconds = ((next()? * 24 + next()?) * 60 + next()?) * 60 + next()?;
    parts.next().is_none().then_some(seconds)
}

/// Takes the digits off the front, and returns them.
fn digits<'a>(rest: &mut &'a str) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    taken
}

impl Parts {
    fn of(mut rest: &str) -> Option<Self> {
        let mut parts = Self::default();
        while let Some(first) = rest.chars().next() {
            match first {
                '0'..='9' => parts.read_number(&mut rest)?,
                '+' | '-'
                    if parts.clock.is_some()
                        && rest[1..].starts_with(|next: char| next.is_ascii_digit()) =>
                {
                    rest = &rest[1..];
                    let written = digits(&mut rest);
                    let mut offset = i32::from(written.parse::<u16>().ok()?);
                    if let Some(minutes) = rest.strip_prefix(':') {
                        rest = minutes;
                        offset = offset * 100 + i32::from(digits(&mut rest).parse::<u8>().ok()?);
                    } else if written.len() <= 2 {
                        offset *= 100;
                    }
                    parts.offset_seconds = (offset / 100 * 3600 + offset % 100 * 60)
                        * if first == '-' { -1 } else { 1 };
                }
                _ if first.is_ascii_alphabetic() => {
                    let word;
                    (word, rest) =
                        rest.split_at(rest.bytes().take_while(u8::is_ascii_alphabetic).count());
                    parts.read_word(word)?;
                }
                _ => {
                    parts.has_dots |= first == '.' && parts.count == 1;
                    rest = &rest[first.len_utf8()..];
                }
            }
        }
        Some(parts)
    }

    fn read_number(&mut self, rest: &mut &str) -> Option<()> {
        let number = digits(rest);
        let has_date = self.count + usize::from(self.month.is_some()) == 3;
        let part = |range: std::ops::Range<usize>| number.get(range)?.parse::<i32>().ok();
        match number.len() {
            8 | 14 if self.count == 0 => {
                (self.numbers, self.count) =
                    ([(part(0..4)?, 4), (part(4..6)?, 2), (part(6..8)?, 2)], 3);
                let clock = part(8..10).zip(part(10..12)).zip(part(12..14));
                self.clock = clock.map(|((hour, minute), second)| [hour, minute, second]);
            }
            6 if has_date && self.clock.is_none() => {
                self.clock = Some([part(0..2)?, part(2..4)?, part(4..6)?])
            }
            1 | 2 if self.clock.is_none() && rest.starts_with(':') => {
                let mut clock = [number.parse().ok()?, 0, 0];
                for unit in &mut clock[1..] {
                    let Some(after) = rest.strip_prefix(':') else { break };
                    *rest = after;
                    *unit = digits(rest).parse().ok()?;
                }
                if let Some(after) = rest.strip_prefix(['.', ','])
                    && after.starts_with(|next: char| next.is_ascii_digit())
                {
                    *rest = after;
                    let six = digits(rest).bytes().chain([b'0'; 6]).take(6);
                    self.micros =
                        six.fold(0, |micros, digit| micros * 10 + i64::from(digit - b'0'));
                }
                self.clock = Some(clock);
            }
            len @ 1..=4 => {
                *self.numbers.get_mut(self.count)? = (number.parse().ok()?, len);
                self.count += 1;
            }
            _ => return None,
        }
        Some(())
    }

    fn read_word(&mut self, word: &str) -> Option<()> {
        let is = |name: &str| word.eq_ignore_ascii_case(name);
        let begins = |name: &&str| word.len() >= 3 && name.get(..word.len()).is_some_and(is);
        if let Some(month) = MONTHS.iter().position(begins) {
            self.month = Some(month as i32 + 1);
        } else if let Some((_, hours)) = ZONES.iter().find(|(name, _)| is(name)) {
            // After a number, as in "+0200 CEST", it adds nothing.
            self.offset_seconds =
                if self.offset_seconds == 0 { hours * 3600 } else { self.offset_seconds };
        } else if is("am") || is("pm") {
            let [hour, ..] = self.clock.as_mut()?;
            *hour = *hour % 12 + if is("pm") { 12 } else { 0 };
        } else if !WEEKDAYS.iter().any(begins)
            && !["t", "at", "st", "nd", "rd", "th"].into_iter().any(is)
        {
            return None;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(format: Option<TimeFormat>, text: &str) -> Result<i64, Unusable> {
        Clock::new(format).read(text.as_bytes())
    }

    #[test]
    fn every_spelling_gives_the_same_instant() {
        let spellings = "808336800|808336800.0|808336800,0|808336800000|808336800000000000|13/Aug/1995:14:00:00 -0400|\
            1995-08-13T18:00:00Z|1995-08-13 20:00:00+02:00|1995-08-13T23:30:00.000+0530|1995/8/13 18:00|19950813T180000Z|19950813180000|\
            13.08.1995 18:00:00|8/13/95 6:00:00 PM|13/08/1995 18:00|Sun, 13 Aug 1995 18:00:00 GMT|Sun Aug 13 14:00:00 EDT 1995|\
            August 13th, 1995 at 8:00 pm UTC+2|13-AUG-95 18:00:00|1995-08-13 20:00:00 +0200 CEST|1995-08-13 17:45:00 -0015";
        spellings
            .split('|')
            .for_each(|text| assert_eq!(read(None, text), Ok(808_336_800 * SECOND), "{text}"));
        assert_eq!(read(Some(TimeFormat::Days), "34924.75"), Ok(808_336_800 * SECOND));
        assert_eq!(read(None, "1970-01-01 00:00:01,25"), Ok(1_250_000));
    }

    #[test]
    fn doubt_is_an_error_and_rubbish_is_skipped() {
        for text in ["01/08/1995 06:00", "34924.75"] {
            assert!(
                matches!(read(None, text), Err(Unusable::Doubt(_, message)) if message.contains("--time-format"))
            );
        }
        assert_eq!(read(Some(TimeFormat::MonthFirst), "01/02/1970"), Ok(86_400 * SECOND));
        for text in [
            "",
            "soon",
            "18:00:00",
            "1995-02-30",
            "8.08E+08",
            "1995-08-13 18:00 IST",
            "Aug 13 18:00:00",
            "1995-08-13 25:00",
        ] {
            assert_eq!(read(None, text), Err(Skip::Time.into()), "{text}");
        }
    }
}
