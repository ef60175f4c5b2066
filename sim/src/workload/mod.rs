//! Seeded workloads. docs/papers.md says which figures are the papers' and which are our own.

mod viewers;

use offramp_policy::{ObjectId, Subject};
use rand::{RngExt, SeedableRng};
use rand_distr::weighted::WeightedAliasIndex;
use rand_distr::{Distribution, StandardNormal};
use rand_pcg::Pcg64Mcg;

pub use viewers::{View, Viewers, Views};

use crate::trace::{Access, BATCH, Feed, Request, SECOND, TraceError};

const DAY: i64 = 86_400 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Popularity {
    /// With this exponent.
    Zipf(f64),
    /// Zipf over the first so many domains, and within each.
    HotSpots(usize),
    /// A phase that fills the caches, then two in which 1% of the objects draw this share.
    HotSet(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Workload {
    pub seed: u64,
    pub requests: u64,
    pub objects: usize,
    pub domains: usize,
    pub popularity: Popularity,
    /// Sizes are log-normal with this mean, and this deviation of their logarithm.
    pub sizes: (f64, f64),
    pub storable_share: f64,
    /// The mean time between two requests, in microseconds.
    pub gap: i64,
}

impl Workload {
    /// A web site.
    pub const WEB: Self = Self {
        seed: 1,
        requests: 1_000_000,
        objects: 50_000,
        domains: 1,
        popularity: Popularity::Zipf(0.9),
        sizes: (50_000.0, 1.3),
        storable_share: 1.0,
        gap: SECOND / 10,
    };

    /// The published statistics of AT&T's EasyWWW trace. The exponent is the one at which 40% of
    /// the documents have fewer than 5 references at a border, as they had there.
    pub const EASY_WWW: Self = Self {
        requests: 110_000_000,
        objects: 228_000,
        domains: 100,
        popularity: Popularity::Zipf(1.17),
        sizes: (13_000.0, 1.3),
        storable_share: 0.81,
        gap: 91 * DAY / 110_000_000,
        ..Self::WEB
    };

    /// SOAP's: 20 servers, and objects of one size.
    pub const HOT_SPOTS: Self = Self {
        requests: 500_000,
        objects: 20_000,
        domains: 20,
        popularity: Popularity::HotSpots(5),
        sizes: (10_000.0, 0.0),
        gap: SECOND / 500,
        ..Self::WEB
    };

    /// ADC's first scenario.
    pub const POLYGRAPH: Self = Self {
        requests: 3_972_000,
        objects: 786_000,
        domains: 525,
        popularity: Popularity::HotSet(0.1),
        sizes: (10_000.0, 0.0),
        gap: SECOND / 100,
        ..Self::WEB
    };

    /// The share of a `HotSet` workload's requests that fill the caches.
    pub const FILL_SHARE: f64 = 864.0 / 3972.0;

    /// Clients are spread evenly over `borders`.
    pub fn generate(self, borders: usize) -> Generator {
        let mut random = Pcg64Mcg::seed_from_u64(self.seed);
        let (domains, (mean, deviation)) = (self.domains.max(1), self.sizes);
        let object = |number: usize| {
            let id = |kind: u8, number: usize| {
                ObjectId::of(&[&[kind][..], &(number as u64).to_le_bytes()].concat())
            };
            let normal: f64 = random.sample(StandardNormal);
            let bytes = (mean * (deviation * normal - deviation * deviation / 2.0).exp()) as u64;
            let subject = Subject { object: id(0, number), domain: id(1, number % domains) };
            (subject, bytes, random.random_bool(self.storable_share))
        };
        let objects: Vec<_> = (0..self.objects.max(1)).map(object).collect();
        let weight = |number: usize| match self.popularity {
            Popularity::Zipf(exponent) => (number as f64 + 1.0).powf(-exponent),
            Popularity::HotSpots(hot) => {
                let (domain, page) = (number % domains, number / domains);
                (if domain < hot { 1.0 } else { 0.001 }) / ((domain + 1) * (page + 1)) as f64
            }
            Popularity::HotSet(share) => {
                1.0 - share + if number.is_multiple_of(100) { 100.0 * share } else { 0.0 }
            }
        };
        let popularity = WeightedAliasIndex::new((0..objects.len()).map(weight).collect()).ok();
        Generator {
            workload: self,
            borders: borders as u64,
            random,
            objects,
            popularity,
            made: 0,
            filled: 0,
            time: 0,
        }
    }
}

pub struct Generator {
    workload: Workload,
    borders: u64,
    random: Pcg64Mcg,
    objects: Vec<(Subject, u64, bool)>,
    popularity: Option<WeightedAliasIndex<f64>>,
    made: u64,
    /// How many objects the fill phase has brought in.
    filled: usize,
    time: i64,
}

impl Generator {
    fn pick(&mut self) -> usize {
        /// The share of the fill phase that repeats an earlier request.
        const REPEATS: f64 = 0.09;
        let Workload { popularity, requests, .. } = self.workload;
        if !matches!(popularity, Popularity::HotSet(_))
            || self.made as f64 >= requests as f64 * Workload::FILL_SHARE
        {
            return self.popularity.as_ref().map_or(0, |weights| weights.sample(&mut self.random));
        }
        if self.filled == self.objects.len()
            || (self.filled > 0 && self.random.random_bool(REPEATS))
        {
            return self.random.random_range(0..self.filled);
        }
        self.filled += 1;
        self.filled - 1
    }
}

impl Iterator for Generator {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        if self.made == self.workload.requests {
            return None;
        }
        let object = self.pick();
        let ((subject, bytes, is_storable), client) =
            (self.objects[object], self.random.random::<u64>());
        self.made += 1;
        self.time += self.random.random_range(0..=2 * self.workload.gap);
        Some(Request {
            time: self.time,
            subject,
            object: object as u32,
            border: (client % self.borders) as u16,
            is_storable,
            client,
            bytes,
        })
    }
}

impl Feed for Generator {
    fn next_accesses(&mut self) -> Result<Vec<Access>, TraceError> {
        let mut batch = Vec::with_capacity(BATCH);
        batch.extend(self.take(BATCH).map(Access::whole));
        Ok(batch)
    }

    fn url(&self, object: u32) -> String {
        let folder = if self.objects[object as usize].2 { "" } else { "cgi-bin/" };
        let domain = object as usize % self.workload.domains.max(1);
        format!("http://site{domain}.example/{folder}{object}")
    }

    fn progress(&self) -> Option<f64> {
        Some(self.made as f64 / self.workload.requests.max(1) as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seed_fixes_the_workload() {
        let generate = |seed| {
            Vec::from_iter(
                Workload { seed, requests: 100, objects: 50, ..Workload::WEB }.generate(4),
            )
        };
        assert_eq!(generate(1), generate(1));
        assert_ne!(generate(1), generate(2));
    }

    #[test]
    fn easywww_has_the_published_statistics() {
        let workload = Workload::EASY_WWW;
        let objects = workload.generate(4).objects;
        let mean = |value: fn(&(Subject, u64, bool)) -> f64| {
            objects.iter().map(value).sum::<f64>() / objects.len() as f64
        };
        assert!((mean(|object| object.1 as f64) - 13_000.0).abs() < 300.0);
        assert!((mean(|object| f64::from(u8::from(object.2))) - 0.81).abs() < 0.005);
        let weights = Vec::from_iter((1..=workload.objects).map(|rank| (rank as f64).powf(-1.17)));
        let scale = workload.requests as f64 / 4.0 / weights.iter().sum::<f64>();
        let rare = weights.iter().filter(|weight| *weight * scale < 5.0).count() as f64
            / weights.len() as f64;
        assert!((0.38..0.45).contains(&rare), "{rare}");
    }
}
