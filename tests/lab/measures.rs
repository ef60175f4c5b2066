//! What the router measures over HTTP/1, it measures over HTTP/2.

use offramp_netns::client::How;
use serde_json::Value;

use crate::support::lab::TestLab;
use crate::support::wait_until;

const PATH: &str = "/dynamic/50KB/a";

/// On a connection of its own. Returns whether it was handed off.
fn get(lab: &TestLab, is_http2: bool) -> bool {
    match is_http2 {
        true => {
            lab.multiplex(0, async |client| client.get(PATH).await).unwrap().how == How::Handoff
        }
        false => lab.get("east", PATH) == "dc handoff",
    }
}

/// What `east` knows of an exit to its clients. Its own is null.
fn exit(lab: &TestLab, node: Value) -> Option<Value> {
    let ways = lab.explain(PATH)["ways"].as_array().unwrap().clone();
    ways.into_iter().find(|way| way["node"] == node && way["rtt_ms"].is_number())
}

#[test]
fn control_bytes_and_both_exits_are_measured_over_either_protocol() {
    for is_http2 in [false, true] {
        let lab = TestLab::small(&["forwarding.router=adaptive"]);
        let before = lab.status("east")["costs"].clone();
        assert!((0..4).all(|_| get(&lab, is_http2)));
        lab.assert_settles();
        let after = lab.status("east")["costs"].clone();
        for cost in ["control_bytes", "request_bytes"] {
            assert!(after[cost].is_number() && after[cost] != before[cost], "{cost}: {after}");
        }
        wait_until("the target's exit is known", || exit(&lab, "dc".into()).is_some());
        assert_eq!(exit(&lab, Value::Null), None);

        lab.fault("link dc internet --one-way --delay 250ms");
        wait_until("the entry tries its own exit", || !get(&lab, is_http2));
        wait_until("its own exit is known", || exit(&lab, Value::Null).is_some());
        wait_until("it is counted", || {
            lab.status("east")["fetches"]["poor_exit"].as_u64() > Some(0)
        });
    }
}
