//! Requests to origin servers, over pooled connections.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{self, HeaderValue};
use http::{StatusCode, Uri, Version};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::time::timeout;
use tracing::warn;

use crate::config::{Limits, Site};
use crate::http::{Body, Request, Response, error_response, fields};
use crate::problem::chain;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 5 s after which Apache and Node.js close an idle connection, so that a request
/// seldom meets that close on its way.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginError {
    /// The origin has not seen the request, so another node may send it.
    Unreachable,
    Failed,
    TimedOut,
}

impl OriginError {
    pub fn response(self) -> Response {
        match self {
            Self::Unreachable => {
                error_response(StatusCode::BAD_GATEWAY, "The origin cannot be reached.")
            }
            Self::Failed => {
                error_response(StatusCode::BAD_GATEWAY, "The origin gave no valid answer.")
            }
            Self::TimedOut => {
                error_response(StatusCode::GATEWAY_TIMEOUT, "The origin did not answer in time.")
            }
        }
    }
}

pub struct Origins {
    client: Client<HttpConnector, Body>,
    node: String,
}

impl Origins {
    pub fn new(node: &str) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .http1_max_buf_size(128 << 10)
            .build(connector);
        Self { client, node: node.to_owned() }
    }

    pub async fn send(
        &self,
        site: &Site,
        request: &Request,
        client: IpAddr,
        body: Body,
        limits: &Limits,
    ) -> Result<Response, OriginError> {
        let outgoing =
            self.outgoing(site, request, client, body).map_err(|_| OriginError::Failed)?;
        // An upload takes as long as it takes. Its own time-out ends it if it stalls.
        let patience = if request.has_body() { Duration::MAX } else { limits.stall_timeout };
        let response = match timeout(patience, self.client.request(outgoing)).await {
            Ok(Ok(response)) => response,
            Ok(Err(error)) => {
                warn!("origin {}: {}", site.origin, chain(&error));
                return Err(if error.is_connect() {
                    OriginError::Unreachable
                } else {
                    OriginError::Failed
                });
            }
            Err(_) => {
                warn!("origin {}: no answer within {patience:?}", site.origin);
                return Err(OriginError::TimedOut);
            }
        };
        let mut response = response.map(|body| Body::incoming(body, limits.stall_timeout));
        fields::remove_hop_by_hop(response.headers_mut());
        Ok(response)
    }

    fn outgoing(
        &self,
        site: &Site,
        request: &Request,
        client: IpAddr,
        body: Body,
    ) -> http::Result<http::Request<Body>> {
        let mut headers = request.headers.clone();
        fields::remove_hop_by_hop(&mut headers);
        headers.remove(header::EXPECT);
        if !request.authority.is_empty() {
            headers.insert(header::HOST, HeaderValue::from_str(&request.authority)?);
        }
        if body.len().is_none() {
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let forwarded = match client {
            IpAddr::V4(client) => format!("for={client};proto=http"),
            IpAddr::V6(client) => format!("for=\"[{client}]\";proto=http"),
        };
        headers.insert(header::FORWARDED, forwarded.try_into()?);
        headers.insert("x-forwarded-for", client.to_string().try_into()?);
        let version = if request.version == Version::HTTP_10 { "1.0" } else { "1.1" };
        headers.append(header::VIA, format!("{version} {}", self.node).try_into()?);

        let uri = Uri::builder().scheme("http").authority(site.origin.authority().clone());
        let mut outgoing = http::Request::new(body);
        *outgoing.method_mut() = request.method.clone();
        *outgoing.uri_mut() = uri.path_and_query(request.target.clone()).build()?;
        *outgoing.headers_mut() = headers;
        Ok(outgoing)
    }
}
