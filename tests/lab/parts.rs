//! Trailers, interim responses and a 426's `Upgrade`, by way of the agent.

use crate::support::http2::request;
use crate::support::lab::TestLab;
use crate::support::mock::{Gate, Mock, response};
use crate::support::parts::{answer, check_http1, check_http2, check_http2_upload, widen};

const LONG: usize = 2_000_000;

#[test]
fn every_part_passes_whether_the_connection_moves_or_not() {
    let (lab, _origin) = TestLab::with_origin(&[], |listener| Mock::answering_on(listener, answer));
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
    let (lab, _origin) = TestLab::with_origin(&["access.direct_paths=['/7/*']"], |listener| {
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
