//! A client of the admin port, for `offramp ctl`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::TcpStream;

use crate::Problem;
use crate::config::Admin;

const PATIENCE: Duration = Duration::from_secs(15);

type Failure = Box<dyn std::error::Error>;

/// Sends `body` by POST, or else makes a GET.
pub fn call_admin(admin: &Admin, path: &str, body: Option<&Value>) -> Result<Value, Problem> {
    let address = match admin.listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => {
            SocketAddr::new(Ipv4Addr::LOCALHOST.into(), admin.listen.port())
        }
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => {
            SocketAddr::new(Ipv6Addr::LOCALHOST.into(), admin.listen.port())
        }
        _ => admin.listen,
    };
    let exchange = async {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(address).await?))
                .await?;
        tokio::spawn(connection);
        let request = http::Request::builder()
            .method(if body.is_some() { Method::POST } else { Method::GET })
            .uri(path)
            .header(header::HOST, address.to_string())
            .header(header::AUTHORIZATION, [&b"Bearer "[..], &admin.token.0].concat())
            .body(Full::<Bytes>::from(body.map(Value::to_string).unwrap_or_default()))?;
        let response = sender.send_request(request).await?;
        Ok::<_, Failure>((response.status(), response.collect().await?.to_bytes()))
    };
    let run = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(async { tokio::time::timeout(PATIENCE, exchange).await? })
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
        _ => {
            Err(Problem::new(format!("{address} answered {status}, and is perhaps no admin port")))
        }
    }
}
