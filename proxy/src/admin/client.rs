//! A client of the admin port, for `offramp ctl`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio_util::either::Either;

use super::auth::AUTHOR;
use offramp_config::{Admin, Problem, Trust};
use offramp_transport::tls;

const PATIENCE: Duration = Duration::from_secs(30);

type Failure = Box<dyn std::error::Error>;

pub struct AdminClient {
    /// If it has a `cert_file`, the port must show that very certificate.
    pub admin: Admin,
    /// For the history, and the lease.
    pub author: String,
}

impl AdminClient {
    fn address(&self) -> SocketAddr {
        let ip = match self.admin.listen.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        SocketAddr::new(ip, self.admin.listen.port())
    }

    pub fn call(&self, method: &str, path: &str, body: Option<&Value>) -> Result<Value, Problem> {
        let address = self.address();
        let run = || {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                tokio::time::timeout(PATIENCE, self.exchange(method, path, body)).await?
            })
        };
        let (status, answer) = run().map_err(|error: Failure| {
            Problem::new(format!("could not reach the admin port at {address}: {error}"))
                .help("is the node running, with an [admin] section?")
        })?;
        match (status, serde_json::from_slice::<Value>(&answer)) {
            (StatusCode::OK, Ok(answer)) => Ok(answer),
            (StatusCode::UNAUTHORIZED, _) => Err(Problem::new("the node refuses the token")
                .help("it must be the content of that node's admin.token_file")),
            (_, Ok(answer)) if answer["error"].is_string() => {
                Err(Problem::new(answer["error"].as_str().unwrap_or_default()))
            }
            _ => Err(Problem::new(format!(
                "{address} answered {status}, and is perhaps no admin port"
            ))),
        }
    }

    async fn exchange(
        &self,
        method: &str,
        path: &str,
        body: Option<&Value>,
    ) -> Result<(StatusCode, Bytes), Failure> {
        let address = self.address();
        let tcp = TcpStream::connect(address).await?;
        let stream = match self.admin.cert_file.as_ref().map(std::fs::read).transpose()? {
            Some(chain) => {
                let name = tls::first_name(&chain).unwrap_or_else(|| address.ip().to_string());
                let trusted = tls::origin::config(&Trust { name: None, authorities: Some(chain) })?;
                Either::Left(tls::origin::connect(trusted, &[&name], tcp, false).await?)
            }
            None => Either::Right(tcp),
        };
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = http::Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, address.to_string())
            .header(header::AUTHORIZATION, [&b"Bearer "[..], self.admin.token.expose()].concat())
            .header(AUTHOR, self.author.as_bytes())
            .body(Full::<Bytes>::from(body.map(Value::to_string).unwrap_or_default()))?;
        let response = sender.send_request(request).await?;
        Ok((response.status(), response.collect().await?.to_bytes()))
    }
}
