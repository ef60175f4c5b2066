//! Seeded workloads.

use rand::{RngExt, SeedableRng};
use rand_distr::{LogNormal, Zipf};
use rand_pcg::Pcg64;

use crate::trace::Request;

/// A web site's traffic: Zipf popularity, and log-normal sizes with a median of 22 KB.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub seed: u64,
    pub requests: usize,
    pub objects: usize,
}

impl Workload {
    const CLIENTS: u32 = 1000;
    const POPULARITY_EXPONENT: f64 = 0.9;
    const MAX_SIZE: f64 = 5e6;

    /// The requests, one a second. Empty if there are no objects.
    pub fn generate(&self) -> Vec<Request> {
        let mut random = Pcg64::seed_from_u64(self.seed);
        let (Ok(popularity), Ok(size)) = (
            Zipf::new(self.objects as f64, Self::POPULARITY_EXPONENT),
            LogNormal::<f64>::new(10.0, 1.3),
        ) else {
            return Vec::new();
        };
        let sizes: Vec<u64> =
            (0..self.objects).map(|_| random.sample(size).min(Self::MAX_SIZE) as u64).collect();
        let request = |time: usize| {
            let object = random.sample(popularity) as usize - 1;
            Request {
                time: time as i64,
                client: format!("client{}", random.random_range(0..Self::CLIENTS)),
                url: format!("/object{object}").into_bytes(),
                bytes: sizes[object],
            }
        };
        (0..self.requests).map(request).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seed_fixes_the_workload() {
        let generate = |seed| Workload { seed, requests: 100, objects: 50 }.generate();
        assert_eq!(generate(1), generate(1));
        assert_ne!(generate(1), generate(2));
    }
}
