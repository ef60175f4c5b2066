//! Pages that were made for one user, by an origin that does not say so.

use crate::support::mock::{Mock, response};
use crate::support::node::Node;
use crate::support::pages::{ALICE, BOB, Health, MODIFIED, Pages};
use crate::support::wait_until;

const USERS: [(&str, &str); 2] = [(ALICE, BOB), ("X-Api-Key: alice", "X-Api-Key: bob")];
const WISHES: [&str; 3] = ["", "Cache-Control: max-stale", "Cache-Control: stale-if-error=600"];

#[test]
fn no_request_gets_the_page_of_the_user_before() {
    let origin = Pages::start();
    let node = Node::before(&origin.mock, "");
    for kind in ["etag", "dated", "both", "express", "no-cache", "bare"] {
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
fn file_with_only_an_etag_is_sent_once_for_all_visitors_with_cookies() {
    let origin = Pages::start();
    let node = Node::before(&origin.mock, "");
    for visitor in 0..10 {
        assert_eq!(node.page("/file-etag/a.css", &format!("Cookie: _ga={visitor}")), "all 0");
    }
    assert_eq!((origin.bodies_sent(), origin.mock.requests().len()), (1, 10));
}

#[test]
fn file_with_a_date_is_stored_from_a_request_without_the_cookie() {
    for (kind, validations) in [("file-dated", 0), ("file-both", 0), ("file-express", 9)] {
        let (origin, path) = (Pages::start(), &format!("/{kind}/a.css"));
        let node = Node::before(&origin.mock, "");
        assert_eq!(node.page(path, "Cookie: _ga=0"), "all 0");
        node.wait_for_files(1);
        for visitor in 1..10 {
            assert_eq!(node.page(path, &format!("Cookie: _ga={visitor}")), "all 0");
        }
        let cookies = Vec::from_iter(origin.mock.requests().iter().map(|it| it.field("cookie")));
        assert_eq!(cookies[..2], ["_ga=0", ""], "{kind}");
        assert_eq!((origin.bodies_sent(), cookies.len()), (2, 2 + validations), "{kind}");
    }
}

#[test]
fn fields_that_were_made_for_one_user_do_not_come_with_a_304_for_another() {
    let origin = Mock::answering(|request| match request.field("if-none-match").as_str() {
        "" => {
            let token = request.field("cookie");
            let fields = format!("ETag: \"a\"\nContent-Type: text/html\nX-CSRF-Token: {token}");
            response(200, &fields, "form")
        }
        _ => b"HTTP/1.1 304 X\r\n\r\n".into(),
    });
    let node = Node::before(&origin, "");
    assert!(node.connect().get_with("/", ALICE).field("x-csrf-token").contains("alice"));
    for stranger in [BOB, "A: 1", BOB] {
        let page = node.connect().get_with("/", stranger);
        let got = [page.text(), &page.field("content-type"), &page.field("x-csrf-token")];
        assert_eq!(got, ["form", "text/html", ""]);
    }
}

#[test]
fn one_users_304_leaves_the_public_copy_as_it_is_and_has_it_renewed() {
    let origin = Mock::answering(|request| match request.field("if-none-match").as_str() {
        // Its guessed lifetime of a day is over.
        "" => response(200, &format!("ETag: \"a\"\n{MODIFIED}\nAge: 100000"), "file"),
        _ => {
            format!("HTTP/1.1 304 X\r\nAge: 0\r\nX-For: {}\r\n\r\n", request.field("cookie")).into()
        }
    });
    let node = Node::before(&origin, "");
    node.get("/");
    assert!(node.connect().get_with("/", ALICE).field("x-for").contains("alice"));
    wait_until("it is fresh again", || {
        let file = node.connect().get_with("/", BOB);
        assert!(!file.field("x-for").contains("alice"));
        file.served() == "edge hit"
    });
    assert_eq!(node.get("/").field("x-for"), "");
}

#[test]
fn path_with_two_readings_is_not_stored_by_the_rule_for_static_files() {
    let origin = Mock::answering(|request| response(200, "", request.field("cookie")));
    let node = Node::before(&origin, "[[site.route]]\npaths = '/static/'\nttl = '1h'");
    for path in ["/static/..%2faccount", "/static/../account", "/account/..%2fstatic/a"] {
        assert!(node.page(path, ALICE).contains("alice"));
        assert!(node.page(path, BOB).contains("bob"), "{path}");
    }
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
