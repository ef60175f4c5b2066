//! What may be stored, how long it is fresh, and when it may be used (RFC 9111, 3 and 4.2).

use std::time::{Duration, SystemTime};

use http::StatusCode;
use offramp_http::{Fields, Name};

use super::conditional::has_validator;
use super::directives::{Directives, delta_seconds};
use super::vary;
use offramp_config::Site;

/// Milliseconds since 1970.
pub type Millis = i64;

/// The longest that a response is guessed to be fresh from its `Last-Modified`.
const MAX_HEURISTIC: i64 = 86_400;

/// For how long the misses of an object are counted if it must be validated at every use.
const ALWAYS_STALE_COUNT_LIFE: u64 = 3600;

/// When a request was sent on, and when its response's head came back.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub asked: Millis,
    pub answered: Millis,
}

impl Timing {
    pub fn millis(time: SystemTime) -> Millis {
        time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as Millis)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Freshness {
    /// When the origin made or last validated the response.
    pub born: Millis,
    pub lifetime: u32,
    pub directives: Directives,
}

/// What a stored response is good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Serve,
    /// Serve it, and validate it meanwhile.
    ServeAndRefresh,
    /// Validate it first. This is the reason, as `Cache-Status` words it.
    Validate(&'static str),
}

/// RFC 9110, 15.1.
fn is_heuristic(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

/// Whether anything in a response to a GET keeps it from other clients.
pub fn may_store(
    status: StatusCode,
    fields: &Fields,
    directives: &Directives,
    authorized: bool,
) -> bool {
    let is_understood = status.canonical_reason().is_some();
    // These answer one request's conditions or pace, and say nothing of the object.
    let is_about_request =
        matches!(status.as_u16(), ..200 | 206 | 304 | 407 | 412 | 416 | 428 | 429 | 431 | 511);
    let is_personal = directives.private
        || fields.has(Name::SetCookie)
        || (authorized && !directives.allows_authorized());
    let is_forbidden =
        if directives.must_understand { !is_understood } else { directives.no_store };
    let is_endless =
        fields.get(Name::ContentType).is_some_and(|kind| kind.starts_with(b"text/event-stream"));
    !is_about_request && !is_personal && !is_forbidden && !is_endless && vary::is_selectable(fields)
}

impl Freshness {
    /// `None` if a stored copy could never be used.
    pub fn of(status: StatusCode, fields: &Fields, timing: Timing, site: &Site) -> Option<Self> {
        Self::with_lifetime(status, fields, timing, site, None)
    }

    /// The same. One that is `forced` stands in for whatever the response or the site says.
    pub fn with_lifetime(
        status: StatusCode,
        fields: &Fields,
        timing: Timing,
        site: &Site,
        forced: Option<Duration>,
    ) -> Option<Self> {
        let directives = Directives::of_response(fields);
        let now = timing.answered / 1000;
        let date = fields.date(Name::Date).unwrap_or(now);
        let expires = (fields.has(Name::Expires) && !directives.targeted)
            .then(|| fields.date(Name::Expires).map_or(0, |expires| expires - date));
        let lifetime = match directives.s_maxage.or(directives.max_age).map(i64::from).or(expires) {
            Some(explicit) => explicit,
            None if !is_heuristic(status) && !directives.public && forced.is_none() => return None,
            None => {
                let unchanged_for = fields.date(Name::LastModified).map(|modified| date - modified);
                let guess = unchanged_for.map_or(0, |seconds| MAX_HEURISTIC.min(seconds / 10));
                site.default_ttl.map_or(guess, |ttl| ttl.as_secs() as i64)
            }
        };
        let longest = site.max_ttl.map_or(1 << 31, |ttl| ttl.as_secs().min(1 << 31) as i64);
        let lifetime = match forced {
            Some(forced) => forced.as_secs().min(1 << 31) as u32,
            None if directives.no_cache => 0,
            None => lifetime.clamp(0, longest) as u32,
        };

        // RFC 9111, 4.2.3. An `Age` that is invalid is ignored, and of several the first counts (5.1).
        // Parameters do not make it invalid here: believing the number can only make a copy older.
        let stated_age = fields
            .list(Name::Age)
            .next()
            .and_then(|age| delta_seconds(age.split(|&byte| byte == b';').next()?))
            .unwrap_or(0);
        let in_transit = (timing.answered - timing.asked).max(0);
        let age = ((now - date) * 1000).max(i64::from(stated_age) * 1000 + in_transit);
        let freshness = Self { born: timing.answered - age, lifetime, directives };

        let grace = directives.stale_while_revalidate.max(directives.stale_if_error).unwrap_or(0);
        (has_validator(fields) || freshness.is_within(grace.into(), timing.answered))
            .then_some(freshness)
    }

    /// In whole seconds, as are all of these.
    pub fn age(&self, now: Millis) -> i64 {
        (now - self.born).max(0) / 1000
    }

    /// Zero or less once it is stale.
    pub fn left(&self, now: Millis) -> i64 {
        i64::from(self.lifetime) - self.age(now)
    }

    /// For how long the object's misses are counted.
    pub fn counts_for(&self, now: Millis) -> u64 {
        if self.lifetime == 0 { ALWAYS_STALE_COUNT_LIFE } else { self.left(now).max(0) as u64 }
    }

    pub fn expires(&self) -> Millis {
        self.born + i64::from(self.lifetime) * 1000
    }

    /// Whether it is fresh, or may be used stale and has been so for less than `grace`.
    fn is_within(&self, grace: i64, now: Millis) -> bool {
        self.left(now) + if self.directives.forbids_stale() { 0 } else { grace } > 0
    }

    pub fn reuse(&self, asked: &Directives, now: Millis) -> Reuse {
        let is_too_old = asked.no_cache
            || asked.max_age.is_some_and(|max| max == 0 || self.age(now) > max.into())
            || asked.min_fresh.is_some_and(|min| self.left(now) < min.into());
        let within = |grace: Option<u32>| self.is_within(grace.unwrap_or(0).into(), now);
        match is_too_old {
            true if within(None) => Reuse::Validate("request"),
            false if within(asked.max_stale) => Reuse::Serve,
            // A client that gives a `max-age` wants nothing stale (RFC 9111, 5.2.1.1).
            false if asked.max_age.is_none() && within(self.directives.stale_while_revalidate) => {
                Reuse::ServeAndRefresh
            }
            _ => Reuse::Validate("stale"),
        }
    }

    /// Whether it may stand in for an error (RFC 5861, 4). `default` applies if neither side has said.
    pub fn covers_error(&self, asked: &Directives, default: Duration, now: Millis) -> bool {
        let grace = self.directives.stale_if_error.max(asked.stale_if_error);
        let insists = asked.no_cache || asked.max_age.is_some() || asked.min_fresh.is_some();
        match grace {
            Some(grace) => self.is_within(grace.into(), now),
            None => !insists && self.is_within(default.as_secs() as i64, now),
        }
    }
}

#[cfg(test)]
mod tests {
    use offramp_http::fields;

    use super::*;

    /// Sun, 09 Sep 2001 01:46:40 GMT.
    const NOW: Millis = 1_000_000_000_000;

    fn freshness(status: u16, lines: &str, site: &Site) -> Option<Freshness> {
        let (status, all) = (StatusCode::from_u16(status).unwrap(), fields::from_lines(lines));
        Freshness::of(status, &all, Timing { asked: NOW, answered: NOW }, site)
            .filter(|freshness| may_store(status, &all, &freshness.directives, false))
    }

    fn site() -> Site {
        Site::of("http://origin".parse().unwrap())
    }

    #[test]
    fn time_left_follows_the_response() {
        let cases = [
            (200, "cache-control: Max-Age=\"60\", max-age=5", Some(60)),
            (200, "cache-control: max-age=60, s-maxage=5", Some(5)),
            (200, "cache-control: max-age=60\nage: 15, 100", Some(45)),
            (200, "cache-control: max-age=60\nage: soon", Some(60)),
            (200, "cache-control: max-age=60\nage: 15;a=b", Some(45)),
            (200, "cache-control: max-age=60\ndate: Sun, 09 Sep 2001 01:46:30 GMT", Some(50)),
            (200, "cache-control: max-age=99999999999999999999999", Some(1 << 31)),
            (200, "expires: Sun, 09 Sep 2001 01:47:40 GMT", Some(60)),
            (200, "expires: 0\netag: \"a\"", Some(0)),
            (200, "last-modified: Sun, 09 Sep 2001 01:30:00 GMT", Some(100)),
            (200, "last-modified: Sun, 09 Sep 1990 01:30:00 GMT", Some(86_400)),
            (403, "last-modified: Sun, 09 Sep 2001 01:30:00 GMT", None),
            (200, "cache-control: no-store\ncdn-cache-control: max-age=60", Some(60)),
            (200, "cache-control: max-age=60\ncdn-cache-control: no-store", None),
            (200, "cache-control: max-age=60\ncdn-cache-control: max-age=5, &", Some(60)),
            (200, "cache-control: private\ncdn-cache-control: max-age=60", None),
            (200, "cache-control: max-age=60, private=\"x\"", None),
            (200, "cache-control: max-age=60, x=\", private", None),
            (200, "cache-control: max-age=60, public\nset-cookie: a=b", None),
            (200, "cache-control: max-age=60, no-store, must-understand", Some(60)),
            (599, "cache-control: max-age=60, must-understand", None),
            (200, "cache-control: max-age=60\nvary: x-forwarded-for", None),
            (200, "", None),
        ];
        for (status, lines, expected) in cases {
            assert_eq!(
                freshness(status, lines, &site()).map(|freshness| freshness.left(NOW)),
                expected,
                "{lines:?}"
            );
        }
    }

    #[test]
    fn site_fills_in_and_caps_but_lifts_no_prohibition() {
        let mut site = site();
        site.default_ttl = Some(Duration::from_secs(30));
        site.max_ttl = Some(Duration::from_secs(40));
        let left = |lines: &str| freshness(200, lines, &site).map(|freshness| freshness.left(NOW));
        assert_eq!(
            [left(""), left("cache-control: max-age=5"), left("cache-control: max-age=500")],
            [Some(30), Some(5), Some(40)]
        );
        assert_eq!([left("cache-control: private"), left("set-cookie: a=b")], [None, None]);
    }

    #[test]
    fn reuse_follows_both_sides() {
        use Reuse::{Serve, ServeAndRefresh, Validate};
        let cases = [
            ("max-age=60", "", 59, Serve),
            ("max-age=60", "", 60, Validate("stale")),
            ("max-age=60", "no-cache", 0, Validate("request")),
            ("max-age=60", "max-age=0", 0, Validate("request")),
            ("max-age=60", "max-age=10", 11, Validate("request")),
            ("max-age=60", "min-fresh=20", 41, Validate("request")),
            ("max-age=60", "max-stale=20", 79, Serve),
            ("max-age=60", "max-stale", 9999, Serve),
            ("max-age=60, must-revalidate", "max-stale", 60, Validate("stale")),
            ("s-maxage=60", "max-stale", 60, Validate("stale")),
            ("max-age=60, stale-while-revalidate=10", "", 69, ServeAndRefresh),
            ("max-age=60, stale-while-revalidate=10", "", 70, Validate("stale")),
        ];
        for (stored, asked, age, expected) in cases {
            let freshness = freshness(200, &format!("cache-control: {stored}"), &site()).unwrap();
            let directives =
                Directives::of_request(&fields::from_lines(&format!("cache-control: {asked}")));
            assert_eq!(
                freshness.reuse(&directives, NOW + age * 1000),
                expected,
                "{stored:?} {asked:?} {age}"
            );
        }
    }
}
