//! Reads a page load from a table: a header, and then one response to a line.

use anyhow::{Context, Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord, Trim};

use super::{Entry, Recording, Skip};

const REQUIRED: [&str; 4] = ["start_ms", "host", "object", "wire_bytes"];
const OPTIONAL: [&str; 3] = ["method", "status", "range"];
/// A spreadsheet may have saved it with either of the others.
const SEPARATORS: [u8; 3] = *b"\t,;";
/// How many lines are searched for the header, which a title may precede.
const HEADER_WITHIN: usize = 20;

pub fn parse(text: &str) -> Result<Recording> {
    let header = Header::find(text)?;
    let mut recording = Recording::default();
    for (text, line) in text.lines().zip(1..).skip(header.line) {
        let cells = split(text, header.separator);
        if cells.iter().all(str::is_empty) || column_names(&cells) == header.names {
            continue;
        }
        recording.add(header.entry(&cells, line).with_context(|| format!("line {line}"))?, line);
    }
    Ok(recording)
}

/// Each line is split alone, so that a stray quote cannot swallow the next ones.
fn split(line: &str, separator: u8) -> StringRecord {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).delimiter(separator).trim(Trim::All);
    builder.from_reader(line.as_bytes()).into_records().flatten().next().unwrap_or_default()
}

fn column_names(cells: &StringRecord) -> Vec<String> {
    cells.iter().map(|name| name.to_lowercase().replace([' ', '-'], "_")).collect()
}

struct Header {
    line: usize,
    separator: u8,
    names: Vec<String>,
}

impl Header {
    fn find(text: &str) -> Result<Self> {
        let candidates = text.lines().zip(1..).take(HEADER_WITHIN).flat_map(|(text, line)| {
            let names = |separator: u8| column_names(&split(text, separator));
            SEPARATORS.map(|separator| Self { line, separator, names: names(separator) })
        });
        let closest = candidates.min_by_key(|header| header.missing().len());
        let Some(header) = closest.filter(|header| header.missing().len() < REQUIRED.len()) else {
            bail!(
                "line 1: expected HAR, or a table with the columns {}, separated by tabs",
                REQUIRED.join(", ")
            );
        };
        let line = header.line;
        let missing = header.missing();
        ensure!(missing.is_empty(), "line {line}: the header lacks {}", missing.join(", "));
        for name in REQUIRED.into_iter().chain(OPTIONAL) {
            let count = header.names.iter().filter(|known| *known == name).count();
            ensure!(count <= 1, "line {line}: the header has {name} {count} times");
        }
        Ok(header)
    }

    fn column(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|known| known == name)
    }

    fn missing(&self) -> Vec<&'static str> {
        REQUIRED.into_iter().filter(|name| self.column(name).is_none()).collect()
    }

    fn entry(&self, cells: &StringRecord, line: usize) -> Result<Result<Entry, Skip>> {
        let width = self.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        ensure!(
            cells.len() >= width && cells.iter().skip(self.names.len()).all(str::is_empty),
            "it has {} cells, and the header has {width}",
            cells.len()
        );
        let known = |name: &str| {
            cells.get(self.column(name)?).filter(|cell| !cell.is_empty() && *cell != "-")
        };
        let required = |name: &str| known(name).with_context(|| format!("{name} has no value"));
        let start = required("start_ms")?;
        let start_ms =
            start.parse().ok().filter(|start: &f64| start.is_finite()).with_context(|| {
                format!("start_ms is {start:?}; expected milliseconds, such as 1250 or 1250.5")
            })?;
        let host = required("host")?.to_lowercase();
        let object = format!("{} {}", required("object")?, known("range").unwrap_or_default());
        let count = |name: &str| known(name).map(|cell| whole_number(name, cell)).transpose();
        let status = count("status")?;
        let bytes = count("wire_bytes")?;
        if known("method").is_some_and(|method| !method.eq_ignore_ascii_case("GET")) {
            return Ok(Err(Skip::Method));
        }
        if status == Some(0) {
            return Ok(Err(Skip::NoResponse));
        }
        Ok(match bytes {
            None => Err(Skip::UnknownSize),
            // Even a head has bytes.
            Some(0) => Err(Skip::BrowserCache),
            Some(bytes) => Ok(Entry { line, start_ms, host, object, bytes }),
        })
    }
}

/// `12.0` and `12.00` are how spreadsheets write 12, while `12.000` may be 12,000.
fn whole_number(name: &str, cell: &str) -> Result<u64> {
    let digits = cell.strip_suffix(".0").or(cell.strip_suffix(".00")).unwrap_or(cell);
    digits.parse().ok().with_context(|| {
        format!("{name} is {cell:?}; expected a whole number in plain digits, or - if unknown")
    })
}
