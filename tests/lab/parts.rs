//! Trailers, interim responses and a 426's `Upgrade`, by way of the agent.

use crate::support::http2::{Http2, WINDOW_UPDATE, frame, request};
use crate::support::http2_origin::{send_trailers_beside_a_length, serve_on};
use crate::support::lab::TestLab;
use crate::support::mock::{Gate, Mock, response};
use crate::support::parts::{answer, check_http1, check_http2, check_http2_upload, widen};

const LONG: usize = 2_000_000;

#[test]
fn every_part_passes_whether_the_connection_moves_or_not() {
    let (lab, _origin) =
        TestLab::small_with_origin(&[], |listener| Mock::answering_on(listener, answer));
    let mut client = lab.connect("east");
    // The second of each pair finds the connection at the agent, or at home.
    for (len, control, served) in [
        (5, "no-store", "east fetch"),
        (5, "upgrade", "east fetch"),
        (LONG, "no-store", "dc handoff"),
        (LONG, "upgrade", "dc handoff"),
        (6, "no-store", "east fetch"),
    ] {
        assert_eq!(check_http1(&mut client, len, control), served);
    }
    let mut client = lab.http2();
    widen(&mut client);
    assert!(!check_http2(&mut client, 1, 5, "no-store"));
    assert!(check_http2(&mut client, 3, LONG, "no-store"));
    assert!(check_http2(&mut client, 5, LONG, "upgrade"));
}

#[test]
fn trailers_follow_a_connection_that_is_away() {
    let (lab, _origin) =
        TestLab::small_with_origin(&["access.direct_paths=['/7/*']"], |listener| {
            Mock::on(listener, |head, connection| {
                if head.path() == "/endless" {
                    connection.send(&response(200, "", vec![0; 4 * LONG])[..LONG]);
                    Gate::default().pass();
                }
                let request = connection.read_body(head).unwrap();
                connection.send(answer(&request));
            })
        });
    let mut client = lab.http2();
    widen(&mut client);
    client
        .send(request(1, "GET /endless", &[], true))
        .wait_for(1, |stream| stream.body.len() > LONG / 2);
    check_http2(&mut client, 3, 7, "no-store");
    assert_eq!(lab.status("east")["carried_bytes"], 7);
    check_http2_upload(&mut client, 5);
}

#[test]
fn trailers_follow_a_stated_length_wherever_the_connection_is() {
    let (lab, _origin) =
        TestLab::small_with_origin(&["access.direct_paths=['/7/*']"], |listener| {
            serve_on(listener, send_trailers_beside_a_length)
        });
    for node in ["east", "dc"] {
        lab.reload(node, |config| config.replace("[[site]]", "[[site]]\norigin_http2 = true"));
    }
    let ask = |client: &mut Http2, id: u32, path: &str| {
        client.send(request(id, &format!("GET {path}"), &[], true));
    };
    // Returns whether it was handed off.
    let check = |client: &mut Http2, id: u32, len: usize| {
        let stream = client.outcome(id);
        assert_eq!((stream.body.len(), stream.fields.last()), (len, Some(&format!("sum: {len}"))));
        stream.fields.iter().any(|line| line.contains("detail=handoff"))
    };
    let connect = || {
        let mut client = lab.http2();
        widen(&mut client);
        client
    };
    for end in ["now", "late"] {
        for (len, control) in
            [(0, "no-store"), (5, "no-store"), (900_000, "no-store"), (900_000, "max-age=60")]
        {
            let mut client = connect();
            ask(&mut client, 1, &format!("/{len}/{control}/{end}"));
            assert_eq!(check(&mut client, 1, len), len > 5, "{len}, {control}, {end}");
        }
    }

    // A stream with no window keeps the connection at the agent, so the entry's responses are carried.
    let mut client = lab.http2();
    client.send(frame(WINDOW_UPDATE, 0, 0, &[64, 0, 0, 0]));
    ask(&mut client, 1, "/900000/no-store/now/held");
    client.wait_for(1, |stream| stream.body.len() == 65_535);
    let carried = || lab.status("east")["carried_bytes"].as_u64().unwrap();
    let before = carried();
    for (id, end) in [(3, "now"), (5, "late")] {
        ask(&mut client, id, &format!("/7/no-store/{end}"));
        check(&mut client, id, 7);
    }
    assert_eq!(carried() - before, 14);

    // An upload brings the connection home while only the trailers are left at the agent.
    let mut client = connect();
    ask(&mut client, 1, "/900000/no-store/late/left");
    client.wait_for(1, |stream| stream.body.len() == 900_000);
    client.send(request(3, "POST /1/no-store/now", &[("content-length", "5")], false));
    assert!(check(&mut client, 1, 900_000));
}
