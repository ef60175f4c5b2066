//! The static table, and a connection's dynamic one (RFC 7541, 2.3 and 4).

use std::collections::VecDeque;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::{Decoded, Kind};

/// The default, which this server never changes.
pub const MAX_SIZE: usize = 4096;
/// What each entry counts beyond its bytes.
pub const OVERHEAD: usize = 32;

/// RFC 7541, appendix A. A value follows its name after `=`.
const STATIC_ENTRIES: &str = "\
:authority|:method=GET|:method=POST|:path=/|:path=/index.html|:scheme=http|:scheme=https|\
:status=200|:status=204|:status=206|:status=304|:status=400|:status=404|:status=500|\
accept-charset|accept-encoding=gzip, deflate|accept-language|accept-ranges|accept|\
access-control-allow-origin|age|allow|authorization|cache-control|content-disposition|\
content-encoding|content-language|content-length|content-location|content-range|content-type|\
cookie|date|etag|expect|expires|from|host|if-match|if-modified-since|if-none-match|if-range|\
if-unmodified-since|last-modified|link|location|max-forwards|proxy-authenticate|\
proxy-authorization|range|referer|refresh|retry-after|server|set-cookie|\
strict-transport-security|transfer-encoding|user-agent|vary|via|www-authenticate";

static STATIC: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    let entry = |text: &str| {
        let (name, value) = text.split_once('=').unwrap_or((text, ""));
        Entry::from((name.into(), value.into()))
    };
    STATIC_ENTRIES.split('|').map(entry).collect()
});

/// A name and a value. That is all that is exported of an entry.
type Pair = (Vec<u8>, Vec<u8>);

/// What is found out about a field is kept with it, so a browser's usual ones are checked once.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Pair", into = "Pair")]
pub struct Entry {
    bytes: Box<[u8]>,
    name_len: u32,
    kind: Kind,
    has_fit_value: bool,
}

impl Entry {
    pub fn of(field: Decoded<'_>) -> Self {
        Self {
            bytes: [field.name, field.value].concat().into(),
            name_len: field.name.len() as u32,
            kind: field.kind,
            has_fit_value: field.has_fit_value,
        }
    }

    #[inline]
    pub fn field(&self) -> Decoded<'_> {
        let (name, value) = self.bytes.split_at(self.name_len as usize);
        Decoded { name, value, kind: self.kind, has_fit_value: self.has_fit_value }
    }

    fn size(&self) -> usize {
        self.bytes.len() + OVERHEAD
    }
}

impl From<Pair> for Entry {
    fn from((name, value): Pair) -> Self {
        Self::of(Decoded::new(&name, Kind::of(&name), &value))
    }
}

impl From<Entry> for Pair {
    fn from(entry: Entry) -> Self {
        (entry.field().name.into(), entry.field().value.into())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Table {
    /// Newest first.
    entries: VecDeque<Entry>,
    size: usize,
    limit: usize,
}

impl Default for Table {
    fn default() -> Self {
        Self { entries: VecDeque::new(), size: 0, limit: MAX_SIZE }
    }
}

impl Table {
    #[inline]
    pub fn get(&self, index: usize) -> Option<Decoded<'_>> {
        let (fixed, index) = (&*STATIC, index.checked_sub(1)?);
        fixed.get(index).or_else(|| self.entries.get(index - fixed.len())).map(Entry::field)
    }

    /// One that is too large for the table empties it.
    pub fn insert(&mut self, entry: Entry) {
        self.evict_to(self.limit.saturating_sub(entry.size()));
        if entry.size() <= self.limit {
            self.size += entry.size();
            self.entries.push_front(entry);
        }
    }

    pub fn resize(&mut self, limit: usize) {
        self.limit = limit;
        self.evict_to(limit);
    }

    pub fn is_sound(&self) -> bool {
        self.size == self.entries.iter().map(Entry::size).sum::<usize>()
            && (self.size..=MAX_SIZE).contains(&self.limit)
    }

    fn evict_to(&mut self, size: usize) {
        while self.size > size
            && let Some(oldest) = self.entries.pop_back()
        {
            self.size = self.size.saturating_sub(oldest.size());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_names_have_their_own_static_index() {
        let table = Table::default();
        assert!(table.get(61).is_some() && table.get(62).is_none());
        for name in crate::name::KNOWN {
            let is_it = |index: &usize| table.get(*index).unwrap().kind == Kind::Regular(*name);
            assert_eq!((1..=61).find(is_it).unwrap_or(0), name.static_index(), "{name:?}");
        }
    }
}
