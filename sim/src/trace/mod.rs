//! Reads an access log. The form is detected, and every line is either used or counted as skipped.

mod common;
mod table;
mod time;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use siphasher::sip::SipHasher13;

use table::Columns;

/// How many lines may precede the first that shows the log's form.
const MAX_PREAMBLE: u64 = 100;

/// A GET that was answered 200.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Seconds, from any fixed start.
    pub time: i64,
    pub client: String,
    pub url: Vec<u8>,
    pub bytes: u64,
}

impl Request {
    /// Which of `borders` borders this client uses, by a hash that never changes.
    pub fn border(&self, borders: usize) -> usize {
        (SipHasher13::new().hash(self.client.as_bytes()) % borders as u64) as usize
    }

    /// Logs do not tell what could be stored, so this is the rule of Wang, Douglis and Rabinovich.
    pub fn is_storable(&self) -> bool {
        !self.url.contains(&b'?') && !self.url.windows(3).any(|part| part == b"cgi")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Skip {
    #[error("not a GET")]
    Method,
    #[error("not answered 200")]
    Status,
    #[error("not a log line")]
    Malformed,
    #[error("unreadable time")]
    Time,
    #[error("unreadable size")]
    Size,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Skipped {
    pub lines: u64,
    pub first_line: u64,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// In time order.
    pub requests: Vec<Request>,
    pub skipped: BTreeMap<Skip, Skipped>,
}

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "this is no log that can be read\nhelp:  use Common or combined log format, or CSV or TSV \
         with a header that names the columns time, client, url and bytes"
    )]
    UnknownForm,
    #[error("it holds no readable GET that was answered 200{0}")]
    Empty(String),
}

/// One line's fields, as they are written.
struct Fields<'a> {
    time: &'a [u8],
    client: &'a [u8],
    method: &'a [u8],
    url: &'a [u8],
    status: &'a [u8],
    bytes: &'a [u8],
}

impl Fields<'_> {
    fn request(&self) -> Result<Request, Skip> {
        if self.status.len() != 3
            || !self.status.iter().all(u8::is_ascii_digit)
            || self.url.is_empty()
        {
            return Err(Skip::Malformed);
        }
        if !self.method.eq_ignore_ascii_case(b"GET") {
            return Err(Skip::Method);
        }
        if self.status != b"200" {
            return Err(Skip::Status);
        }
        let bytes = match str::from_utf8(self.bytes) {
            Ok("-") => 0,
            text => text.ok().and_then(|text| text.parse().ok()).ok_or(Skip::Size)?,
        };
        let time = str::from_utf8(self.time).ok().and_then(time::parse).ok_or(Skip::Time)?;
        Ok(Request {
            time,
            client: String::from_utf8_lossy(self.client).into(),
            url: self.url.into(),
            bytes,
        })
    }
}

enum Form {
    Common,
    Table(Columns),
}

impl Trace {
    /// Reads a plain or gzipped file.
    pub fn load(path: &Path) -> Result<Self, TraceError> {
        Self::read(File::open(path)?)
    }

    pub fn read(input: impl Read) -> Result<Self, TraceError> {
        let mut input = BufReader::new(input);
        let is_gzip = input.fill_buf()?.starts_with(&[0x1f, 0x8b]);
        let input: Box<dyn Read> =
            if is_gzip { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) };
        // Only a byte-order mark changes the encoding. Any other bytes are compared as they are.
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);

        let (mut trace, mut form) = (Self::default(), None);
        let (mut text, mut start) = (text, Vec::new());
        (&mut text).take(1 << 16).read_to_end(&mut start)?;
        let line_end =
            if start.contains(&b'\r') && !start.contains(&b'\n') { b'\r' } else { b'\n' };
        for (number, line) in (1..).zip(BufReader::new(start.chain(text)).split(line_end)) {
            let line = line?;
            if line.iter().all(|byte| byte.is_ascii_whitespace() || b",;".contains(byte)) {
                continue;
            }
            if form.is_none() {
                form = Columns::of_header(&line).map(Form::Table);
                if form.is_some() {
                    continue;
                }
                form = common::fields(&line).map(|_| Form::Common);
            }
            let request = match &form {
                Some(Form::Common) => {
                    common::fields(&line).ok_or(Skip::Malformed).and_then(|fields| fields.request())
                }
                Some(Form::Table(columns)) => columns.request(&line),
                None if number < MAX_PREAMBLE => Err(Skip::Malformed),
                None => break,
            };
            match request {
                Ok(request) => trace.requests.push(request),
                Err(why) => {
                    trace
                        .skipped
                        .entry(why)
                        .or_insert(Skipped { lines: 0, first_line: number })
                        .lines += 1
                }
            }
        }
        form.ok_or(TraceError::UnknownForm)?;
        if trace.requests.is_empty() {
            return Err(TraceError::Empty(
                trace.skip_report().map(|line| format!("\n{line}")).collect(),
            ));
        }
        trace.requests.sort_by_key(|request| request.time);
        Ok(trace)
    }

    /// A line for each reason for skipping.
    pub fn skip_report(&self) -> impl Iterator<Item = String> {
        self.skipped.iter().map(|(why, Skipped { lines, first_line })| {
            format!("skipped {lines}: {why} (first on line {first_line})")
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn read(log: impl AsRef<[u8]>) -> Trace {
        Trace::read(log.as_ref()).unwrap()
    }

    #[test]
    fn every_form_gives_the_same_request() {
        let expected =
            [Request { time: 807_256_800, client: "c1".into(), url: b"/a b".into(), bytes: 17 }];
        let combined =
            "c1 - - [01/Aug/1995:02:00:00 -0400] \"GET /a b HTTP/1.0\" 200 17 \"-\" \"unclosed\n";
        let tsv = "host\tlogname\ttime\tmethod\turl\tresponse\tbytes\nc1\t-\t807256800\tGET\t/a b\t200\t17\n";
        let csv = "\u{feff}Export\r\n\r\nTime;Client;URL;Size\r\n1995-08-01T06:00:00Z;c1;\"/a b\";17\r\n;;;\r\n";
        let utf16: Vec<u8> = csv.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(combined.as_bytes()).unwrap();
        let old_mac = tsv.replace('\n', "\r");
        for log in [
            old_mac.as_bytes(),
            combined.as_bytes(),
            tsv.as_bytes(),
            csv.as_bytes(),
            &utf16,
            &gzip.finish().unwrap(),
        ] {
            assert_eq!(read(log).requests, expected, "{}", String::from_utf8_lossy(log));
        }
    }

    #[test]
    fn lines_are_sorted_and_skips_are_counted() {
        let trace = read(
            "b [30:00:00:01] \"GET /2 HTTP/1.0\" 200 -\n\
             a [29:23:59:59] \"GET /1\" 200 5\n\
             a [29:23:59:59] \"POST /1 HTTP/1.0\" 200 5\n\
             a [29:23:59:59] \"GET /1 HTTP/1.0\" 304 0\n\
             a [29:23:59:59] \"GET /1 HTTP/1.0\" 404 -\n\
             rubbish\n",
        );
        let requests: Vec<_> =
            trace.requests.iter().map(|request| (&request.url[..], request.bytes)).collect();
        assert_eq!(requests, [(&b"/1"[..], 5), (b"/2", 0)]);
        let skipped = |lines, first_line| Skipped { lines, first_line };
        let expected = [
            (Skip::Method, skipped(1, 3)),
            (Skip::Status, skipped(2, 4)),
            (Skip::Malformed, skipped(1, 6)),
        ];
        assert_eq!(trace.skipped, expected.into());
    }

    #[test]
    fn other_files_are_refused() {
        assert!(matches!(Trace::read(&b"hello\nworld\n"[..]), Err(TraceError::UnknownForm)));
        assert!(matches!(Trace::read(&b"time,client,url,bytes\n"[..]), Err(TraceError::Empty(_))));
    }
}
