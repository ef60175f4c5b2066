//! What a handoff and a fetch put on each backbone link, as assumed at first and then as measured.

use serde::{Deserialize, Serialize};

/// Each class holds sizes four times those of the last: under 16 KiB, under 64 KiB, and so on.
const CLASSES: usize = 7;
/// The weight of one measurement in a moving average.
const GAIN: f64 = 1.0 / 16.0;

/// How one response went from an exit to a client, as TCP saw it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    /// Those that the client has acknowledged.
    pub bytes: u64,
    /// The frames from the client that were steered to the sender, in bytes.
    pub ack_bytes: u64,
    pub segments: u32,
    /// Less those that turned out to be needless.
    pub retransmitted: u32,
    pub rtt_micros: u32,
    /// The time for which bytes were under way, less that spent waiting for the client to read.
    pub busy_micros: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Costs {
    pub request_bytes: f64,
    pub control_bytes: f64,
    /// By class of size, since the share of acknowledgements falls as a window opens.
    pub ack_ratios: [f64; CLASSES],
}

impl Default for Costs {
    fn default() -> Self {
        Self::flat(300.0, 700.0, 0.02)
    }
}

impl Costs {
    pub const fn flat(request_bytes: f64, control_bytes: f64, ack_ratio: f64) -> Self {
        Self { request_bytes, control_bytes, ack_ratios: [ack_ratio; CLASSES] }
    }

    pub fn fetch(&self, size: u64) -> f64 {
        size as f64 + self.request_bytes
    }

    pub fn handoff(&self, size: u64) -> f64 {
        self.control_bytes + self.ack_ratios[class(size)] * size as f64
    }

    /// The smallest size at which `spent`, and handoffs over `handoff_hops` in all, cost less than
    /// a fetch over `fetch_hops`.
    pub(crate) fn break_even(&self, spent: f64, handoff_hops: f64, fetch_hops: f64) -> Option<u64> {
        let fixed = spent + handoff_hops * self.control_bytes - fetch_hops * self.request_bytes;
        self.ack_ratios.iter().enumerate().find_map(|(index, ratio)| {
            let gain = fetch_hops - handoff_hops * ratio;
            let first = if index == 0 { 0 } else { 4096 << (2 * index) };
            let size = (((fixed / gain).floor() + 1.0) as u64).max(first);
            (gain > 0.0 && class(size) == index).then_some(size)
        })
    }

    /// Takes in the bytes of one handoff's messages, and those that its request alone would take.
    pub fn observe_messages(&mut self, control_bytes: f64, request_bytes: f64) {
        self.control_bytes += GAIN * (control_bytes - self.control_bytes);
        self.request_bytes += GAIN * (request_bytes - self.request_bytes);
    }

    pub fn observe(&mut self, delivery: &Delivery) {
        if delivery.bytes > 0 {
            let ratio = &mut self.ack_ratios[class(delivery.bytes)];
            *ratio +=
                GAIN * ((delivery.ack_bytes as f64 / delivery.bytes as f64).min(1.0) - *ratio);
        }
    }
}

fn class(size: u64) -> usize {
    ((size.max(4096) / 4096).ilog2() as usize / 2).min(CLASSES - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn break_even_is_the_first_size_at_which_handoffs_are_cheaper() {
        let costs =
            Costs { ack_ratios: [0.1, 0.05, 0.01, 0.004, 0.002, 0.001, 0.001], ..Costs::default() };
        for handoff_hops in [1.0, 4.0, 19.0, 30.0, 300.0] {
            let size = costs.break_even(500.0, handoff_hops, 2.0).unwrap();
            let is_cheaper =
                |size| 500.0 + handoff_hops * costs.handoff(size) < 2.0 * costs.fetch(size);
            assert!(is_cheaper(size) && !is_cheaper(size - 1), "{handoff_hops}: {size}");
        }
        assert_eq!(costs.break_even(0.0, 2000.0, 2.0), None);
    }

    #[test]
    fn measurements_replace_the_assumptions_of_their_own_class() {
        let mut costs = Costs::default();
        for _ in 0..500 {
            costs.observe(&Delivery { bytes: 1_000_000, ack_bytes: 4000, ..Delivery::default() });
            costs.observe_messages(1000.0, 200.0);
        }
        assert_eq!(
            [costs.handoff(1_000_000), costs.handoff(1000), costs.fetch(0)].map(f64::round),
            [5000.0, 1020.0, 200.0]
        );
    }
}
