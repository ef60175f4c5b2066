//! A node's status as Prometheus metrics.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::status::Status;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn render(status: Status) -> String {
    let mut registry = Registry::with_prefix("offramp");
    registry.register_collector(Box::new(status));
    let mut text = String::new();
    // Writing to a `String` cannot fail.
    let _ = encode(&mut text, &registry);
    text
}

impl Collector for Status {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let gauges = [
            (
                "connections",
                "Client connections whose entry this node is.",
                self.connections as i64,
            ),
            ("guests", "Visits whose target this node is.", self.guests as i64),
            ("load_percent", "How loaded this node is.", self.load.into()),
            ("flows", "Flows in the XDP map.", self.flows as i64),
            ("cache_objects", "Stored objects.", self.cache.objects as i64),
            (
                "cache_memory_bytes",
                "Memory that stored objects take.",
                self.cache.memory_bytes as i64,
            ),
            (
                "cache_disk_bytes",
                "Disk space that stored objects take.",
                self.cache.disk_bytes as i64,
            ),
        ];
        for (name, help, value) in gauges {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }
        let counters = [
            ("requests", "Requests, by how they were answered.", "answer", &self.requests),
            ("fetches", "Misses that were not handed off, by reason.", "reason", &self.fetches),
            ("packets", "Packets that the XDP and TC programs acted on.", "action", &self.packets),
        ];
        for (name, help, label, counts) in counters {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (value, count) in counts {
                family
                    .encode_family(&[(label, *value)])?
                    .encode_counter::<[(&str, &str); 0], _, u64>(count, None)?;
            }
        }
        let mut family = encoder.encode_descriptor(
            "peer_up",
            "Whether a peer answers.",
            None,
            MetricType::Gauge,
        )?;
        self.peers.iter().try_for_each(|peer| {
            family.encode_family(&[("peer", peer.name.as_str())])?.encode_gauge(&i64::from(peer.up))
        })
    }
}
