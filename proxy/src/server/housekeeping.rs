//! What a running node does besides serving clients.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use offramp_cluster::admin::{Answer, Call};
use offramp_cluster::{Caller, Handler, IncomingVisit};
use offramp_path::{Customers, Node, target};
use offramp_transport::sys;

use super::anycast;
use crate::admin::{self, Managed};

/// How long without a request counts as rest. Idle origin connections have closed by then.
const REST: Duration = Duration::from_secs(9);

/// Takes what peers ask of this node to the floors above the cluster's.
pub struct Dispatch(pub Arc<Managed>);

impl Handler for Dispatch {
    fn host(&self, visit: IncomingVisit) {
        target::host(&self.0.node, visit);
    }

    fn administer(&self, call: Call) -> BoxFuture<'static, Answer> {
        admin::answer(self.0.clone(), call).boxed()
    }

    fn detours(&self, caller: &Caller) -> Vec<(SocketAddr, SocketAddr)> {
        anycast::aliases(&self.0, caller)
    }
}

pub async fn run(node: Arc<Managed>) {
    let interval = node.config.load().cluster.clone().unwrap_or_default().summary_interval;
    let in_charge = async {
        tokio::join!(
            node.array.summaries.run(interval),
            node.cache.store.clone().run_housekeeping(),
            node.trends.record(&node),
            crate::acme::keep(&node.node),
            join_all(node.array.icp.iter().map(|icp| icp.serve(&node.array))),
            join_all(node.array.directory.iter().map(|it| it.keep_current(&node.array))),
        )
    };
    tokio::join!(
        node.array.replaced.run_until_cancelled(in_charge),
        offramp_origin::health::watch(&node.origins, || node.sites_with_origins()),
        node.load.watch(&node),
        node.exit.watch(&node),
        Customers::follow(node.node.clone()),
        release_memory(&node)
    );
}

/// Gives back what a burst of connections has left on the heap, once the node is at rest.
async fn release_memory(node: &Node) {
    let mut released_at = 0;
    loop {
        let before: u64 = node.metrics.requests().values().sum();
        tokio::time::sleep(REST).await;
        let requests: u64 = node.metrics.requests().values().sum();
        if requests == before && requests != released_at {
            released_at = requests;
            for worker in node.workers.all() {
                worker.spawn(async { sys::release_free_memory() });
            }
        }
    }
}
