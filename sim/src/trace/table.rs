//! CSV, TSV and W3C logs: a header, and then one record to a line.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::columns::{Mapping, Role, identify};
use super::fields::{Fields, Picker};
use crate::text;

pub struct Table {
    delimiter: u8,
    reader: Box<Reader>,
    /// What each field of a record is, if it is of use.
    roles: Vec<Option<Role>>,
    /// How many fields a record needs.
    needed: usize,
    is_w3c: bool,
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
                roles: Vec::new(),
                needed: 0,
                is_w3c: false,
                header: line.into(),
                names: Vec::new(),
            };
            let mut names = Vec::new();
            table.split(w3c.unwrap_or(line), |_, name| {
                names.push(text::decode(name.trim_ascii()).into_owned())
            })?;
            table.roles = names.iter().map(|name| identify(name, mappings)).collect();
            let mut picker = Picker::default();
            for (place, role) in table.roles.iter().enumerate() {
                if let Some(role) = role {
                    picker.offer(*role, b"x".into());
                    if role.is_needed(&table.roles) {
                        table.needed = place + 1;
                    }
                }
            }
            (table.names, table.is_w3c) = (names, w3c.is_some());
            Some((table, picker.finish().missing(knows_border)))
        };
        b"\t,;| ".iter().filter_map(read).min_by_key(|(_, missing)| missing.len())
    }

    /// Files that were joined repeat it, and W3C logs have comments.
    pub fn is_no_record(&self, line: &[u8]) -> bool {
        line == self.header || line.starts_with(b"#")
    }

    /// `None` if the record has more fields than the header, or lacks one that is needed.
    pub fn fields<'a>(&mut self, line: &'a [u8]) -> Option<Fields<'a>> {
        let roles = std::mem::take(&mut self.roles);
        let (mut picker, mut count, mut has_extra) = (Picker::default(), 0, false);
        let is_whole = self.split(line, |index, field| {
            count = index + 1;
            match roles.get(index) {
                Some(Some(role)) => picker.offer(*role, field),
                Some(None) => {}
                None => has_extra |= !field.trim_ascii().is_empty(),
            }
        });
        self.roles = roles;
        is_whole.filter(|()| !has_extra && count >= self.needed).map(|()| picker.finish())
    }

    fn split<'a>(
        &mut self,
        line: &'a [u8],
        mut each: impl FnMut(usize, std::borrow::Cow<'a, [u8]>),
    ) -> Option<()> {
        // CloudFront has spaces in its header, and tabs in its records.
        let has_tabs = self.is_w3c && self.delimiter == b' ' && line.contains(&b'\t');
        let delimiter = if has_tabs { b'\t' } else { self.delimiter };
        let opens_field = |at: usize| at == 0 || line[at - 1] == delimiter;
        if has_tabs || !memchr::memchr_iter(b'"', line).any(opens_field) {
            line.split(|&byte| byte == delimiter)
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
