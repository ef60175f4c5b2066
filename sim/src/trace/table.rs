//! CSV, TSV and W3C logs: a header, and then one record to a line.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::columns::{ByColumn, Column, Fields, Mapping, identify};
use crate::text;

pub struct Table {
    delimiter: u8,
    reader: Box<Reader>,
    /// What each field of a record is, if it is of use.
    columns: Vec<Option<Column>>,
    header: Vec<u8>,
    pub names: Vec<String>,
}

impl Table {
    /// The best reading of `line` as a header, and the columns that it lacks.
    pub fn of_header(
        line: &[u8],
        mappings: &[Mapping],
        knows_border: bool,
    ) -> Option<(Self, Vec<&'static str>)> {
        let w3c = line.strip_prefix(b"#Fields:").map(<[u8]>::trim_ascii);
        let read = |&delimiter: &u8| {
            let reader = Box::new(ReaderBuilder::new().delimiter(delimiter).build());
            let mut table = Self {
                delimiter,
                reader,
                columns: Vec::new(),
                header: line.into(),
                names: Vec::new(),
            };
            let mut names = Vec::new();
            table.split(w3c.unwrap_or(line), |_, name| {
                names.push(text::decode(name.trim_ascii()).into_owned())
            })?;
            let mut best = ByColumn::<(usize, usize)>::default();
            let found: Vec<_> = names.iter().map(|name| identify(name, mappings)).collect();
            for (index, (column, rank)) in
                found.iter().enumerate().filter_map(|(index, found)| Some((index, (*found)?)))
            {
                best[column] = best[column].into_iter().chain([(rank, index)]).min();
            }
            let is_best =
                |index: usize, column: Column| best[column].is_some_and(|(_, best)| best == index);
            table.columns = found
                .iter()
                .enumerate()
                .map(|(index, found)| {
                    Some(found.as_ref()?.0).filter(|column| is_best(index, *column))
                })
                .collect();
            table.names = names;
            Some((table, best.missing(knows_border)))
        };
        b"\t,;| ".iter().filter_map(read).min_by_key(|(_, missing)| missing.len())
    }

    /// Files that were joined repeat it, and W3C logs have comments.
    pub fn is_no_record(&self, line: &[u8]) -> bool {
        line == self.header || line.starts_with(b"#")
    }

    /// `None` if the record has more fields than the header, or lacks one that is needed.
    pub fn fields<'a>(&mut self, line: &'a [u8]) -> Option<Fields<'a>> {
        let columns = std::mem::take(&mut self.columns);
        let (mut fields, mut count, mut has_extra) = (Fields::default(), 0, false);
        let is_whole = self.split(line, |index, field| {
            count = index + 1;
            match columns.get(index) {
                Some(Some(column)) => fields[*column] = Some(field),
                Some(None) => {}
                None => has_extra |= !field.trim_ascii().is_empty(),
            }
        });
        let is_short = columns.iter().skip(count).any(Option::is_some);
        self.columns = columns;
        is_whole.filter(|()| !has_extra && !is_short).map(|()| fields)
    }

    fn split<'a>(
        &mut self,
        line: &'a [u8],
        mut each: impl FnMut(usize, std::borrow::Cow<'a, [u8]>),
    ) -> Option<()> {
        let opens_field = |at: usize| at == 0 || line[at - 1] == self.delimiter;
        if !memchr::memchr_iter(b'"', line).any(opens_field) {
            line.split(|&byte| byte == self.delimiter)
                .enumerate()
                .for_each(|(index, field)| each(index, field.into()));
            return Some(());
        }
        self.reader.reset();
        let (input, mut field) = ([line, b"\n"].concat(), vec![0; line.len() + 1]);
        let mut rest = &input[..];
        for index in 0.. {
            let (ReadFieldResult::Field { record_end }, read, written) =
                self.reader.read_field(rest, &mut field)
            else {
                break;
            };
            each(index, field[..written].to_vec().into());
            if record_end {
                return Some(());
            }
            rest = &rest[read..];
        }
        None
    }
}
