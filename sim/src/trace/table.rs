//! CSV and TSV with a header, one record to a line.

use csv::{ByteRecord, ReaderBuilder};

use super::{Fields, Request, Skip};

pub struct Columns {
    delimiter: u8,
    time: usize,
    client: usize,
    url: usize,
    bytes: usize,
    method: Option<usize>,
    status: Option<usize>,
}

fn record(line: &[u8], delimiter: u8) -> Option<ByteRecord> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).delimiter(delimiter).buffer_capacity(line.len());
    let mut record = builder.from_reader(line).into_byte_records().next()?.ok()?;
    record.trim();
    Some(record)
}

impl Columns {
    pub fn of_header(line: &[u8]) -> Option<Self> {
        b"\t,;|".iter().find_map(|&delimiter| {
            let header = record(line, delimiter)?;
            let find = |names: &[&str]| {
                names.iter().find_map(|name| {
                    header.iter().position(|field| field.eq_ignore_ascii_case(name.as_bytes()))
                })
            };
            Some(Self {
                delimiter,
                time: find(&["time", "timestamp", "datetime", "date"])?,
                client: find(&["client", "remote_addr", "ip", "host"])?,
                url: find(&["url", "uri", "request_uri", "path"])?,
                bytes: find(&["bytes", "size", "body_bytes_sent"])?,
                method: find(&["method", "request_method"]),
                status: find(&["status", "response", "code"]),
            })
        })
    }

    pub fn request(&self, line: &[u8]) -> Result<Request, Skip> {
        let record = record(line, self.delimiter).ok_or(Skip::Malformed)?;
        let field = |column: usize| record.get(column).ok_or(Skip::Malformed);
        let fields = Fields {
            time: field(self.time)?,
            client: field(self.client)?,
            method: self.method.map_or(Ok(&b"GET"[..]), field)?,
            url: field(self.url)?,
            status: self.status.map_or(Ok(&b"200"[..]), field)?,
            bytes: field(self.bytes)?,
        };
        fields.request()
    }
}
