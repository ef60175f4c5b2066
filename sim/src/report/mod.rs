//! A study as text, JSON, CSV or a web page.

mod data;
mod html;
mod map;
pub mod plot;
mod text;

use std::io;

use bytesize::ByteSize;
use offramp_policy::Threshold;
use serde_json::json;

use crate::study::{Object, Run, Study};

/// How many links and objects a summary lists.
const TOP: usize = 10;

pub fn bytes(count: u64) -> String {
    ByteSize::b(count).display().si().to_string()
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// Aligns rows. The first `text_columns` go to the left, and the others to the right.
pub fn table<Row: AsRef<[String]>>(rows: &[Row], text_columns: usize) -> String {
    let width = |column: usize| {
        rows.iter().map(|row| row.as_ref()[column].chars().count()).max().unwrap_or(0)
    };
    let widths = Vec::from_iter((0..rows.first().map_or(0, |row| row.as_ref().len())).map(width));
    let line = |row: &Row| {
        let cells = row.as_ref().iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if column < text_columns {
                format!("  {cell:width$}")
            } else {
                format!("  {cell:>width$}")
            }
        });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// The rows of a table whose cells each come with their heading. The headings go first.
pub fn with_header<const N: usize>(
    rows: impl IntoIterator<Item = [(&'static str, String); N]>,
) -> Vec<[String; N]> {
    let mut rows = rows.into_iter().peekable();
    let header = rows.peek().map(|row| row.each_ref().map(|(heading, _)| heading.to_string()));
    header.into_iter().chain(rows.map(|row| row.map(|(_, cell)| cell))).collect()
}

impl Study {
    fn skipped_bytes(&self) -> u64 {
        self.skipped.iter().fold(0, |sum, skipped| sum.saturating_add(skipped.bytes))
    }
}

/// `[forwarding]` for a run. `min_size` is given if it was simulated.
pub fn section(run: &Run, min_size: Option<u64>) -> String {
    let (mode, threshold, router) = (run.mode.name(), json!(run.threshold), run.router.name());
    let min_size = min_size.map(|min_size| format!("min_size = {min_size}\n")).unwrap_or_default();
    let comment = match run.threshold {
        Threshold::NEVER if run.saving == 0.0 => "No handoffs, and no saving".into(),
        _ => format!("Saves {} of backbone bytes x hops", percent(run.saving)),
    };
    format!(
        "# {comment}.\n[forwarding]\nmode = \"{mode}\"\nthreshold = {threshold}\nrouter = \"{router}\"\n{min_size}"
    )
}

pub fn objects_csv(
    objects: impl Iterator<Item = Object>,
    output: impl io::Write,
) -> csv::Result<()> {
    let mut writer = csv::Writer::from_writer(output);
    for object in objects {
        // A spreadsheet would run any other cell as a formula, or read it as a number.
        let is_text = object.url.starts_with(|first: char| first == '/' || first.is_alphabetic());
        let url = if is_text { object.url } else { format!("'{}", object.url) };
        writer.serialize(Object { url, ..object })?;
    }
    Ok(writer.flush()?)
}
