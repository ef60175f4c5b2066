//! Viewers of a library of films, most of whom leave early.

use offramp_policy::{ObjectId, Subject};
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Zipf};
use rand_pcg::Pcg64Mcg;

use crate::trace::{Access, BATCH, Feed, Request, SECOND, TraceError};

/// Those who leave read from this share of their film to that one, evenly in its logarithm.
const SHARES_READ: (f64, f64) = (0.005, 0.5);

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Viewers {
    pub seed: u64,
    pub requests: u64,
    pub films: usize,
    /// Of their Zipf popularity.
    pub exponent: f64,
    /// The shortest and the longest, in bytes.
    pub lengths: (u64, u64),
    /// The share who start anywhere in their film. The others ask for `bytes=0-`.
    pub seeking_share: f64,
    /// The share who read to the end.
    pub staying_share: f64,
    /// What one who leaves has been sent beyond what it read, in socket buffers.
    pub buffered: u64,
    /// The mean time between two requests, in microseconds.
    pub gap: i64,
}

impl Default for Viewers {
    fn default() -> Self {
        Self {
            seed: 1,
            requests: 2000,
            films: 50,
            exponent: 0.9,
            lengths: (16 << 20, 128 << 20),
            seeking_share: 0.2,
            staying_share: 0.05,
            buffered: 2_000_000,
            gap: SECOND,
        }
    }
}

/// One viewer's request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct View {
    /// As a server would log it, so its bytes include those that were buffered.
    pub access: Access,
    /// The bytes that the viewer reads before it closes.
    pub read: u64,
}

impl Viewers {
    /// Clients are spread evenly over `borders`.
    pub fn generate(self, borders: usize) -> Views {
        let mut random = Pcg64Mcg::seed_from_u64(self.seed);
        let shortest = self.lengths.0.max(1);
        let longest = self.lengths.1.max(shortest);
        let lengths =
            (0..self.films.max(1)).map(|_| random.random_range(shortest..=longest)).collect();
        let popularity = Zipf::new(self.films as f64, self.exponent).ok();
        let borders = borders as u64;
        Views { viewers: self, borders, random, lengths, popularity, made: 0, time: 0 }
    }
}

pub struct Views {
    viewers: Viewers,
    borders: u64,
    random: Pcg64Mcg,
    lengths: Vec<u64>,
    popularity: Option<Zipf<f64>>,
    made: u64,
    time: i64,
}

impl Iterator for Views {
    type Item = View;

    fn next(&mut self) -> Option<View> {
        let Self { viewers, random, .. } = self;
        if self.made == viewers.requests {
            return None;
        }
        self.made += 1;
        self.time += random.random_range(0..=2 * viewers.gap);
        let film = self.popularity.map_or(0, |zipf| zipf.sample(random) as usize - 1);
        let len = self.lengths[film];
        let seeks = random.random::<f64>() < viewers.seeking_share;
        let offset = if seeks { random.random_range(0..len) } else { 0 };
        let share = match random.random::<f64>() < viewers.staying_share {
            true => 1.0,
            false => SHARES_READ.0 * (SHARES_READ.1 / SHARES_READ.0).powf(random.random()),
        };
        let read = ((len as f64 * share) as u64).clamp(1, len - offset);
        let client = random.random::<u64>();
        let request = Request {
            time: self.time,
            subject: Subject {
                object: ObjectId::of(url(film as u32).as_bytes()),
                domain: ObjectId::of(b"films.example"),
            },
            object: film as u32,
            border: (client % self.borders) as u16,
            is_storable: true,
            client,
            bytes: read.saturating_add(viewers.buffered).min(len - offset),
        };
        Some(View { access: Access::range(request, offset, None, len), read })
    }
}

fn url(film: u32) -> String {
    format!("http://films.example/{film}.mp4")
}

impl Feed for Views {
    fn next_accesses(&mut self) -> Result<Vec<Access>, TraceError> {
        Ok(self.take(BATCH).map(|view| view.access).collect())
    }

    fn url(&self, object: u32) -> String {
        url(object)
    }

    fn progress(&self) -> Option<f64> {
        Some(self.made as f64 / self.viewers.requests.max(1) as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_start_at_the_beginning_and_leave_early() {
        let generate = |seed| Vec::from_iter(Viewers { seed, ..Viewers::default() }.generate(4));
        let views = generate(1);
        assert!(views == generate(1) && views != generate(2));
        let share = |test: fn(&View) -> bool| {
            views.iter().filter(|view| test(view)).count() as f64 / 2000.0
        };
        assert!((share(|view| view.access.offset == 0) - 0.8).abs() < 0.03);
        // 95% leave, and ln(20) / ln(100) of those before a tenth.
        assert!((share(|view| view.read < view.access.len / 10) - 0.63).abs() < 0.04);
        // 1 over the sum of 50 ranks to the power of -0.9.
        assert!((share(|view| view.access.request.object == 0) - 0.186).abs() < 0.03);
        for View { access, read } in views {
            assert_eq!(access.request.bytes, (read + 2_000_000).min(access.len - access.offset));
        }
    }
}
