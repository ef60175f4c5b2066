//! What spares the origin: its agent's cache, and the limit on that one's exit.

use std::io::Read;

use crate::support::films::Films;
use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::mock::{Gate, Mock, send_object};
use crate::support::wait_until;

#[test]
fn agent_stores_validates_and_obeys_purges() {
    let films = Films::default();
    let (lab, origin) = TestLab::with_origin(&[], |listener| films.serve(listener));
    for path in ["/objects/1KB/a", "/objects/1MB/a", "/objects/5MB/a"] {
        let asked = origin.requests().len();
        for border in ["east", "east", "east", "west", "south"] {
            lab.get(border, path);
        }
        assert_eq!(origin.requests().len(), asked + 1, "{path}");
        films.take_sent();
        lab.connect("north").get_with(path, "Cache-Control: no-cache").intact(path);
        assert_eq!((origin.requests().len(), films.take_sent()), (asked + 2, 0), "{path}");
        let said = lab.shell(
            "east",
            &format!("$OFFRAMP ctl -c east.toml --json purge --url http://lab.example{path}"),
        );
        assert!(said.contains("\"pending\": []"), "{said}");
        lab.get("west", path);
        assert!(films.take_sent() > 0, "{path}");
    }
    assert_eq!(lab.known_objects("dc"), 0);
}

#[test]
fn borders_that_miss_at_once_cause_one_request() {
    const PATH: &str = "/objects/2MB/a";
    let gate = Gate::default();
    let held = gate.clone();
    let (lab, origin) = TestLab::with_origin(&[], |listener| {
        Mock::on(listener, move |request, connection| {
            held.pass();
            drop(send_object(&request, connection, || ()));
        })
    });
    let mut clients = ["east", "west", "north", "south"].map(|border| lab.connect(border));
    clients.iter_mut().for_each(|client| _ = client.send(get_request(PATH, "")));
    wait_until("all are offered", || lab.status("dc")["guests"] == 4);
    gate.open();
    clients
        .iter_mut()
        .for_each(|client| assert_eq!(client.read().unwrap().intact(PATH), "dc handoff"));
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn misses_are_fetched_and_stored_while_the_agents_exit_is_nearly_full() {
    let lab = TestLab::small(&["dc:exit.capacity=8Mbit"]);
    let mut download = lab.connect("east");
    assert_eq!(
        download.send(get_request("/dynamic/1TB/a", "")).read_head().unwrap().served(),
        "dc handoff"
    );
    let stream = download.stream().try_clone().unwrap();
    let reading = std::thread::spawn(move || {
        while let Ok(1..) = download.0.read(&mut [0; 65_536]) {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    });
    wait_until("the exit is full", || lab.status("dc")["exit_full"] == true);
    for path in ["/objects/500KB/a", "/objects/5MB/a"] {
        assert_eq!([lab.get("east", path), lab.get("east", path)], ["east fetch", "east hit"]);
    }
    assert_eq!(lab.status("dc")["exit_declines"], 2);
    stream.shutdown(std::net::Shutdown::Both).unwrap();
    reading.join().unwrap();
    drop(stream);
    wait_until("it has room again", || lab.status("dc")["exit_full"] == false);
    assert_eq!(lab.get("east", "/objects/1MB/b"), "dc handoff");
}

#[test]
fn preload_fills_the_chosen_nodes_with_one_request_to_the_origin() {
    const PATH: &str = "/objects/5MB/a";
    let lab = TestLab::up(&[]);
    let said = lab.shell(
        "east",
        &format!("$OFFRAMP ctl -c east.toml preload --nodes west,north http://lab.example{PATH}"),
    );
    assert_eq!(said.matches("1 stored").count(), 2, "{said}");
    assert_eq!([lab.get("west", PATH), lab.get("north", PATH)], ["west hit", "north hit"]);
    assert_eq!(lab.status("east")["cache"]["slices"], 0);
    assert_eq!(lab.log("origin-server").lines().count(), 1);
}

#[test]
fn agent_passes_its_cache_by_where_the_entrys_site_does() {
    const PATH: &str = "/objects/1MB/a";
    let lab = TestLab::up(&["east:site.bypass_cookies=session"]);
    lab.get("west", PATH);
    for asked in [2, 3] {
        assert_eq!(
            lab.connect("east").get_with(PATH, "Cookie: session=1").intact(PATH),
            "dc handoff"
        );
        assert_eq!(lab.log("origin-server").lines().count(), asked);
    }
    lab.get("east", PATH);
    assert_eq!(lab.log("origin-server").lines().count(), 3);
}

#[test]
fn agent_hears_of_a_purge_from_whoever_asks_it_next() {
    const PATH: &str = "/objects/1KB/a";
    let lab = TestLab::up(&[]);
    lab.get("east", PATH);
    lab.shell("west", "ip rule add iif lo to 10.0.5.2 blackhole");
    let purge = format!(
        "$OFFRAMP ctl -c west.toml purge --url http://lab.example{PATH} > /dev/null 2>&1 &"
    );
    lab.shell("west", &purge);
    wait_until("east has heard", || lab.get("east", PATH) == "east fetch");
    assert_eq!(lab.log("origin-server").lines().count(), 2);
}
