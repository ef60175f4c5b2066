//! Load by h2load, on connections that stay open.

use std::fs;

use crate::browser::Protocol;
use crate::rows::Row;
use crate::servers::Server;
use crate::stage::Stage;
use crate::tls::CIPHER;

/// Sends exactly `count` requests, and fails unless each gets the row's status and size. Returns
/// the microseconds of those that began once every connection had had an answer.
pub fn run(stage: &Stage, server: &Server, row: &Row, fields: &[String], count: usize) -> Vec<f64> {
    let times = stage.file("times");
    // h2load appends.
    fs::write(&times, "").unwrap();
    // The windows are the powers of two nearest to Chromium's.
    let line = format!(
        "-n {count} -c {} -m {} -w 23 -W 24 -N 30 --tls13-ciphers={CIPHER} --groups=X25519 \
         --log-file={} --connect-to={} {} {}",
        row.connections(),
        row.streams(),
        times.display(),
        server.address(row.protocol),
        if row.protocol == Protocol::Http2 { "--npn-list=h2" } else { "--h1" },
        row.protocol.url(row.path),
    );
    let mut args: Vec<String> = line.split(' ').map(String::from).collect();
    args.extend(fields.iter().flat_map(|field| ["-H".into(), field.clone()]));
    let said = stage.run(server.setup.host, "h2load", &args);

    let mut phrases = vec![
        format!(" {count} done, {count} succeeded, 0 failed, 0 errored, 0 timeout"),
        format!("({}) data", count * row.span().len()),
        format!("Application protocol: {}", row.protocol.alpn()),
    ];
    if row.protocol != Protocol::Plain {
        phrases.push("TLS Protocol: TLSv1.3".into());
        phrases.push(format!("Cipher: {CIPHER}"));
        phrases.push("Server Temp Key: X25519".into());
    }
    let what = format!("{}, {}", server.kind.name(), row.label);
    for phrase in phrases {
        assert!(said.contains(&phrase), "{what}: {phrase:?} is not in:\n{said}");
    }

    let requests: Vec<Logged> = fs::read_to_string(times).unwrap().lines().map(parse).collect();
    let right = requests.iter().filter(|request| request.status == row.status()).count();
    assert_eq!(right, count, "{what}: responses with the status {}", row.status());
    let first = requests.iter().map(|request| request.start).min().unwrap();
    let opened = first + slowest_first_byte(&said) as u64;
    requests.iter().filter(|request| request.start > opened).map(|request| request.took).collect()
}

/// A line of h2load's log. Times are in microseconds.
struct Logged {
    start: u64,
    status: u16,
    took: f64,
}

fn parse(line: &str) -> Logged {
    let mut columns = line.split('\t');
    let mut next = || columns.next().unwrap();
    Logged {
        start: next().parse().unwrap(),
        status: next().parse().unwrap(),
        took: next().parse().unwrap(),
    }
}

/// The most microseconds that a connection took from its start to its first response.
fn slowest_first_byte(said: &str) -> f64 {
    let (_, figures) = said.split_once("time to 1st byte:").unwrap();
    let most = figures.split_whitespace().nth(1).unwrap();
    let (number, unit) = most.split_at(most.find(char::is_alphabetic).unwrap());
    let scale = match unit {
        "us" => 1.0,
        "ms" => 1e3,
        "s" => 1e6,
        _ => panic!("h2load gave a time as {most}"),
    };
    number.parse::<f64>().unwrap() * scale
}
