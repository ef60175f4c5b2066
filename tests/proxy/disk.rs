//! The disk tier, through restarts, crashes and damage.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::sys::signal::Signal;
use offramp_netns::content::Content;

use crate::support::http::get_request;
use crate::support::mock::{Mock, response, send_object};
use crate::support::node::{ADMIN, Node};
use crate::support::{assert_fails_with, offramp, wait_until};

const PATHS: [&str; 4] = ["/objects/0/a", "/objects/10KB/a", "/objects/3MB/a", "/chunked/3MB/a"];

fn stock(node: &Node) {
    PATHS.iter().for_each(|path| assert_eq!(node.get(path).intact(path), "edge fetch"));
    wait_until("all are on the disk", || node.status()["cache"]["disk_objects"] == PATHS.len());
}

#[test]
fn objects_survive_a_stop_and_a_kill() {
    let origin = Mock::of_objects();
    let mut node = Node::before(&origin, ADMIN);
    stock(&node);
    for how in [Signal::SIGKILL, Signal::SIGTERM] {
        node.restart(how);
        PATHS.iter().for_each(|path| assert_eq!(node.get(path).intact(path), "edge hit"));
    }
    let second = offramp(&["run", "--config", node.file("offramp.toml").to_str().unwrap()]);
    assert_fails_with(second, &["another process is using", "node.state_dir"]);
}

#[test]
fn variants_and_validations_survive_too() {
    let origin = Mock::answering(|request| match &*request.field("if-none-match") {
        "" => response(
            200,
            "Cache-Control: max-age=60\nAge: 61\nETag: \"a\"\nVary: X-V",
            request.field("x-v").repeat(200_000),
        ),
        _ => b"HTTP/1.1 304 X\r\nX-Note: new\r\n\r\n".into(),
    });
    let mut node = Node::before(&origin, ADMIN);
    let variants = ["a", "bb", "cc"];
    let get = |node: &Node, variant: &str| node.connect().get_with("/", &format!("X-V: {variant}"));
    variants.iter().chain(&variants).for_each(|variant| drop(get(&node, variant)));
    node.restart(Signal::SIGTERM);
    for variant in variants {
        let got = get(&node, variant);
        assert_eq!([got.served(), got.field("x-note")], ["edge hit", "new"]);
        assert!(got.text() == variant.repeat(200_000));
    }
}

#[test]
fn damaged_or_cut_file_is_a_miss() {
    let harms: [fn(&fs::File, u64); 4] = [
        |file, len| file.set_len(len / 2).unwrap(),
        |file, _| file.set_len(0).unwrap(),
        |file, len| file.write_all_at(b"\xff\0\xff", len / 2).unwrap(),
        |file, len| file.write_all_at(b"\xff\0\xff", len - 40).unwrap(),
    ];
    let origin = Mock::of_objects();
    for (harm, restarts) in harms.into_iter().flat_map(|harm| [(harm, true), (harm, false)]) {
        let mut node = Node::before(&origin, ADMIN);
        stock(&node);
        for path in node.object_files() {
            let file = fs::File::options().write(true).open(path).unwrap();
            harm(&file, file.metadata().unwrap().len());
        }
        if restarts {
            node.restart(Signal::SIGKILL);
        }
        for (index, path) in PATHS.iter().enumerate() {
            // The short ones are still in memory.
            assert_eq!(
                node.get(path).intact(path),
                if restarts || index >= 2 { "edge fetch" } else { "edge hit" }
            );
            assert_eq!(node.get(path).intact(path), "edge hit");
        }
    }
}

#[test]
fn least_recently_used_files_go_between_the_water_marks() {
    let origin = Mock::of_objects();
    let node = Node::before(
        &origin,
        &format!("[cache]\ndisk = '10MB'\nhigh_water = 90\nlow_water = 50\n{ADMIN}"),
    );
    let on_disk = || {
        node.object_files()
            .iter()
            .map(|file| file.metadata().map_or(0, |file| file.len()))
            .sum::<u64>()
    };
    let get = |name: &str| node.get(&format!("/objects/1MB/{name}")).served();
    get("hot");
    let sizes: Vec<u64> = (0..20)
        .map(|number| {
            ([get(&number.to_string()), get("hot")] == ["edge fetch", "edge hit"])
                .then(on_disk)
                .unwrap()
        })
        .collect();
    assert!(
        sizes.iter().all(|size| *size <= 9_000_000) && sizes.iter().any(|size| *size > 8_000_000),
        "{sizes:?}"
    );
    assert!(sizes[10..].iter().any(|size| *size <= 5_000_000), "{sizes:?}");
    assert_eq!([get("19"), get("0")], ["edge hit", "edge fetch"]);
}

#[test]
fn fifty_kills_during_fills_never_give_a_wrong_body() {
    let origin = Mock::scripted(|request, connection| {
        drop(send_object(&request, connection, || std::thread::sleep(Duration::from_micros(300))))
    });
    let mut node = Node::before(&origin, "[cache]\ndisk = '200MB'");
    let (mut whole, mut lost) = (0, 0);
    for round in 0..50_u64 {
        let paths = ["objects/50KB", "chunked/250KB", "objects/1MB", "chunked/2MB", "objects/4MB"]
            .map(|kind| format!("/{kind}/{round}"));
        let mut clients = paths.each_ref().map(|_| node.connect());
        clients
            .iter_mut()
            .zip(&paths)
            .for_each(|(client, path)| _ = client.send(get_request(path, "")));
        // Each round dies at another point of the longest fill.
        clients[4].read_head().unwrap();
        clients[4].read_exactly((round * round * 1500) as usize).unwrap();
        node.restart(Signal::SIGKILL);
        for path in &paths {
            *if node.get(path).intact(path) == "edge hit" { &mut whole } else { &mut lost } += 1;
        }
        // What had been sent of a cut body was right as far as it went.
        let mut start = Vec::new();
        let _ = clients[4].0.read_to_end(&mut start);
        assert!(start == Content::at(&paths[4]).unwrap().bytes(round * round * 1500, start.len()));
    }
    println!("{whole} objects were whole after a kill, and {lost} were fetched again");
    assert!(whole > 20 && lost > 20, "{whole} {lost}");
    wait_until("the drafts are gone", || {
        fs::read_dir(node.file("state/edge.cache/drafts")).unwrap().count() == 0
    });
}
