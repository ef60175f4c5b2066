//! What may be stored, how long it is fresh, and when it may be used (RFC 9111, 3 and 4.2).

use std::time::Duration;

use http::StatusCode;
use offramp_config::CompiledSite;
use offramp_http::{Fields, Name};

use super::conditional::has_validator;
use super::directives::{Directives, delta_seconds};
use super::{Basis, Lifetime, vary};

/// Milliseconds since 1970.
pub type Millis = i64;

/// For how long the misses of an object are counted if it must be validated at every use.
const ALWAYS_STALE_COUNT_LIFE: u64 = 3600;

/// When a request was sent on, and when its response's head came back.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub asked: Millis,
    pub answered: Millis,
    /// What the wall clock read at `answered`.
    pub wall: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Freshness {
    /// When the origin made or last validated the response.
    pub born: Millis,
    /// When this node last asked for it.
    pub asked: Millis,
    pub lifetime: Lifetime,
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

/// An `Age` that is invalid is ignored, and of several the first counts (RFC 9111, 5.1). Parameters do
/// not make it invalid here: believing the number can only make a copy older.
fn stated_age(fields: &Fields) -> u32 {
    let first = fields.list(Name::Age).next();
    first.and_then(|age| delta_seconds(age.split(|&byte| byte == b';').next()?)).unwrap_or(0)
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
    pub fn of(
        status: StatusCode,
        fields: &Fields,
        timing: Timing,
        site: &CompiledSite,
        has_credentials: impl FnOnce() -> bool,
    ) -> Option<Self> {
        let directives = Directives::of_response(fields);
        let wall = timing.wall / 1000;
        let date = fields.date(Name::Date).unwrap_or(wall);
        let lifetime = Lifetime::of(status, (fields, &directives), date, site, has_credentials)?;

        // RFC 9111, 4.2.3.
        let in_transit = (timing.answered - timing.asked).max(0);
        let age = ((wall - date) * 1000).max(i64::from(stated_age(fields)) * 1000 + in_transit);
        let freshness =
            Self { born: timing.answered - age, asked: timing.asked, lifetime, directives };

        let grace = directives.stale_while_revalidate.max(directives.stale_if_error).unwrap_or(0);
        let is_of_use = if freshness.is_personal() {
            // An `ETag` beside a date is mostly made of that date and the length, as nginx's is.
            status == StatusCode::OK && fields.has(Name::Etag) && !fields.has(Name::LastModified)
        } else {
            has_validator(fields)
                || freshness.is_for_all(fields)
                || freshness.is_within(grace.into(), timing.answered)
        };
        is_of_use.then_some(freshness)
    }

    /// As the site's present rules have it. `None` if the response must go.
    #[inline]
    pub fn under(self, site: &CompiledSite) -> Option<Self> {
        Some(Self { lifetime: self.lifetime.under(site, &self.directives)?, ..self })
    }

    /// Such a response is another user's only if the origin confirms its `ETag` for that user. Two users'
    /// pages can well have the same `Last-Modified`.
    pub fn is_personal(&self) -> bool {
        self.lifetime.basis == Basis::Personal
    }

    /// Whether it was fresh when its sender let go of it. The wait for it may have taken longer than
    /// its lifetime, as a long poll's does. It is still the answer for all who have waited with it.
    pub fn is_for_all(&self, fields: &Fields) -> bool {
        self.lifetime.seconds > stated_age(fields)
    }

    /// The same on a clock that is this far ahead.
    pub fn shifted(self, by: Millis) -> Self {
        Self { born: self.born + by, asked: self.asked + by, ..self }
    }

    /// In whole seconds, as are all of these.
    pub fn age(&self, now: Millis) -> i64 {
        (now - self.born).max(0) / 1000
    }

    /// Zero or less once it is stale.
    pub fn left(&self, now: Millis) -> i64 {
        i64::from(self.lifetime.seconds) - self.age(now)
    }

    /// For how long the object's misses are counted.
    pub fn counts_for(&self, now: Millis) -> u64 {
        match self.lifetime.seconds {
            0 => ALWAYS_STALE_COUNT_LIFE,
            _ => self.left(now).max(0) as u64,
        }
    }

    pub fn expires(&self) -> Millis {
        self.born + i64::from(self.lifetime.seconds) * 1000
    }

    /// Whether it is fresh, or may be used stale and has been so for less than `grace`.
    fn is_within(&self, grace: i64, now: Millis) -> bool {
        let forbids_stale = self.directives.forbids_stale()
            || matches!(self.lifetime.basis, Basis::Personal | Basis::Brief);
        self.left(now) + if forbids_stale { 0 } else { grace } > 0
    }

    /// A client or a site can stretch only a lifetime that there is. A response that was never fresh may
    /// have been made for one user.
    fn stretched(&self, grace: Option<u32>) -> Option<u32> {
        grace.filter(|_| self.lifetime.seconds > 0)
    }

    pub fn reuse(&self, asked: &Directives, now: Millis) -> Reuse {
        let is_too_old = asked.no_cache
            || asked.max_age.is_some_and(|max| max == 0 || self.age(now) > max.into())
            || asked.min_fresh.is_some_and(|min| self.left(now) < min.into());
        let within = |grace: Option<u32>| self.is_within(grace.unwrap_or(0).into(), now);
        match is_too_old {
            true if within(None) => Reuse::Validate("request"),
            false if within(self.stretched(asked.max_stale)) => Reuse::Serve,
            // A client that gives a `max-age` wants nothing stale (RFC 9111, 5.2.1.1).
            false if asked.max_age.is_none() && within(self.directives.stale_while_revalidate) => {
                Reuse::ServeAndRefresh
            }
            _ => Reuse::Validate("stale"),
        }
    }

    /// Whether it may stand in for an error (RFC 5861, 4). `default` applies if neither side has said.
    pub fn covers_error(&self, asked: &Directives, default: Duration, now: Millis) -> bool {
        let insists = asked.no_cache || asked.max_age.is_some() || asked.min_fresh.is_some();
        let default = u32::try_from(default.as_secs()).unwrap_or(u32::MAX);
        let stated = self.directives.stale_if_error.max(self.stretched(asked.stale_if_error));
        let grace = stated.or(self.stretched((!insists).then_some(default)));
        grace.is_some_and(|grace| self.is_within(grace.into(), now))
    }
}

#[cfg(test)]
mod tests {
    use offramp_config::Site;
    use offramp_http::fields;

    use super::*;

    /// Sun, 09 Sep 2001 01:46:40 GMT.
    const NOW: Millis = 1_000_000_000_000;

    fn answer_to(
        has_credentials: bool,
        status: u16,
        lines: &str,
        site: &Site,
    ) -> Option<Freshness> {
        let (status, all) = (StatusCode::from_u16(status).unwrap(), fields::from_lines(lines));
        let timing = Timing { asked: NOW, answered: NOW, wall: NOW };
        Freshness::of(status, &all, timing, &CompiledSite::new(site.clone().into()), || {
            has_credentials
        })
        .filter(|freshness| may_store(status, &all, &freshness.directives, false))
    }

    fn freshness(status: u16, lines: &str, site: &Site) -> Option<Freshness> {
        answer_to(false, status, lines, site)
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
    fn answer_to_credentials_has_a_lifetime_only_on_somebodys_word() {
        const OLD: &str = "last-modified: Sun, 09 Sep 2001 01:30:00 GMT";
        let mut site = site();
        let left = |status: u16, lines: &str, site: &Site| {
            let lines = format!("{OLD}\n{lines}");
            answer_to(true, status, &lines, site).map(|freshness| freshness.left(NOW))
        };
        assert_eq!(left(200, "", &site), None);
        assert_eq!(left(200, "cache-control: no-cache", &site), None);
        assert_eq!(left(200, "etag: \"a\"", &site), None);
        assert_eq!(left(200, "cache-control: public, max-age=0", &site), None);
        assert!(answer_to(true, 200, "etag: \"a\"", &site).unwrap().is_personal());
        assert_eq!(left(200, "cache-control: public", &site), Some(100));
        assert_eq!(left(200, "cache-control: max-age=7", &site), Some(7));
        site.default_ttl = Some(Duration::from_secs(30));
        assert_eq!([left(200, "", &site), left(404, "", &site)], [Some(30), None]);
    }

    #[test]
    fn error_is_fresh_for_seconds_unless_it_says_otherwise() {
        let mut site = site();
        let left = |status: u16, lines: &str, site: &Site| {
            freshness(status, lines, site).map(|freshness| freshness.left(NOW))
        };
        assert_eq!(left(404, "last-modified: Sun, 09 Sep 1990 01:30:00 GMT", &site), Some(5));
        site.default_ttl = Some(Duration::from_secs(3600));
        assert_eq!(
            [404, 410, 501, 301].map(|status| left(status, "", &site).unwrap()),
            [5, 5, 5, 3600]
        );
        assert_eq!(left(503, "cache-control: public", &site), Some(5));
        assert_eq!(left(404, "cache-control: max-age=60", &site), Some(60));
    }

    #[test]
    fn what_was_never_fresh_stands_in_for_nothing() {
        let asked = "cache-control: max-stale, stale-if-error=60";
        let asked = Directives::of_request(&fields::from_lines(asked));
        for has_credentials in [false, true] {
            let freshness = answer_to(has_credentials, 200, "etag: W/\"a\"", &site()).unwrap();
            assert_eq!(freshness.reuse(&asked, NOW), Reuse::Validate("stale"));
            for asked in [asked, Directives::default()] {
                assert!(!freshness.covers_error(&asked, Duration::from_secs(3600), NOW));
            }
        }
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
