//! The `h2` crate as the client of a connection that keeps moving.

use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use offramp_http::http2::properties::{Twins, body};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::task::JoinSet;

async fn serve(mut pipe: DuplexStream, seed: u64) -> Twins {
    let mut twins = Twins::new(seed);
    let mut room = vec![0; 50_000];
    while let Ok(len @ 1..) = pipe.read(&mut room).await {
        if pipe.write_all(&twins.exchange(&room[..len])).await.is_err() {
            break;
        }
    }
    twins
}

async fn fetch(client: SendRequest<Bytes>, mut random: Pcg64Mcg) -> Result<(), h2::Error> {
    let len = [0, 1, 3000, 16_384, 70_000, 150_000][random.random_range(0..6)];
    let content = Bytes::from(body(len));
    let is_upload = random.random_bool(0.4);
    let is_cancelled = random.random_bool(0.2);
    let echo = "~".repeat([1, 20, 20, 900, 40_000][random.random_range(0..5)]);
    let (method, path) = if is_upload { ("POST", String::new()) } else { ("GET", len.to_string()) };
    let request = http::Request::builder().method(method).uri(format!("https://a.test/{path}"));
    let request = request.header("x-echo", &echo).body(()).expect("a valid request");

    let (response, mut sending) = client.ready().await?.send_request(request, !is_upload)?;
    if is_upload {
        sending.send_data(content.clone(), !is_cancelled)?;
        if is_cancelled {
            tokio::task::yield_now().await;
            sending.send_reset(h2::Reason::CANCEL);
            return Ok(());
        }
    }
    let (head, mut receiving) = response.await?.into_parts();
    assert!(head.status == 200 && head.headers["x-echo"] == echo);
    let mut received = Vec::new();
    while let Some(part) = receiving.data().await.transpose()? {
        receiving.flow_control().release_capacity(part.len())?;
        received.extend_from_slice(&part);
        if is_cancelled {
            assert!(content.starts_with(&received));
            return Ok(());
        }
    }
    assert!(received == content, "the body differs");
    Ok(())
}

async fn run(seed: u64) -> Result<Twins, Box<dyn std::error::Error>> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    // The pipe holds all that the windows allow, so neither side waits for the other to read.
    let (near, far) = tokio::io::duplex(64 << 20);
    let server = tokio::spawn(serve(far, seed));
    let (client, mut connection) = h2::client::Builder::new()
        .initial_window_size([1000, 5000, 65_535, 1 << 20][random.random_range(0..4)])
        .header_table_size([0, 100, 4096, 65_536][random.random_range(0..4)])
        .handshake(near)
        .await?;
    for _ in 0..3 {
        let mut fetches = JoinSet::new();
        for _ in 0..8 {
            fetches.spawn(fetch(client.clone(), Pcg64Mcg::seed_from_u64(random.random())));
        }
        tokio::select! {
            results = fetches.join_all() => results.into_iter().collect::<Result<(), _>>()?,
            end = &mut connection => panic!("the connection has ended: {end:?}"),
        }
    }
    drop(client);
    connection.await?;
    Ok(server.await?)
}

#[tokio::test]
async fn h2_gets_its_bodies_from_a_connection_that_moves() {
    let mut resets = 0;
    for seed in 0..24 {
        let result = tokio::time::timeout(Duration::from_secs(60), run(seed)).await;
        let twins = result.unwrap().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_eq!(twins.failure, None, "seed {seed}");
        assert!(twins.requests > 12 && twins.moves > 20, "seed {seed}");
        resets += twins.resets;
    }
    assert!(resets > 24, "{resets}");
}
