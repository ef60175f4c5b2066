//! One line's values, by column.

use std::borrow::Cow;
use std::ops::{Index, IndexMut};

use super::columns::{COLUMNS, Column, Role};

pub fn is_blank(value: &[u8]) -> bool {
    matches!(value.trim_ascii(), b"" | b"-")
}

/// Takes a record's values, and keeps the best for each column.
#[derive(Default)]
pub struct Picker<'a> {
    fields: Fields<'a>,
    /// Whether the value yields to any other, and its name's rank.
    ranks: [Option<(bool, usize)>; COLUMNS],
    host_may_be_client: bool,
    pieces: Vec<(Role, Cow<'a, [u8]>)>,
}

impl<'a> Picker<'a> {
    pub fn offer(&mut self, role: Role, value: Cow<'a, [u8]>) {
        let column = role.column;
        if role.is_piece {
            return self.pieces.push((role, value));
        }
        let yields = matches!(column, Column::Client | Column::Range) && is_blank(&value);
        if self.ranks[column as usize].is_none_or(|best| (yields, role.rank) < best) {
            self.ranks[column as usize] = Some((yields, role.rank));
            self.fields[column] = Some(value);
            if column == Column::Host {
                self.host_may_be_client = role.may_be_client;
            }
        }
    }

    pub fn finish(mut self) -> Fields<'a> {
        self.pieces.sort_by_key(|(role, _)| (role.column as u8, role.rank));
        for pieces in self.pieces.chunk_by(|a, b| a.0.column == b.0.column) {
            let column = pieces[0].0.column;
            let mut joined = pieces[0].1.trim_ascii().to_vec();
            for piece in pieces[1..].iter().map(|(_, piece)| piece.trim_ascii()) {
                match (column, piece) {
                    (Column::Url, [b'/' | b'?', ..]) => {}
                    (Column::Url, _) => joined.push(b'/'),
                    (Column::Query, _) => joined.push(b'&'),
                    _ => joined.push(b' '),
                }
                joined.extend(piece);
            }
            self.fields[column] = Some(joined.into());
        }
        if self.host_may_be_client && self.fields[Column::Client].is_none() {
            self.fields[Column::Client] = self.fields[Column::Host].take();
        }
        self.fields
    }
}

/// One line's fields, as they are written.
#[derive(Default)]
pub struct Fields<'a> {
    values: [Option<Cow<'a, [u8]>>; COLUMNS],
    /// What was assumed in reading them.
    pub remark: Option<&'static str>,
}

impl<'a> Index<Column> for Fields<'a> {
    type Output = Option<Cow<'a, [u8]>>;

    fn index(&self, column: Column) -> &Self::Output {
        &self.values[column as usize]
    }
}

impl IndexMut<Column> for Fields<'_> {
    fn index_mut(&mut self, column: Column) -> &mut Self::Output {
        &mut self.values[column as usize]
    }
}

impl<'a> Fields<'a> {
    /// The columns that a request needs and this lacks.
    pub fn missing(&self, knows_border: bool) -> Vec<&'static str> {
        let needs: [(&str, &[Column]); 4] = [
            ("time", &[Column::Time, Column::Date]),
            ("client", &[Column::Client, Column::Entry, Column::Host]),
            ("url", &[Column::Url, Column::Request]),
            ("bytes", &[Column::Bytes]),
        ];
        let is_met = |name: &str, columns: &[Column]| {
            (knows_border && name == "client")
                || columns.iter().any(|column| self[*column].is_some())
        };
        let unmet = needs.into_iter().filter(|(name, columns)| !is_met(name, columns));
        unmet.map(|(name, _)| name).collect()
    }

    pub fn of<const N: usize>(values: [(Column, &'a [u8]); N]) -> Self {
        let mut fields = Self::default();
        values.into_iter().for_each(|(column, value)| fields[column] = Some(value.into()));
        fields
    }

    pub fn get(&self, column: Column) -> Option<&[u8]> {
        self[column].as_deref().map(<[u8]>::trim_ascii)
    }

    /// Unless it is empty or `-`.
    pub fn given(&self, column: Column) -> Option<&[u8]> {
        self.get(column).filter(|value| !is_blank(value))
    }
}
