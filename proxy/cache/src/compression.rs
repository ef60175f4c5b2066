//! Makes an origin that sends text plain look like one that compresses it. The cache above then stores
//! each coding as a variant, with its own length and tag, and answers conditions and ranges from that.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::Duration;

use http::StatusCode;
use offramp_config::route::Coding;
use offramp_http::{Fields, Name, Names, Request, fields};
use offramp_transport::{Body, OriginError, Response};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use crate::rules::{Codings, range};
use crate::{Query, now, timing_since};

/// A shorter body gains nothing, and a longer one keeps its first client waiting too long.
const LENGTHS: RangeInclusive<u64> = 256..=8 << 20;
/// How long a body of no stated length gets to end. One that takes longer is a stream.
const STREAM_AFTER: Duration = Duration::from_secs(2);
/// A body up to this length is read without a share of [`ROOM`].
const SMALL: u64 = 256 << 10;
/// How long a longer one waits for its share. Then it goes on plain.
const ROOM_WITHIN: Duration = Duration::from_secs(4);
/// These describe the plain bytes.
const OF_PLAIN: [&str; 6] =
    ["accept-ranges", "content-digest", "content-md5", "content-range", "digest", "repr-digest"];

/// In bytes, for the plain bodies that are held at once.
static ROOM: Semaphore = Semaphore::const_new(64 << 20);
/// So that a burst of misses leaves the workers a share of the cores.
static TURNS: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)))
});

/// What stands for the origin.
pub trait Plain: Sync {
    fn ask(&self, request: &Request) -> impl Future<Output = Result<Response, OriginError>> + Send;
}

impl Query {
    /// `request` is this query's, as the cache sends it on.
    pub async fn ask_compressed(
        &self,
        request: &Request,
        origin: &impl Plain,
    ) -> Result<Response, OriginError> {
        let taken = Codings::of(&request.fields);
        let mut offered = self.site.treatment.compress.iter().copied();
        let coding = offered.find(|coding| taken.is_some_and(|taken| taken.has(coding.name())));
        let tags = request.fields.list(Name::IfNoneMatch);
        let own_tags = Vec::from_iter(tags.filter_map(|tag| Some((tag, coding?.plain_tag(tag)?))));
        let mut response =
            origin.ask(&request.changed(|it| ask_about(&mut it.fields, &own_tags))).await?;
        if response.status() == StatusCode::NOT_MODIFIED {
            response.head.change_fields(|fields| confirm(fields, &own_tags));
        }
        if !self.may_compress(request, &response) {
            return Ok(response);
        }
        response.head.change_fields(add_vary);
        let Some(coding) = coding.filter(|_| !request.is_head()) else { return Ok(response) };
        // A range of the plain bytes is of no use.
        if range::delivered(&response.head.fields()).is_some_and(|(part, len)| part != (0..len)) {
            const OF_RANGE: Names = Names::of(&[Name::Range, Name::IfRange]);
            response = origin.ask(&request.changed(|it| it.fields.remove_any(OF_RANGE))).await?;
            if response.status() != StatusCode::OK || !self.may_compress(request, &response) {
                return Ok(response);
            }
            response.head.change_fields(add_vary);
        }
        Ok(compress(response, coding, self.site.read_timeout).await)
    }

    /// Only what is for everyone, and stored: a secret beside a client's text shows in the length.
    fn may_compress(&self, request: &Request, response: &Response) -> bool {
        let fields = response.head.fields();
        let whole_len = range::delivered(&fields).map(|(_, len)| len);
        let len = whole_len.or_else(|| fields::decimal(fields.get(Name::ContentLength)?));
        let is_known_part = response.status() == StatusCode::PARTIAL_CONTENT && whole_len.is_some();
        (response.status() == StatusCode::OK || is_known_part)
            && fields.get(Name::ContentType).is_some_and(is_text)
            && !fields.has(Name::ContentEncoding)
            && !fields.has_token(Name::CacheControl, "no-transform")
            && len.is_none_or(|len| LENGTHS.contains(&len))
            // The cache may be asking without the client's credentials.
            && Self { request: request.clone().into(), ..self.clone() }
                .storable(StatusCode::OK, &fields, timing_since(now()))
                .is_some_and(|freshness| !freshness.is_personal())
    }
}

fn is_text(content_type: &[u8]) -> bool {
    const SYNTAXES: [&str; 4] = ["json", "xml", "javascript", "mpegurl"];
    const SUBTYPES: [&str; 6] = ["/wasm", "/yaml", "/ttf", "/otf", "/x-icon", ".icon"];
    let kind = String::from_utf8_lossy(content_type).to_ascii_lowercase();
    let kind = kind.split(';').next().unwrap_or_default().trim();
    kind.starts_with("text/") || SYNTAXES.iter().chain(&SUBTYPES).any(|end| kind.ends_with(end))
}

pub(crate) fn add_vary(fields: &mut Fields) {
    if !fields.has_token(Name::Vary, "accept-encoding") {
        fields.append(Name::Vary, b"Accept-Encoding");
    }
}

fn ask_about(request: &mut Fields, own_tags: &[(&[u8], Vec<u8>)]) {
    if own_tags.is_empty() {
        return;
    }
    request.remove(Name::IfNoneMatch);
    let mut plain = Vec::from_iter(own_tags.iter().map(|(_, plain)| &plain[..]));
    plain.retain(|plain| *plain != b"\"\"");
    if !plain.is_empty() {
        request.append(Name::IfNoneMatch, &plain.join(&b','));
    }
}

fn confirm(not_modified: &mut Fields, own_tags: &[(&[u8], Vec<u8>)]) {
    let confirmed = own_tags.iter().find(|(_, plain)| not_modified.get(Name::Etag) == Some(plain));
    if let Some((own, _)) = confirmed.or(own_tags.first()) {
        not_modified.set(Name::Etag, own);
        add_vary(not_modified);
    }
}

/// A body that is cut, streams or is too long goes on as it is.
async fn compress(mut response: Response, coding: Coding, patience: Duration) -> Response {
    let (len, mut room) = (response.body.length(), None);
    let deadline = || Instant::now() + if len.is_some() { patience } else { STREAM_AFTER };
    let in_hand;
    (response.body, in_hand) = response.body.read_ahead(SMALL, deadline()).await;
    if in_hand >= SMALL {
        let share = len.unwrap_or(u64::MAX).min(*LENGTHS.end()) as u32;
        let Ok(share) = timeout(ROOM_WITHIN, ROOM.acquire_many(share)).await else {
            return response;
        };
        room = share.ok();
        (response.body, _) = response.body.read_ahead(LENGTHS.end() + 1, deadline()).await;
    }
    let Body::Full(plain) = &response.body else { return response };
    let (plain, turn) = (plain.clone(), TURNS.acquire().await);
    // The thread works on if the client leaves, so it is the one to hold these.
    let work = move || {
        let _held = (room, turn);
        encode(&plain, coding)
    };
    let Ok(Ok(body)) = tokio::task::spawn_blocking(work).await else {
        return response;
    };
    response.head.status = StatusCode::OK;
    response.head.change_fields(|fields| {
        fields.remove_spelled(|name| fields::is_among(name, &OF_PLAIN));
        fields.set(Name::Etag, &coding.own_tag(fields.get(Name::Etag), crc32fast::hash(&body)));
        fields.set(Name::ContentEncoding, coding.name().as_bytes());
        fields.set_number(Name::ContentLength, body.len() as u64);
    });
    Response { body: Body::Full(body.into()), ..response }
}

/// Each at a level where more effort gains little.
fn encode(plain: &[u8], coding: Coding) -> io::Result<Vec<u8>> {
    match coding {
        Coding::Br => {
            let mut encoder = brotli::CompressorWriter::new(Vec::new(), 64 << 10, 5, 22);
            encoder.write_all(plain)?;
            Ok(encoder.into_inner())
        }
        Coding::Zstd => zstd::bulk::compress(plain, 6),
        Coding::Gzip => {
            let mut encoder =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(6));
            encoder.write_all(plain)?;
            encoder.finish()
        }
    }
}
