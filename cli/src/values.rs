//! The spellings of numbers and times in flags.

use std::time::Duration;

pub fn amount(text: &str) -> Result<f64, &'static str> {
    let amount = text.parse().ok().filter(|amount| (0.0..1e15).contains(amount));
    amount.ok_or("expected a number, 0 or more")
}

pub fn share(text: &str) -> Result<f64, &'static str> {
    let share =
        text.strip_suffix('%').map_or_else(|| amount(text), |percent| Ok(amount(percent)? / 100.0));
    let share = share.ok().filter(|share| *share <= 1.0);
    share.ok_or("expected a share from 0 to 1, such as 0.02 or 2%")
}

pub fn time(text: &str) -> Result<Duration, &'static str> {
    let time = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    time.map_err(|_| "expected a time such as 30s, 12h or 7d")
}

pub fn period(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?).filter(|period| !period.is_zero()).ok_or("it must be above 0")
}

/// In bits for each second.
pub fn rate(text: &str) -> Result<f64, &'static str> {
    let rate =
        offramp_config::parse_rate(&text.to_lowercase()).ok().map(|bytes| bytes as f64 * 8.0);
    rate.filter(|rate| *rate >= 1e3).ok_or("expected a rate such as 20mbit")
}
