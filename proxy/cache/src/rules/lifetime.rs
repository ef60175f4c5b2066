//! How long a response is fresh, and on whose word (RFC 9111, 4.2.1 and 4.2.2).

use std::time::Duration;

use http::StatusCode;
use offramp_config::CompiledSite;
use offramp_config::route::is_lasting;
use offramp_http::{Fields, Name};
use serde::{Deserialize, Serialize};

use super::Directives;

/// The longest that a response is guessed to be fresh from its `Last-Modified`.
const MAX_GUESS: i64 = 86_400;
/// The longest that an error is fresh, unless it says otherwise itself.
const MAX_BRIEF: i64 = 5;
const FOR_EVER: i64 = 1 << 31;

/// Where a lifetime comes from. The order of variants is part of the disk's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basis {
    /// The response states it.
    Stated,
    /// From `Last-Modified`.
    Guessed,
    /// The few seconds that an error gets.
    Brief,
    DefaultTtl,
    RouteTtl,
    /// The request had credentials, and nobody has said that the response is shared. It has no lifetime.
    Personal,
    /// An earlier release has stored it, and has not recorded whether it is personal.
    Unrecorded,
    /// An earlier release has stored it, and its bytes may be wrong.
    Unusable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime {
    pub seconds: u32,
    pub basis: Basis,
}

/// RFC 9110, 15.1.
fn is_heuristic(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

fn seconds(time: Duration) -> i64 {
    time.as_secs().min(FOR_EVER as u64) as i64
}

/// `date` is the response's, in seconds since 1970.
fn stated(fields: &Fields, directives: &Directives, date: i64) -> Option<i64> {
    let expires = (fields.has(Name::Expires) && !directives.targeted)
        .then(|| fields.date(Name::Expires).map_or(0, |expires| expires - date));
    directives.s_maxage.or(directives.max_age).map(i64::from).or(expires)
}

fn guess(fields: &Fields, date: i64) -> i64 {
    fields.date(Name::LastModified).map_or(0, |modified| MAX_GUESS.min((date - modified) / 10))
}

impl Lifetime {
    const PERSONAL: Self = Self { seconds: 0, basis: Basis::Personal };

    fn new(seconds: i64, basis: Basis) -> Self {
        Self { seconds: seconds.clamp(0, FOR_EVER) as u32, basis }
    }

    fn at_most(self, most: Option<Duration>) -> Self {
        Self::new(most.map_or(FOR_EVER, seconds).min(self.seconds.into()), self.basis)
    }

    /// `None` if a response with this status needs a stated lifetime, and has none.
    pub fn of(
        status: StatusCode,
        (fields, directives): (&Fields, &Directives),
        date: i64,
        site: &CompiledSite,
        has_credentials: impl FnOnce() -> bool,
    ) -> Option<Self> {
        let forced = site.treatment.ttl.filter(|_| is_lasting(status));
        let lifetime = match (forced, stated(fields, directives, date)) {
            (Some(ttl), _) => Self::new(seconds(ttl), Basis::RouteTtl),
            (_, None) if !is_heuristic(status) && !directives.public => return None,
            _ if directives.no_cache => Self::new(0, Basis::Stated),
            (_, Some(stated)) => Self::new(stated, Basis::Stated),
            (_, None) => match (site.default_ttl.map(seconds), guess(fields, date)) {
                (ttl, guess) if !is_lasting(status) => {
                    Self::new(ttl.unwrap_or(guess).min(MAX_BRIEF), Basis::Brief)
                }
                (Some(ttl), _) => Self::new(ttl, Basis::DefaultTtl),
                (None, guess) => Self::new(guess, Basis::Guessed),
            },
        };
        // Express marks every file `public, max-age=0`, also one that it has picked for a user.
        let is_granted = lifetime.seconds > 0
            && (directives.public || !matches!(lifetime.basis, Basis::Guessed | Basis::Brief));
        if !is_granted && has_credentials() {
            return Some(Self::PERSONAL);
        }
        lifetime.under(site, directives)
    }

    /// For a file that has only the seconds, since an earlier release has written it.
    pub fn of_unrecorded(
        status: StatusCode,
        (fields, directives): (&Fields, &Directives),
        seconds: u32,
    ) -> Self {
        let (seconds, date) = (i64::from(seconds), fields.date(Name::Date).unwrap_or(0));
        let own = match stated(fields, directives, date) {
            _ if directives.no_cache || directives.no_store => 0,
            Some(stated) => stated,
            None if directives.public && is_lasting(status) => guess(fields, date),
            None => 0,
        };
        match own >= seconds && seconds > 0 {
            true => Self::new(seconds, Basis::Stated),
            false if !is_lasting(status) => Self::PERSONAL,
            // Only a route's `ttl` can have overruled it.
            false if seconds > 0 && fields.has(Name::Expires) && !directives.targeted => {
                Self::new(seconds, Basis::RouteTtl)
            }
            false => Self::new(seconds, Basis::Unrecorded),
        }
    }

    /// What is left of it under the site's present rules. `None` if the response must go.
    #[inline]
    pub fn under(self, site: &CompiledSite, directives: &Directives) -> Option<Self> {
        let forced = site.treatment.ttl;
        // A rule that is cut to nothing no longer says that the response is shared.
        let by_rule = |ttl: Option<Duration>| match ttl {
            Some(ttl) if seconds(ttl) > 0 || self.seconds == 0 => self.at_most(Some(ttl)),
            _ => Self::PERSONAL,
        };
        match self.basis {
            Basis::Unusable => None,
            Basis::RouteTtl => forced.map(|_| by_rule(forced)),
            Basis::Unrecorded if forced.is_some() && self.seconds > 0 => Some(by_rule(forced)),
            _ if directives.no_store && !directives.must_understand && forced.is_none() => None,
            Basis::Unrecorded if self.seconds == 0 || directives.has_lifetime() => {
                Some(Self::PERSONAL)
            }
            Basis::DefaultTtl | Basis::Unrecorded => {
                Some(by_rule(site.default_ttl).at_most(site.max_ttl))
            }
            _ => Some(self.at_most(site.max_ttl)),
        }
    }
}
