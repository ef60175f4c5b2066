//! Several workers act as one node.

use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node, config};
use crate::support::wait_until;

#[test]
fn workers_share_copies_origin_connections_counts_and_the_log() {
    let origin = Mock::answering(|request| {
        let rule = if request.path() == "/a" { "max-age=600" } else { "no-store" };
        response(200, &format!("Cache-Control: {rule}"), "body")
    });
    let one = config(origin.address, &format!("{ADMIN}[log]\naccess = 'access.log'"));
    let node = Node::with_config(&one.replace("[node]\n", "[node]\nworkers = 4\n"));
    for path in ["/a", "/b"].repeat(2).into_iter().flat_map(|path| [path; 5]) {
        assert_eq!(node.get(path).text(), "body");
    }
    assert_eq!((origin.requests().len(), origin.connections()), (11, 1));
    // A request is counted after its last byte has left, and before it is logged.
    let log = || std::fs::read_to_string(node.file("access.log")).unwrap();
    wait_until("all are logged", || log().lines().count() == 20);
    let counts = &node.status()["requests"];
    assert_eq!([&counts["hit"], &counts["fetch"]], [9, 11]);
    let hottest = node.admin("/api/v1/hottest").json();
    assert_eq!([&hottest[0]["requests"], &hottest[1]["requests"]], [10, 10]);
}
