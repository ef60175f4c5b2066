//! HTTPS to the authority. It notes each answer's status and Retry-After, which the ACME library drops.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{RETRY_AFTER, USER_AGENT};
use http::{Request, StatusCode};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use offramp_config::{Config, pem};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use super::{DAY, Failed};

/// Let's Encrypt's longest limits last a week, so a longer Retry-After is taken for a mistake.
const LONGEST_WAIT: Duration = DAY.saturating_mul(7);

#[derive(Clone)]
pub struct Client {
    http: legacy::Client<HttpsConnector<HttpConnector>, BodyWrapper<Bytes>>,
    last: Arc<Mutex<Option<Answer>>>,
}

#[derive(Clone, Copy)]
pub struct Answer {
    pub status: StatusCode,
    pub retry_at: Option<SystemTime>,
}

impl Client {
    pub async fn new(config: &Config) -> Result<Self, Failed> {
        let ca_file = config.acme.ca_file.clone();
        let connector = spawn_blocking(move || -> Result<_, Failed> {
            let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
            let builder = match ca_file {
                None => {
                    HttpsConnectorBuilder::new().with_provider_and_platform_verifier(provider)?
                }
                Some(file) => {
                    let mut roots = rustls::RootCertStore::empty();
                    let blocks = pem::blocks(&std::fs::read(file)?);
                    let certificates = blocks.iter().filter(|block| block.is_certificate());
                    roots.add_parsable_certificates(
                        certificates.filter_map(|block| Some(block.der.as_ref()?.to_vec().into())),
                    );
                    let tls = rustls::ClientConfig::builder_with_provider(provider)
                        .with_safe_default_protocol_versions()?
                        .with_root_certificates(roots);
                    HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth())
                }
            };
            Ok(builder.https_only().enable_http1().enable_http2().build())
        });
        let http = legacy::Client::builder(TokioExecutor::new()).build(connector.await??);
        Ok(Self { http, last: Arc::default() })
    }

    /// `None` if the last request got no answer.
    pub fn last_answer(&self) -> Option<Answer> {
        *self.last.lock()
    }

    /// What is left of the last answer's Retry-After.
    pub fn asked_wait(&self) -> Option<Duration> {
        self.last_answer()?.retry_at?.duration_since(SystemTime::now()).ok()
    }

    /// For the resources that need no signature.
    pub async fn get<T: DeserializeOwned>(&self, url: &str) -> Result<T, Failed> {
        let request =
            Request::get(url).header(USER_AGENT, concat!("offramp/", env!("CARGO_PKG_VERSION")));
        let mut response = self.request(request.body(BodyWrapper::default())?).await?;
        if !response.parts.status.is_success() {
            return Err(format!("the authority answers {}", response.parts.status).into());
        }
        Ok(serde_json::from_slice(&response.body.into_bytes().await?)?)
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let (answer, last) = (HttpClient::request(&self.http, request), self.last.clone());
        *last.lock() = None;
        Box::pin(async move {
            let (mut response, now) = (answer.await?, SystemTime::now());
            let asked = response.parts.headers.remove(RETRY_AFTER);
            let wait = asked.and_then(|asked| wait_of(asked.to_str().ok()?, now));
            // The library reads the field while it polls, and would panic at a huge number.
            let seconds = wait.map(|wait| wait.as_secs() + u64::from(wait.subsec_nanos() > 0));
            response.parts.headers.extend(seconds.map(|seconds| (RETRY_AFTER, seconds.into())));
            let retry_at = wait.map(|wait| now + wait);
            *last.lock() = Some(Answer { status: response.parts.status, retry_at });
            Ok(response)
        })
    }
}

/// Retry-After is a count of seconds or a date (RFC 9110, 10.2.3).
fn wait_of(field: &str, now: SystemTime) -> Option<Duration> {
    let field = field.trim();
    let wait = if !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit()) {
        field.parse().map_or(LONGEST_WAIT, Duration::from_secs)
    } else {
        httpdate::parse_http_date(field).ok()?.duration_since(now).unwrap_or_default()
    };
    Some(wait.min(LONGEST_WAIT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_a_week_at_most() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(100);
        for (field, seconds) in [
            (" 3600 ", Some(3600)),
            ("Thu, 01 Jan 1970 00:02:00 GMT", Some(20)),
            ("Thu, 01 Jan 1970 00:00:00 GMT", Some(0)),
            ("18446744073709551615", Some(604_800)),
            ("99999999999999999999999", Some(604_800)),
            ("-1", None),
            ("", None),
        ] {
            assert_eq!(wait_of(field, now), seconds.map(Duration::from_secs), "{field}");
        }
    }
}
