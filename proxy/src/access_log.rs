//! The access log. Lines are written by a thread of their own, so a slow disk holds no request up.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use http::{StatusCode, header};
use jiff::Timestamp;
use serde::Serialize;

use crate::Problem;
use crate::http::Request;
use offramp_config::problem::warn_rarely;
use offramp_config::{Log, LogFormat};

/// How many lines may wait for the disk. Further ones are dropped, with a warning.
const BACKLOG: usize = 65_536;

/// One request, and what became of it.
pub struct Entry<'a> {
    pub client: IpAddr,
    /// `None` if it could not be parsed.
    pub request: Option<&'a Request>,
    pub status: StatusCode,
    /// `None` for a handoff of unknown length.
    pub bytes: Option<u64>,
    pub decision: &'static str,
    pub served_by: &'a str,
    /// Why a miss was not handed off.
    pub reason: Option<&'static str>,
    pub started: Instant,
}

/// The JSON form. Its fields are public, so none may be renamed.
#[derive(Serialize)]
struct Line<'a> {
    time: String,
    client: IpAddr,
    host: Option<&'a str>,
    method: Option<&'a str>,
    url: Option<&'a str>,
    protocol: Option<&'static str>,
    status: u16,
    bytes: Option<u64>,
    referer: Option<String>,
    user_agent: Option<String>,
    decision: &'static str,
    served_by: &'a str,
    reason: Option<&'static str>,
    seconds: f64,
}

enum Order {
    Line(String),
    WriteTo(Box<dyn Write + Send>),
    Flush(SyncSender<()>),
}

pub struct AccessLog(SyncSender<Order>);

impl AccessLog {
    pub fn start(settings: &Log) -> Result<Self, Problem> {
        let (sender, orders) = mpsc::sync_channel(BACKLOG);
        let thread =
            std::thread::Builder::new().name("access log".into()).spawn(move || write(&orders));
        thread.map_err(|error| Problem::new(format!("could not start the access log: {error}")))?;
        let log = Self(sender);
        log.reopen(settings).map(|()| log)
    }

    /// If the file cannot be opened, lines go on to the old one.
    pub fn reopen(&self, settings: &Log) -> Result<(), Problem> {
        let output: Box<dyn Write + Send> = match settings.access.as_deref() {
            None => Box::new(io::sink()),
            Some(path) if path == Path::new("-") => Box::new(io::stdout()),
            Some(path) => {
                Box::new(File::options().create(true).append(true).open(path).map_err(|error| {
                    Problem::new(format!(
                        "could not open the access log {}: {error}",
                        path.display()
                    ))
                    .help("its folder must exist, and be writable")
                })?)
            }
        };
        let _ = self.0.send(Order::WriteTo(output));
        Ok(())
    }

    pub fn record(&self, settings: &Log, entry: &Entry<'_>) {
        if settings.access.is_none() {
            return;
        }
        let line = match settings.format {
            LogFormat::Combined => entry.combined(Timestamp::now()),
            LogFormat::Json => entry.json(Timestamp::now()),
        };
        if self.0.try_send(Order::Line(line)).is_err() {
            warn_rarely("the access log cannot keep up, and loses lines".into());
        }
    }

    /// Waits a little for the lines so far to be written.
    pub fn flush(&self) {
        let (sender, flushed) = mpsc::sync_channel(1);
        let _ = self.0.try_send(Order::Flush(sender));
        let _ = flushed.recv_timeout(Duration::from_secs(1));
    }
}

fn write(orders: &Receiver<Order>) {
    let mut output: BufWriter<Box<dyn Write + Send>> = BufWriter::new(Box::new(io::sink()));
    while let Ok(first) = orders.recv() {
        let mut result = Ok(());
        for order in [first].into_iter().chain(orders.try_iter()) {
            result = result.and(match order {
                Order::Line(line) => output.write_all(line.as_bytes()),
                Order::WriteTo(new) => std::mem::replace(&mut output, BufWriter::new(new)).flush(),
                Order::Flush(sender) => output.flush().inspect(|()| _ = sender.send(())),
            });
        }
        if let Err(error) = result.and(output.flush()) {
            warn_rarely(format!("could not write the access log: {error}"));
        }
    }
}

/// Text from a client, in a form that can end neither its field nor its line.
fn escaped(text: &[u8]) -> String {
    text.iter().fold(String::new(), |mut escaped, &byte| {
        let is_plain = (byte == b' ' || byte.is_ascii_graphic()) && !b"\"\\".contains(&byte);
        let _ = if is_plain {
            escaped.write_char(byte.into())
        } else {
            write!(escaped, "\\x{byte:02X}")
        };
        escaped
    })
}

impl Entry<'_> {
    fn field(&self, name: header::HeaderName) -> Option<&[u8]> {
        Some(self.request?.headers.get(name)?.as_bytes())
    }

    fn protocol(&self) -> Option<&'static str> {
        self.request.map(Request::protocol)
    }

    fn combined(&self, now: Timestamp) -> String {
        let Self { client, decision, served_by, .. } = self;
        let quoted = |text: Option<&[u8]>| format!("\"{}\"", escaped(text.unwrap_or(b"-")));
        let line = self
            .request
            .zip(self.protocol())
            .map(|(request, protocol)| format!("{} {} {protocol}", request.method, request.target));
        format!(
            "{client} - - [{}] {} {} {} {} {} decision={decision} served_by={served_by} reason={} host={} seconds={:.3}\n",
            now.strftime("%d/%b/%Y:%H:%M:%S +0000"),
            quoted(line.as_ref().map(String::as_bytes)),
            self.status.as_u16(),
            self.bytes.map_or("-".into(), |bytes| bytes.to_string()),
            quoted(self.field(header::REFERER)),
            quoted(self.field(header::USER_AGENT)),
            self.reason.unwrap_or("-"),
            quoted(self.request.map(|request| request.authority.as_bytes())),
            self.started.elapsed().as_secs_f64(),
        )
    }

    fn json(&self, now: Timestamp) -> String {
        let text = |name: header::HeaderName| {
            self.field(name).map(|value| String::from_utf8_lossy(value).into_owned())
        };
        let line = Line {
            time: format!("{now:.3}"),
            client: self.client,
            host: self.request.map(|request| request.authority.as_str()),
            method: self.request.map(|request| request.method.as_str()),
            url: self.request.map(|request| request.target.as_str()),
            protocol: self.protocol(),
            status: self.status.as_u16(),
            bytes: self.bytes,
            referer: text(header::REFERER),
            user_agent: text(header::USER_AGENT),
            decision: self.decision,
            served_by: self.served_by,
            reason: self.reason,
            seconds: self.started.elapsed().as_micros() as f64 / 1e6,
        };
        serde_json::to_string(&line).unwrap_or_default() + "\n"
    }
}
