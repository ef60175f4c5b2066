//! Stores a page's hot objects at the entry.

use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::future::try_join_all;
use http::{Request, header};
use http_body_util::Empty;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use s2n_tls_tokio::TlsConnector;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::page::Object;
use crate::client::{HOST, How, PATIENCE, block_on, receive};
use crate::plan::CUSTOMER;
use crate::{Border, Lab};

const CONNECTIONS: usize = 8;
const ATTEMPTS: usize = 5;

/// Asks for each object until it is a hit. The on-net customer asks, since it is never handed off,
/// and over TLS, since the scheme is part of a cache key.
pub fn store(lab: &Lab, entry: &Border, objects: &[&Object]) -> Result<()> {
    let customer = lab.namespace(CUSTOMER)?;
    let connector = lab.tls_client("http/1.1")?;
    let address = SocketAddr::from((entry.service.v4, 443));
    block_on(async || {
        customer.enter()?;
        let shares = objects.chunks(objects.len().div_ceil(CONNECTIONS).max(1));
        try_join_all(shares.map(async |share| {
            let mut sender = timeout(PATIENCE, connect(&connector, address)).await??;
            for object in share {
                ask_until_hit(&mut sender, object).await.with_context(|| object.url())?;
            }
            anyhow::Ok(())
        }))
        .await
    })
    .map(drop)
    .with_context(|| format!("could not store the hot objects at {}", entry.name))
}

async fn connect(tls: &TlsConnector, address: SocketAddr) -> Result<SendRequest<Empty<Bytes>>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (sender, connection) =
        http1::handshake(TokioIo::new(tls.connect(HOST, stream).await?)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

async fn ask_until_hit(sender: &mut SendRequest<Empty<Bytes>>, object: &Object) -> Result<()> {
    for _ in 0..ATTEMPTS {
        // With an `Origin`, the stored response has the fields that the page's script needs.
        let request = Request::get(&object.path)
            .header(header::HOST, &object.host)
            .header(header::ORIGIN, "http://127.0.0.1")
            .body(Empty::new())?;
        sender.ready().await?;
        let response = timeout(PATIENCE, sender.send_request(request)).await??;
        if receive(response, &object.path, Instant::now()).await?.how == How::Hit {
            return Ok(());
        }
    }
    bail!("it is no hit after {ATTEMPTS} requests")
}
