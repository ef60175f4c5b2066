//! Limits for each client, and the PROXY protocol.

use std::io::Write;
use std::net::Ipv4Addr;
use std::process::Command;

use crate::support::http::get_request;
use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::{memory, succeeded, wait_until};

const TRUSTING: &str = "[access]\ntrusted_proxies = '127.0.0.1'\n";

fn telling() -> Mock {
    Mock::answering(|request| response(200, "", request.field("x-forwarded-for")))
}

#[test]
fn client_past_its_rate_is_told_when_to_return_and_harms_no_other() {
    let config = format!(
        "[[site.route]]\npaths = '/api'\nrate = {{ requests = '1/h', burst = 2 }}\n[per_client]\nexempt = '192.0.2.9'\n{TRUSTING}{ADMIN}"
    );
    let node = Node::before(&telling(), &config);
    let ask = |client: &str, path: &str| {
        node.connect().get_with(path, &format!("X-Forwarded-For: {client}"))
    };
    let statuses = |clients: [&str; 3]| clients.map(|client| ask(client, "/api").status());
    assert_eq!(statuses(["192.0.2.1"; 3]), [200, 200, 429]);
    assert_eq!(statuses(["2001:db8::1", "2001:db8::2", "2001:db8::3"]), [200, 200, 429]);
    assert_eq!(statuses(["192.0.2.9"; 3]), [200; 3]);
    assert_eq!(statuses(["192.0.2.2", "2001:db8:0:1::1", "192.0.2.3"]), [200; 3]);
    succeeded(node.ctl("set site.0.max_ttl=5"));
    assert!(
        (3500..=3600)
            .contains(&ask("192.0.2.1", "//api").field("retry-after").parse::<u32>().unwrap())
    );
    assert_eq!(
        (ask("192.0.2.1", "/other").status(), &node.status()["refused"]["rate"]),
        (200, &3.into())
    );
}

#[test]
fn million_clients_take_bounded_memory_and_free_no_busy_one() {
    let node = Node::before(
        &telling(),
        &format!("[[site.route]]\nrate = {{ requests = '1/h' }}\nstatus = 204\n{TRUSTING}{ADMIN}"),
    );
    let (mut client, before) = (node.connect(), memory(node.child.id(), "VmRSS"));
    let request = |number: u32| {
        get_request("/", &format!("X-Forwarded-For: {}", Ipv4Addr::from(0x0a00_0000 + number)))
    };
    assert_eq!(client.send(request(0)).read().unwrap().status(), 204);
    let mut writer = client.stream().try_clone().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for batch in 0..1000 {
                let requests: String = (1..=1000)
                    .map(|number| batch * 1000 + number)
                    .chain([0])
                    .map(request)
                    .collect();
                writer.write_all(requests.as_bytes()).unwrap();
            }
        });
        for index in 1..=1_001_000 {
            assert_eq!(client.read().unwrap().status(), if index % 1001 == 0 { 429 } else { 204 });
        }
    });
    assert!(node.status()["counted_clients"].as_u64().unwrap() <= 200_100);
    eprintln!("grew by {} bytes", memory(node.child.id(), "VmHWM") - before);
}

#[test]
fn connections_of_one_client_are_limited_until_one_ends() {
    let node = Node::before(&telling(), "[per_client]\nconnections = 2");
    let mut held = Vec::from_iter((0..2).map(|_| node.connect()));
    held.iter_mut().for_each(|client| assert_eq!(client.get("/").status(), 200));
    let refused = node.connect().read().unwrap();
    assert_eq!((refused.status(), refused.field("retry-after").as_str()), (429, "1"));
    held.pop();
    wait_until("there is room", || node.get("/").status() == 200);
}

#[test]
fn proxy_header_is_believed_from_a_balancer_and_from_nobody_else() {
    let origin = telling();
    let node = Node::before(&origin, &format!("[proxy_protocol]\nfrom = '127.0.0.1'\n{ADMIN}"));
    let binary = |command: u8, rest: &[u8]| {
        [b"\r\n\r\n\0\r\nQUIT\n", &[command, 0x11, 0, rest.len() as u8][..], rest].concat()
    };
    let ends = [192, 0, 2, 7, 127, 0, 0, 1, 0, 1, 0, 80, 4, 0, 1, 0];
    for (header, client) in [
        (b"PROXY TCP6 2001:db8::7 ::1 1 80\r\n".to_vec(), "2001:db8::7"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (binary(0x21, &ends), "192.0.2.7"),
        (binary(0x20, &ends), "127.0.0.1"),
    ] {
        let whole =
            [&header[..], get_request("/", "X-Forwarded-For: 10.9.9.9").as_bytes()].concat();
        assert_eq!(node.connect().send(&whole).read().unwrap().text(), client);
        let mut slow = node.connect();
        whole.iter().for_each(|byte| _ = slow.send([*byte]));
        assert_eq!(slow.read().unwrap().text(), client);
    }
    for bad in ["", "PROXY TCP4 nonsense\r\n", &"PROXY ".repeat(30)] {
        assert!(
            node.connect().send(format!("{bad}{}", get_request("/", ""))).read().is_err(),
            "{bad}"
        );
    }
    let curl = |from: &str| {
        let line = format!(
            "curl -s --noproxy '*' --haproxy-protocol --interface {from} -o /dev/null -w '%{{http_code}}' http://{}/",
            node.address
        );
        succeeded(Command::new("sh").args(["-c", &line]).output().unwrap())
    };
    assert_eq!([curl("127.0.0.1"), curl("127.0.0.2")], ["200", "400"]);
}
