//! What a line can tell, and the names that tables and JSON give to each part.

use std::borrow::Cow;
use std::ops::{Index, IndexMut};
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Time,
    Date,
    Client,
    Entry,
    Url,
    Bytes,
    Method,
    Status,
    /// The site. If nothing else names the client, a column called `host` does.
    Host,
    Query,
    /// Method, URL and protocol in one.
    Request,
    /// Offramp's own word for how it answered.
    Decision,
}

/// Best first, in lower case and without punctuation. The first is the column's own name.
const NAMES: [(Column, &str); 12] = [
    (
        Column::Time,
        "time timestamp datetime ts timeiso8601 timelocal msec epoch unixtime starttime starttimeutc startutc edgestarttimestamp",
    ),
    (Column::Date, "date day"),
    (
        Column::Client,
        "client clientip remoteaddr remoteip ip ipaddress cip clientaddr clientaddress clienthost remotehost remote sourceip srcip src addr address requestclientip requestremoteip",
    ),
    (Column::Entry, "entry border entrynode pop edge"),
    (
        Column::Url,
        "url requesturi uri path csuristem csuri requesturl requestpath urloriginal clientrequesturi resource object",
    ),
    (
        Column::Bytes,
        "bytes bodybytessent size bytessent scbytes responsebytes responsesize contentlength length sizebytes httpresponsebodybytes edgeresponsebytes downstreamcontentsize",
    ),
    (
        Column::Method,
        "method requestmethod csmethod httpmethod verb httprequestmethod clientrequestmethod",
    ),
    (
        Column::Status,
        "status statuscode response scstatus responsecode responsestatus httpstatus code httpresponsestatuscode edgeresponsestatus downstreamstatus",
    ),
    (
        Column::Host,
        "host vhost httphost servername cshost requesthost hostname domain clientrequesthost",
    ),
    (Column::Query, "query csuriquery querystring args"),
    (Column::Request, "request requestline"),
    (Column::Decision, "decision"),
];

fn plain(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// `COLUMN=NAME`: the user's word on what a log calls a column.
#[derive(Clone, Debug)]
pub struct Mapping {
    column: Column,
    pub(super) name: String,
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let own_names =
            || NAMES.iter().filter_map(|(column, names)| Some((*column, names.split(' ').next()?)));
        let mapping = text.split_once('=').and_then(|(own, name)| {
            Some(Self {
                column: own_names().find(|(_, known)| *known == plain(own))?.0,
                name: name.into(),
            })
        });
        mapping.ok_or_else(|| {
            format!(
                "expected COLUMN=NAME, where COLUMN is one of: {}",
                own_names().map(|(_, name)| name).collect::<Vec<_>>().join(", ")
            )
        })
    }
}

impl Mapping {
    pub(super) fn is_for(&self, name: &str) -> bool {
        plain(&self.name) == plain(name)
    }
}

/// The column that `name` stands for, and how good a name it is for that: lower is better.
pub fn identify(name: &str, mappings: &[Mapping]) -> Option<(Column, usize)> {
    let (mapped, name) = (mappings.iter().find(|mapping| mapping.is_for(name)), plain(name));
    mapped.map(|mapping| (mapping.column, 0)).or_else(|| {
        NAMES.iter().find_map(|(column, names)| {
            Some((*column, 1 + names.split(' ').position(|known| known == name)?))
        })
    })
}

/// A value for each column that has one.
pub struct ByColumn<T>([Option<T>; NAMES.len()]);

/// One line's fields, as they are written.
pub type Fields<'a> = ByColumn<Cow<'a, [u8]>>;

impl<T> Default for ByColumn<T> {
    fn default() -> Self {
        Self([const { None }; NAMES.len()])
    }
}

impl<T> Index<Column> for ByColumn<T> {
    type Output = Option<T>;

    fn index(&self, column: Column) -> &Option<T> {
        &self.0[column as usize]
    }
}

impl<T> IndexMut<Column> for ByColumn<T> {
    fn index_mut(&mut self, column: Column) -> &mut Option<T> {
        &mut self.0[column as usize]
    }
}

impl<T> ByColumn<T> {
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
        needs
            .into_iter()
            .filter(|(name, columns)| !is_met(name, columns))
            .map(|(name, _)| name)
            .collect()
    }
}

impl<'a> Fields<'a> {
    pub fn of<const N: usize>(values: [(Column, &'a [u8]); N]) -> Self {
        let mut fields = Self::default();
        values.into_iter().for_each(|(column, value)| fields[column] = Some(value.into()));
        fields
    }

    pub fn get(&self, column: Column) -> Option<&[u8]> {
        self[column].as_deref().map(<[u8]>::trim_ascii)
    }
}
