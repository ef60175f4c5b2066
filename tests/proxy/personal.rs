//! Pages that were made for one user, by an origin that does not say so.

use crate::support::node::Node;
use crate::support::pages::{ALICE, BOB, Health, Pages};
use crate::support::wait_until;

const USERS: [(&str, &str); 2] = [(ALICE, BOB), ("X-Api-Key: alice", "X-Api-Key: bob")];
const WISHES: [&str; 3] = ["", "Cache-Control: max-stale", "Cache-Control: stale-if-error=600"];

#[test]
fn no_request_gets_the_page_of_the_user_before() {
    let origin = Pages::start();
    let node = Node::before(&origin.mock, "");
    for kind in ["etag", "dated", "both", "no-cache", "bare"] {
        for (round, (alice, bob)) in USERS.into_iter().enumerate() {
            for (index, wish) in WISHES.into_iter().enumerate() {
                let path = format!("/{kind}/{round}-{index}");
                for (user, expected) in
                    [(alice, "alice 0"), (bob, "bob 0"), (alice, "alice 0"), ("A: 1", "guest 0")]
                {
                    assert_eq!(node.page(&path, &format!("{user}\n{wish}")), expected, "{path}");
                }
            }
        }
    }
}

#[test]
fn page_that_was_never_fresh_does_not_stand_in_for_a_failing_origin() {
    let origin = Pages::start();
    let node = Node::before(&origin.mock, "");
    // The cache cannot know that a user is named by a field such as the last one.
    for (round, alice) in [ALICE, "X-Api-Key: alice", "X-Who: alice"].into_iter().enumerate() {
        for (health, expected) in [(Health::Closing, "502"), (Health::Unavailable, "503")] {
            let path = format!("/etag/{round}-{expected}");
            origin.set_health(Health::Up);
            let first = node.connect().get_with(&path, alice);
            assert_eq!(first.field("cache-status"), "edge; fwd=uri-miss; stored");
            origin.set_health(health);
            for (stranger, wish) in
                [BOB, "A: 1"].into_iter().flat_map(|it| WISHES.map(|wish| (it, wish)))
            {
                assert_eq!(node.page(&path, &format!("{stranger}\n{wish}")), expected, "{wish}");
            }
        }
    }
}

#[test]
fn file_with_an_etag_is_sent_once_for_all_visitors_with_cookies() {
    let origin = Pages::start();
    let node = Node::before(&origin.mock, "");
    for path in ["/file-etag/a.css", "/file-both/a.css"] {
        for visitor in 0..10 {
            assert_eq!(node.page(path, &format!("Cookie: _ga={visitor}")), "all 0");
        }
    }
    assert_eq!((origin.bodies_sent(), origin.mock.requests().len()), (2, 20));
}

#[test]
fn file_with_only_a_date_is_stored_from_a_request_without_the_cookie() {
    const PATH: &str = "/file-dated/a.css";
    let origin = Pages::start();
    let node = Node::before(&origin.mock, "");
    assert_eq!(node.page(PATH, "Cookie: _ga=0"), "all 0");
    node.wait_for_files(1);
    for visitor in 1..10 {
        let response = node.connect().get_with(PATH, &format!("Cookie: _ga={visitor}"));
        assert_eq!([&response.served(), response.text()], ["edge hit", "all 0"]);
    }
    let cookies = Vec::from_iter(origin.mock.requests().iter().map(|it| it.field("cookie")));
    assert_eq!(cookies, ["_ga=0", ""]);
}

#[test]
fn page_that_differs_without_the_cookie_is_tried_so_only_once() {
    let origin = Pages::start();
    let node = Node::before(&origin.mock, "");
    assert_eq!(node.page("/dated/a", ALICE), "alice 0");
    wait_until("it has been tried", || origin.bodies_sent() == 2);
    for _ in 0..3 {
        assert_eq!([BOB, ALICE].map(|user| node.page("/dated/a", user)), ["bob 0", "alice 0"]);
    }
    assert_eq!(origin.mock.requests().len(), 8);
}
