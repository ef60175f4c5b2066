//! Clients that leave while the agent works for them, and connections that are dropped.

use std::net::Shutdown;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::http::get_request;
use crate::support::http2::request;
use crate::support::lab::TestLab;
use crate::support::mock::{Mock, send_object};
use crate::support::parts::widen;
use crate::support::quiet::{Held, read_start};
use crate::support::wait_until;

#[test]
fn agent_lets_the_origin_go_wherever_the_connection_is() {
    let held = Held::default();
    let (lab, _origin) = TestLab::small_with_origin(&[], |listener| held.origin(listener));
    let mut clients = Vec::new();
    for is_away in [false, true] {
        for path in ["/head", "/chunks", "/length"] {
            let mut client = lab.connect("east");
            if is_away {
                assert_eq!(client.get("/long").served(), "dc handoff");
            }
            let served =
                read_start(client.send(get_request(path, "Cache-Control: no-cache")), path);
            assert!(path == "/head" || served == "dc handoff", "{path}: {served}");
            clients.push(client);
        }
    }
    let mut http2 = lab.http2();
    widen(&mut http2);
    http2.send([request(1, "GET /head", &[], true), request(3, "GET /length", &[], true)].concat());
    http2.wait_for(3, |stream| stream.body.len() == 1 << 20);
    held.wait_for(8);
    drop((clients, http2));
    held.wait_for(0);
    lab.assert_settles();
    let left = |node| lab.status(node)["drops"]["client_left"].as_u64().unwrap();
    assert_eq!([left("east"), left("dc")], [1, 6]);
}

#[test]
fn client_that_half_closes_is_handed_off_however_slow_the_origin() {
    let (lab, _origin) = TestLab::small_with_origin(&[], |listener| {
        Mock::on(listener, |request, connection| {
            std::thread::sleep(Duration::from_millis(1600));
            drop(send_object(&request, connection, || ()));
        })
    });
    let mut client = lab.connect("east");
    client.send(get_request("/objects/2MB/a", "")).stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.read().unwrap().status(), 100);
    assert_eq!(client.read().unwrap().intact("/objects/2MB/a"), "dc handoff");
}

#[test]
fn entry_counts_the_reset_of_a_connection_whose_target_dies() {
    let lab = TestLab::small(&[]);
    let mut client = lab.connect("east");
    let head = client.send(get_request("/dynamic/50MB/a", "")).read_head().unwrap();
    lab.stop("dc", Signal::SIGKILL);
    assert!(client.read_body(head).is_err());
    wait_until("it is counted", || lab.status("east")["drops"]["target_lost"] == 1);
}

#[test]
fn reset_that_crosses_a_move_ends_the_connection() {
    let lab = TestLab::small(&["forwarding.threshold=1000000"]);
    lab.delay_backbone("50ms");
    let mut clients = Vec::from_iter((0..24).map(|_| lab.http2()));
    for (index, client) in clients.iter_mut().enumerate() {
        client.send(request(1, &format!("GET /dynamic/50KB/{index}"), &[], true));
    }
    for client in &mut clients {
        assert!(client.outcome(1).fields.iter().any(|line| line.contains("detail=handoff")));
    }
    // They all come home within a second, and that move takes longer than the time between two resets.
    let ends = "$(ss -Htn dport = :443 | awk '{print $4}')";
    lab.shell("client", &format!("for end in {ends}; do ss -K src $end; sleep 0.06; done"));
    lab.assert_settles();
    for node in ["east", "dc"] {
        let drops = lab.status(node)["drops"].take();
        assert!(drops.as_object().unwrap().values().all(|count| count == 0), "{node}: {drops}");
    }
}

#[test]
fn client_whose_last_reset_is_lost_is_not_waited_for() {
    let lab = TestLab::small(&["limits.keep_alive=1s", "limits.stall_timeout=10m"]);
    let url = "https://lab.example/dynamic/100KB/a";
    // Between its two requests curl leaves the node's close unread, so its own is a reset.
    let script = format!(
        "curl -s --http2 --rate 1/m --cacert ca.pem --resolve lab.example:443:203.0.113.10 -o a {url} -o b {url} &
        timeout 30 sh -c 'until ss -Htn state close-wait | grep -q .; do sleep 0.1; done' || exit 1
        ip route add blackhole 203.0.113.10; kill $!; wait; ip route del blackhole 203.0.113.10"
    );
    lab.shell("client", &script);
    lab.assert_saved("a", "/dynamic/100KB/a");
    lab.assert_settles();
}
