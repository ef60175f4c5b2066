//! How soon a node with many stored objects serves after its start, and what its index costs.
//! The objects get there as any do: by HTTP, from an origin.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use support::http::get_request;
use support::memory;
use support::mock::{Mock, response};
use support::node::{ADMIN, Node};

const CLIENTS: usize = 8;
const PIPELINE: usize = 50;

fn path(object: usize) -> String {
    format!("/catalogue/2026/pictures/{object}.jpg")
}

fn wait_for(node: &Node, is_so: impl Fn(&serde_json::Value) -> bool) {
    let deadline = Instant::now() + Duration::from_secs(600);
    while !is_so(&node.status()["cache"]) {
        assert!(Instant::now() < deadline, "{}", node.status());
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// After the next summary, which takes the list of changes with it.
fn settled_memory(node: &Node) -> u64 {
    wait_for(node, |cache| cache["indexed"] == true);
    std::thread::sleep(Duration::from_secs(2));
    memory(node.child.id(), "RssAnon")
}

fn main() {
    let objects: usize = std::env::args().find_map(|count| count.parse().ok()).unwrap_or(1_000_000);
    let origin =
        Mock::answering(|request| response(200, "Cache-Control: max-age=86400", request.path()));
    let mut node = Node::before(&origin, ADMIN);
    let empty = settled_memory(&node);

    eprintln!("storing {objects} objects");
    let batches: Vec<usize> = (0..objects).collect();
    std::thread::scope(|scope| {
        for share in batches.chunks(objects.div_ceil(CLIENTS)) {
            let mut client = node.connect();
            scope.spawn(move || {
                for batch in share.chunks(PIPELINE) {
                    client.send(
                        batch
                            .iter()
                            .map(|object| get_request(&path(*object), ""))
                            .collect::<String>(),
                    );
                    batch.iter().for_each(|object| {
                        assert_eq!(client.read().unwrap().text(), path(*object))
                    });
                }
            });
        }
    });
    wait_for(&node, |cache| cache["disk_objects"] == objects);

    node.stop(Signal::SIGKILL);
    let started = Instant::now();
    node.resume();
    for object in (0..objects).step_by(objects.div_ceil(100)) {
        let got = node.get(&path(object));
        assert_eq!((got.served(), got.text()), ("edge hit".into(), &*path(object)));
        if object == 0 {
            println!("first hit after          {:.3} s", started.elapsed().as_secs_f64());
        }
    }
    println!("100 scattered hits after {:.3} s", started.elapsed().as_secs_f64());
    wait_for(&node, |cache| cache["indexed"] == true && cache["disk_objects"] == objects);
    println!("index complete after     {:.3} s", started.elapsed().as_secs_f64());
    println!(
        "memory for each object   {} bytes",
        settled_memory(&node).saturating_sub(empty) / objects as u64
    );
}
