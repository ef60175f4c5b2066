//! What a line can tell, and the names that tables and JSON give to each part.

use std::collections::HashMap;
use std::str::FromStr;
use std::sync::LazyLock;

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
    /// The response's `Content-Range`, or else the request's `Range`.
    Range,
    RangeStart,
    /// The last byte, and not the one after it.
    RangeEnd,
    /// What the response was to have, which is more than `Bytes` if the client left.
    ContentLength,
    /// Another log's line, which a collector has wrapped.
    Message,
}

pub const COLUMNS: usize = 17;

/// Best first, in lower case and without punctuation. The first is the column's own name.
const NAMES: [(Column, &str); COLUMNS] = [
    (
        Column::Time,
        "time timestamp datetime ts timeiso8601 timelocal msec epoch unixtime starttime starttimeutc startutc \
         edgestarttimestamp edgeendtimestamp reqtimesec timestampms",
    ),
    (Column::Date, "date day"),
    (
        Column::Client,
        "client clientip remoteaddr remoteip ip ipaddress cip clienthost clientaddr clientaddress remotehost remote \
         sourceip srcip src addr address requestclientip requestremoteip requestremoteaddr httprequestremoteip cliip \
         xforwardedfor httpxforwardedfor downstreamremoteaddress",
    ),
    (Column::Entry, "entry border entrynode pop edge"),
    (
        Column::Url,
        "url requesturi uri path csuristem csuri requesturl requestpath urloriginal clientrequesturi clientrequestpath \
         httprequestrequesturl reqpath xenvoyoriginpath resource object",
    ),
    (
        Column::Bytes,
        "bytes bodybytessent size bytessent scbytes responsebodysize responsebytes responsesize contentlength length \
         sizebytes httpresponsebodybytes edgeresponsebodybytes edgeresponsebytes downstreamcontentsize \
         httprequestresponsesize sentbytes totalbytes",
    ),
    (
        Column::Method,
        "method requestmethod csmethod httpmethod verb httprequestmethod clientrequestmethod httprequestrequestmethod \
         reqmethod requestverb",
    ),
    (
        Column::Status,
        "status statuscode response scstatus responsecode responsestatus httpstatus code httpresponsestatuscode \
         edgeresponsestatus downstreamstatus httprequeststatus elbstatuscode",
    ),
    (
        Column::Host,
        "host vhost httphost servername xhostheader cshost requesthost authority reqhost clientrequesthost hostname domain",
    ),
    (Column::Query, "query csuriquery querystring args querystr"),
    (Column::Request, "request requestline"),
    (Column::Decision, "decision"),
    (
        Column::Range,
        "range contentrange senthttpcontentrange respheaderscontentrange downstreamcontentrange responseheaderscontentrange \
         responsecontentrange sccontentrange httprange requestheadersrange requestrange csrange",
    ),
    (Column::RangeStart, "rangestart scrangestart"),
    (Column::RangeEnd, "rangeend scrangeend"),
    (
        Column::ContentLength,
        "contentlen sccontentlen senthttpcontentlength respheaderscontentlength downstreamcontentlength",
    ),
    (Column::Message, "message log textpayload msg"),
];

/// Keys under which a collector puts a whole record.
const WRAPPERS: [&str; 2] = ["jsonPayload.", "_source."];
/// Above the rank of any name that the user has given.
const FIRST_RANK: usize = 1 << 16;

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
            let (column, _) = own_names().find(|(_, known)| *known == plain(own))?;
            Some(Self { column, name: name.into() })
        });
        mapping.ok_or_else(|| {
            let names = Vec::from_iter(own_names().map(|(_, name)| name)).join(", ");
            format!("expected COLUMN=NAME, where COLUMN is one of: {names}")
        })
    }
}

impl Mapping {
    pub(super) fn is_for(&self, name: &str) -> bool {
        plain(&self.name) == plain(name)
    }
}

/// Fails if several names are given for a column whose values make no sense when joined.
pub fn ensure_joinable(mappings: &[Mapping]) -> Result<(), String> {
    for (index, first) in mappings.iter().enumerate() {
        let is_second =
            |other: &&Mapping| other.column == first.column && !other.is_for(&first.name);
        if let Some(second) = mappings[index..].iter().find(is_second)
            && !matches!(
                first.column,
                Column::Url | Column::Query | Column::Request | Column::Time | Column::Client
            )
        {
            return Err(format!(
                "{:?} and {:?} are given for one column\nhelp:  only url, query, request, time and client can be joined",
                first.name, second.name
            ));
        }
    }
    Ok(())
}

/// What a name stands for.
#[derive(Clone, Copy)]
pub struct Role {
    pub column: Column,
    /// How good a name it is for that. Lower is better.
    pub rank: usize,
    /// The user has given several names for the column, and their values are joined.
    pub is_piece: bool,
    /// The oldest logs call the client `host`.
    pub may_be_client: bool,
}

impl Role {
    /// Whether a record that ends before this field, of a table with `all`, is too short.
    pub fn is_needed(&self, all: &[Option<Role>]) -> bool {
        let is_better = |other: &Role| other.column == self.column && other.rank < self.rank;
        // Those from `Range` on only add to a request.
        (self.column as u8) < Column::Range as u8
            && (self.is_piece || !all.iter().flatten().any(is_better))
    }
}

pub fn identify(name: &str, mappings: &[Mapping]) -> Option<Role> {
    static KNOWN: LazyLock<HashMap<&str, (Column, usize)>> = LazyLock::new(|| {
        let ranked = |&(column, names): &(Column, &'static str)| {
            names.split(' ').zip(FIRST_RANK..).map(move |(name, rank)| (name, (column, rank)))
        };
        NAMES.iter().flat_map(ranked).collect()
    });
    if let Some(rank) = mappings.iter().position(|mapping| mapping.is_for(name)) {
        let column = mappings[rank].column;
        let is_piece = mappings.iter().any(|other| other.column == column && !other.is_for(name));
        return Some(Role { column, rank, is_piece, may_be_client: false });
    }
    let unwrapped = WRAPPERS.iter().find_map(|wrapper| name.strip_prefix(wrapper));
    let name = plain(unwrapped.unwrap_or(name));
    let (column, rank) = *KNOWN.get(&*name)?;
    let may_be_client = name == "host" || name == "hostname";
    Some(Role { column, rank, is_piece: false, may_be_client })
}
