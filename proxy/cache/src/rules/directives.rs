//! `Cache-Control` (RFC 9111, 5.2; RFC 5861) and `CDN-Cache-Control` (RFC 9213).

use offramp_http::{Fields, Name, fields};
use sfv::{BareItem, Dictionary, ListEntry, Parser};
use smallvec::SmallVec;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub max_stale: Option<u32>,
    pub min_fresh: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    /// They are from `CDN-Cache-Control`, which also overrules `Expires`.
    pub targeted: bool,
}

/// A count of seconds. One too large to hold is as good as for ever (RFC 9111, 1.2.2).
pub fn delta_seconds(text: &[u8]) -> Option<u32> {
    const FOR_EVER: u64 = 1 << 31;
    let is_number = !text.is_empty() && text.iter().all(u8::is_ascii_digit);
    is_number.then(|| fields::decimal(text).unwrap_or(FOR_EVER).min(FOR_EVER) as u32)
}

impl Directives {
    pub fn of_request(fields: &Fields) -> Self {
        let mut directives = Self::parse(fields);
        directives.no_cache |=
            !fields.has(Name::CacheControl) && fields.has_token(Name::Pragma, "no-cache");
        directives
    }

    pub fn of_response(fields: &Fields) -> Self {
        let general = Self::parse(fields);
        // RFC 9213 would let the targeted field lift `private` too. No field does that here.
        Self::parse_targeted(fields).map_or(general, |targeted| Self {
            private: targeted.private || general.private,
            ..targeted
        })
    }

    /// Whether a response to a request with `Authorization` may be shared (RFC 9111, 3.5).
    pub fn allows_authorized(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// Whether they leave the site no lifetime to fill in.
    pub fn has_lifetime(&self) -> bool {
        self.no_cache || self.max_age.is_some() || self.s_maxage.is_some()
    }

    /// RFC 9111, 4.2.4.
    pub fn forbids_stale(&self) -> bool {
        self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some()
    }

    fn parse(fields: &Fields) -> Self {
        let mut directives = Self::default();
        if !fields.has(Name::CacheControl) {
            return directives;
        }
        for member in fields.list(Name::CacheControl) {
            let mut parts = member.splitn(2, |&byte| byte == b'=');
            let mut name =
                SmallVec::<[u8; 32]>::from_slice(parts.next().unwrap_or_default().trim_ascii());
            name.make_ascii_lowercase();
            let argument = parts.next().map(|text| {
                text.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\"")).unwrap_or(text)
            });
            // A time that cannot be read counts as none left (RFC 9111, 4.2.1).
            directives.set(&name, argument.map(|text| delta_seconds(text).unwrap_or(0)));
        }
        // After an unclosed quote the list cannot be split, but a prohibition in it still counts.
        for line in fields.all(Name::CacheControl) {
            directives.no_store |= line.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
        }
        directives
    }

    /// `None` if the field is absent, empty or invalid (RFC 9213, 2.2).
    fn parse_targeted(fields: &Fields) -> Option<Self> {
        fields.get(Name::CdnCacheControl)?;
        let lines: Vec<&[u8]> = fields.all(Name::CdnCacheControl).collect();
        let members: Dictionary = Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, value) in &members {
            let seconds = match value {
                ListEntry::Item(item) if item.bare_item == BareItem::Boolean(false) => continue,
                ListEntry::Item(item) => item.bare_item.as_integer().map(i64::from),
                ListEntry::InnerList(_) => None,
            };
            let seconds = seconds.map(|seconds| seconds.clamp(0, 1 << 31) as u32);
            directives.set(name.as_str().as_bytes(), seconds);
        }
        (!members.is_empty()).then_some(directives)
    }

    /// `private` and `no-cache` count whole even if they name fields. The first of two times wins.
    fn set(&mut self, name: &[u8], seconds: Option<u32>) {
        let first =
            |time: &mut Option<u32>, bare: u32| *time = time.or(Some(seconds.unwrap_or(bare)));
        match name {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache = true,
            b"private" => self.private = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            b"max-age" => first(&mut self.max_age, 0),
            b"s-maxage" => first(&mut self.s_maxage, 0),
            b"max-stale" => first(&mut self.max_stale, u32::MAX),
            b"min-fresh" => first(&mut self.min_fresh, 0),
            b"stale-while-revalidate" => first(&mut self.stale_while_revalidate, 0),
            b"stale-if-error" => first(&mut self.stale_if_error, 0),
            _ => {}
        }
    }
}
