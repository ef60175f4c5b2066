//! Asks the authority when a certificate should be renewed (RFC 9773). It moves that time up before it revokes one.

use std::time::{Duration, SystemTime};

use instant_acme::CertificateIdentifier;
use offramp_config::Config;
use offramp_config::problem::{chain, warn_rarely};
use offramp_path::Node;
use offramp_transport::tls::issuer_key_and_serial;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tokio::time::timeout;
use tracing::info;

use super::client::Client;
use super::limits::backoff;
use super::standing::{Advice, Subject};
use super::{DAY, Failed, HOUR, claim, millis, read, write};

const PATIENCE: Duration = Duration::from_secs(30);
/// Without a Retry-After, and after an error that will not pass soon (RFC 9773, 4.3.3).
const USUAL_WAIT: Duration = HOUR.saturating_mul(6);
/// A client must bound the wait that it is asked for (RFC 9773, 4.3.2).
const SHORTEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Directory {
    renewal_info: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RenewalInfo {
    suggested_window: Window,
    #[serde(rename = "explanationURL")]
    explanation: Option<String>,
}

#[derive(Deserialize)]
struct Window {
    start: String,
    end: String,
}

/// How the authority names a certificate (RFC 9773, 4.1).
pub fn identifier(pem: &str) -> Option<CertificateIdentifier<'static>> {
    let (key, serial) = issuer_key_and_serial(pem.as_bytes())?;
    Some(CertificateIdentifier::new(key.into(), serial.into()))
}

pub async fn check(node: &Node, config: &Config, subject: Subject) {
    let known = read(node, |ledger, now| {
        Some((subject.advice(ledger, now)?, identifier(&subject.certificate(ledger, now)?.value)))
    });
    let now = millis(SystemTime::now());
    let Some((last, id)) = known.filter(|(last, _)| last.next_check <= now) else { return };
    let round = format!("claim advice {} {}", last.issued, last.next_check);
    if !claim(node, subject.record(&round)).await {
        return;
    }
    let client = Client::new(config).await;
    let asked = match (&client, id) {
        (_, None) => Ok(None),
        (Ok(client), Some(id)) => {
            timeout(PATIENCE, ask(client, &subject.directory, &id.to_string()))
                .await
                .unwrap_or_else(|_| Err("the authority takes too long".into()))
        }
        (Err(error), _) => Err(chain(&**error).into()),
    };
    let (names, client) = (subject.names.join(", "), client.ok());
    let answer = client.as_ref().and_then(Client::last_answer);
    let asked_wait = answer.and_then(|answer| answer.retry_at);
    let asked_wait = asked_wait.map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
    let (advice, wait) = match asked {
        Ok(told) => {
            let renew_at = told.as_ref().map(|(at, _)| *at);
            if let Some((_, Some(page))) = told.filter(|_| renew_at != last.renew_at) {
                info!("the authority explains the renewal window for {names} at {page:?}");
            }
            let wait = asked_wait.unwrap_or(USUAL_WAIT).clamp(SHORTEST_WAIT, DAY);
            (Advice { renew_at, failures: 0, ..last }, wait)
        }
        Err(error) => {
            let why = chain(&*error);
            warn_rarely(format!("could not ask when to renew the certificate for {names}: {why}"));
            let failures = last.failures.saturating_add(1);
            let will_pass = answer.is_none_or(|answer| answer.status.is_server_error());
            let wait = if will_pass { backoff(failures, true).min(USUAL_WAIT) } else { USUAL_WAIT };
            (Advice { failures, ..last }, wait.max(asked_wait.unwrap_or_default()))
        }
    };
    write(node, |ledger, now| {
        subject.note_advice(ledger, Advice { next_check: millis(now + wait), ..advice }, now)
    });
}

/// The time to renew at, and the page that says why. `None` if the authority gives no such advice.
async fn ask(
    client: &Client,
    directory: &str,
    id: &str,
) -> Result<Option<(u64, Option<String>)>, Failed> {
    let Some(url) = client.get::<Directory>(directory).await?.renewal_info else { return Ok(None) };
    let info: RenewalInfo = client.get(&format!("{}/{id}", url.trim_end_matches('/'))).await?;
    Ok(Some((info.suggested_window.pick(id)?, info.explanation)))
}

impl Window {
    /// A uniformly random time in it (RFC 9773, 4.2). The certificate's serial number is the source of
    /// chance, so that every border and every check picks the same.
    fn pick(&self, id: &str) -> Result<u64, Failed> {
        let time = |text: &str| text.parse().map(|time: jiff::Timestamp| time.as_millisecond());
        let (start, end) = (time(&self.start)?, time(&self.end)?);
        if end <= start {
            return Err("the renewal window does not end after its start".into());
        }
        let hash = Sha256::digest(id);
        let share = f64::from(u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]))
            / f64::from(u32::MAX);
        Ok((start + ((end - start) as f64 * share) as i64).max(0) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_spread_over_the_window_and_an_empty_one_is_refused() {
        let window = |start: &str, end: &str| Window { start: start.into(), end: end.into() };
        let (start, end) = ("1970-01-01T00:00:10Z", "1970-01-01T01:00:20.0+01:00");
        let picked = (0..200).map(|id| window(start, end).pick(&id.to_string()).unwrap() / 1000);
        assert_eq!(std::collections::BTreeSet::from_iter(picked), (10..20).collect());
        for (start, end) in [(end, start), (start, start), ("soon", end)] {
            assert!(window(start, end).pick("a").is_err());
        }
    }
}
