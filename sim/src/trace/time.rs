//! The spellings of a log line's time.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

/// Seconds since 1970, or since the start of the month for `DD:HH:MM:SS`. A time with no zone is UTC.
pub fn parse(text: &str) -> Option<i64> {
    if let Ok(seconds) = text.parse::<f64>() {
        return seconds.is_finite().then_some(seconds as i64);
    }
    let parts: Option<Vec<u8>> = text.split(':').map(|part| part.parse().ok()).collect();
    if let Some(&[day, hour, minute, second]) = parts.as_deref() {
        return Some(
            ((i64::from(day) * 24 + i64::from(hour)) * 60 + i64::from(minute)) * 60
                + i64::from(second),
        );
    }
    let zoned =
        Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).or_else(|_| text.parse::<Timestamp>());
    let time = zoned.or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?));
    time.ok().map(Timestamp::as_second)
}
