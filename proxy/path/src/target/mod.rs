//! A node's work on the connections that entries offer it. `visit` runs the session, with `answer` for
//! its offers and `socket` for its connection. `http1` and `http2` are the drivers.

mod answer;
mod http1;
mod http2;
mod socket;
mod visit;

use std::sync::Arc;

use offramp_cluster::IncomingVisit;

use crate::node::Node;
use crate::request::Connection;
use visit::Visit;

/// Starts the visit on the next worker.
pub fn host(node: &Arc<Node>, incoming: IncomingVisit) {
    let connection = Connection::at_target(node.clone(), incoming.endpoints, &incoming.caller.name);
    let run = async move {
        let _counted = connection.node.metrics.guests.enter();
        let is_http2 = incoming.is_http2;
        let visit = Visit::new(&connection, incoming);
        if is_http2 { Box::pin(http2::run(visit)).await } else { Box::pin(http1::run(visit)).await }
    };
    node.tasks.spawn_on(run, node.workers.next());
}
